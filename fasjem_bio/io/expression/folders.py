"""A matrix with its genes and cells beside it, in a folder or an archive."""

from __future__ import annotations

import gzip
import os
import re
import zlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._utils.messages import UnknownNameError, listing, logger
from ..archives import ByteStream, FileFormatError, is_swollen, members_of
from ..text import TextFile
from .containers import read_hdf5
from .grid import Grid
from .joining import joined
from .places import add_from_file, files_beside
from .vendors import MATRICES, PREFERRED, SAMPLE_OF_RUN, TABLES_OF_FOLDERS, UNFILTERED, MatrixLayout

#: The matrices of cellranger multi lie this many folders below a run.
MAX_DEPTH = 5
_LEAST_BYTES_PER_ENTRY = 4


class _Found(NamedTuple):
    """A matrix and the files beside it, by their paths within the folder or the archive."""

    layout: MatrixLayout
    matrix: str
    genes: str | None
    cells: str | None
    symbols: str | None


def read_folder(folder: Path, part: str | None) -> AnnData | Path:
    """Look in a folder and below it, and prefer the filtered matrix. Without one, give an instrument's table."""
    names = []
    for parent, folders, files in os.walk(folder, followlinks=True):
        inside = Path(parent).relative_to(folder)
        folders[:] = [each for each in folders if len(inside.parts) < MAX_DEPTH and not each.startswith(".")]
        names += [(inside / each).as_posix() for each in files]
    if not (found := _find(names, folder)):
        tables = [name for name in names if re.search(TABLES_OF_FOLDERS, name) and "/." not in f"/{name}"]
        if len(tables) == 1:
            return folder / tables[0]
        raise FileFormatError(
            f"{folder} is not an AnnData zarr store, and has no matrix.mtx or other matrix of a known pipeline. "
            "If it holds a table of cells, name that file. If it holds a table for each sample, name them all."
        )
    return _read_best(found, names, folder.joinpath, folder, part)


def read_matrix(path: Path) -> AnnData:
    """Read a matrix with the files beside it, which may share a prefix, as on GEO."""
    beside = [each.name for each in path.parent.iterdir() if ".mtx" not in each.name]
    if not (found := _find([path.name, *beside], path.parent, path.name)):
        raise FileFormatError(f"There are no files of genes and barcodes beside {path}. Keep the three files together.")
    return _read(found[0], path.parent.joinpath)


def read_archive(path: Path, part: str | None, *, inner: bool = False) -> AnnData | None:
    """Read from a zip or tar archive; None if it has no matrix."""
    names = [name for name in members_of(path) if not (inner and ".tar" in name)]
    if not (found := _find(names, path)):
        return None
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:

        def unpack(name: str) -> Path:
            target = Path(folder) / f"{names.index(name)}-{re.sub(r'[^A-Za-z0-9._]', '_', name)[-60:]}"
            with target.open("wb") as file:
                file.writelines(ByteStream(path, member=name))
            return target

        return _read_best(found, names, unpack, path, part)


def _find(names: list[str], place: Path, only: str | None = None) -> list[_Found]:
    names = sorted(name for name in names if not PurePosixPath(name).name.startswith("."))
    known, found, lacking = {name.removesuffix(".gz"): name for name in reversed(names)}, {}, []
    beside: dict[str, list[str]] = {}
    for name in known:
        beside.setdefault(name.rpartition("/")[0], []).append(name)
    for name in (
        name for name in sorted(known) if re.search(r"\.(?:mtx|h5|tar)$", name) and only in (None, known[name])
    ):
        for layout in MATRICES:
            if name not in found and (match := re.search(f"(?:{layout.matrix})$", name)):
                prefix, others = name[: match.start()], beside[name.rpartition("/")[0]]
                others = [each for each in others if each.startswith(prefix)]
                genes, cells, symbols = (
                    next(
                        (known[each] for each in others if pattern and re.fullmatch(pattern, each[len(prefix) :])), None
                    )
                    for pattern in (layout.genes, layout.cells, layout.symbols)
                )
                if cells and not genes and layout.genes:
                    genes = known.get(_shared_genes(list(known), prefix, layout))
                if layout.genes is None or (genes and cells):
                    found[name] = _Found(layout, known[name], genes, cells, symbols)
                elif genes or cells or name.endswith("matrix.mtx"):
                    lacking.append((not (genes or cells), name, layout.cells if genes else layout.genes))
    if lacking and not found:
        _, name, pattern = min(lacking)
        wanted = re.sub(r"\(\?:|[)?\\]", "", str(pattern)).replace("|", " or ")
        raise FileFormatError(f"There is no {wanted} beside {name} in {place}. Keep the three files together.")
    return list(found.values())


def _shared_genes(names: list[str], prefix: str, layout: MatrixLayout) -> str:
    """Find the one file of genes, beside or above a matrix, that belongs to no run of its own."""
    above = {str(each) for each in PurePosixPath(f"{prefix}matrix").parents[:2]}
    runs = {name[: match.start()] for name in names if (match := re.search(f"(?:{layout.cells})$", name))}
    matches = (match for name in names if (match := re.search(f"(?:{layout.genes})$", name)))
    shared = [
        each.string
        for each in matches
        if each.string[: each.start()] not in runs and str(PurePosixPath(each.string).parent) in above
    ]
    return shared[0] if len(shared) == 1 else ""


def _read_best(
    found: list[_Found], names: list[str], fetch: Callable[[str], Path], place: Path, part: str | None
) -> AnnData:
    everything = [each.matrix for each in found]
    if part is not None:
        whole = [each for each in found if re.search(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", each.matrix)]
        if not whole and (len(found) > 1 and any(".mtx" in name for name in everything)):
            raise UnknownNameError(f"matrix in {place.name} whose path has", part, everything)
        found = whole or found
    for pattern in PREFERRED:
        found = [each for each in found if re.search(pattern, each.matrix)] or found
    found = [each for each in found if each.matrix.count("/") == min(other.matrix.count("/") for other in found)]
    samples = [match[1] for each in found if (match := re.search(SAMPLE_OF_RUN, f"{place.name}/{each.matrix}"))]
    if not samples and len({each.genes or each.matrix for each in found}) == 1:  # Runs that share their genes.
        samples = [re.sub(f"[\\W_]*(?:{each.layout.matrix})(?:\\.gz)?$", "", each.matrix) for each in found]
    if len(found) > 1 and len(set(samples)) < len(found):
        raise FileFormatError(
            f"{place} holds several matrices: {listing(each.matrix for each in found)}. Choose one with part, or name "
            "several as a list."
        )
    if re.search(UNFILTERED, f"{place.name * ('/' not in found[0].matrix)}/{found[0].matrix}"):
        logger.warning("%s is not filtered, so it may hold empty droplets. Keep only the cells.", found[0].matrix)
    elif len(everything) > len(found):
        logger.warning(
            "%s: reading %s; choose another matrix with part.", place.name, listing(each.matrix for each in found)
        )
    parts = [_read(each, fetch) for each in found]
    for each, adata in zip(found, parts, strict=True):
        beside = (
            (str(path), layout) for path, layout in files_beside(PurePosixPath(each.matrix)) if str(path) in names
        )
        for name, layout in islice(beside, 1):
            add_from_file(adata, fetch(name), PurePosixPath(name).name, layout)
    return parts[0] if len(parts) == 1 else joined(parts, samples, "sample")


def _read(found: _Found, fetch: Callable[[str], Path]) -> AnnData:
    layout, path = found.layout, fetch(found.matrix)
    if found.genes is None or found.cells is None:
        whole = (
            read_hdf5(path, backed=False, part=None) if path.suffix == ".h5" else read_archive(path, None, inner=True)
        )
        if whole is None:
            raise FileFormatError(f"{found.matrix} holds no matrix. Download it again.")
        return whole
    genes, cells = (_lines(fetch(name), headed=bool(layout.headings)) for name in (found.genes, found.cells))
    values = _values(path, PurePosixPath(found.matrix).name, len(cells), len(genes), layout.cells_in_rows)
    obs = cells.iloc[:, 1 : None if layout.headings else 1].set_axis(cells.iloc[:, 0].map(str).to_numpy())
    names = dict(zip(layout.headings or (0, 1, 2), ("gene_ids", "symbol", "feature_types"), strict=False))
    if "gene_ids" not in (var := genes.rename(columns=names).filter(regex=r"^\D")):
        raise FileFormatError(f"{found.genes} has no column {next(iter(names))!r}, which {layout.maker} writes.")
    var["gene_ids"] = var["gene_ids"].map(str)
    adata = _without_states(AnnData(values, obs=obs, var=var.set_axis(var["gene_ids"].to_numpy())))
    ids, symbols = adata.var["gene_ids"], adata.var.pop("symbol") if "symbol" in var else adata.var["gene_ids"]
    if found.symbols:
        given = _lines(fetch(found.symbols), headed=False)
        by_id = given.drop_duplicates(0).set_index(0)[1] if given.shape[1] > 1 else None
        symbols = ids.map(by_id) if by_id is not None else given[0] if len(given) == len(ids) else ids
    text = symbols.astype(object).to_numpy()
    adata.var_names = np.where(pd.isna(text) | (text == ""), ids, text.astype(str)).astype(object)
    return adata


def _lines(path: Path, *, headed: bool) -> pd.DataFrame:
    file = TextFile(path)
    if not headed:
        return pd.DataFrame([fields for _, fields in file.rows("\t")]).fillna("")
    grid = Grid.read(file, file.rows())
    columns = {name: grid[1:, at].annotation() for at, name in enumerate(grid[0].text())}
    table = pd.DataFrame(columns | {grid[0].text()[0]: grid[1:, 0].text()})
    return table.drop(columns="") if "" in table and table.shape[1] > 1 else table


def _values(path: Path, name: str, n_cells: int, n_genes: int, cells_in_rows: bool) -> sparse.csr_matrix:
    from scipy.io import mminfo

    try:
        *shape, n_entries = mminfo(path)[:3]
        # The sizes overrule the layout, since portals turn matrices round.
        cells_in_rows = shape == [n_cells, n_genes] if n_cells != n_genes else cells_in_rows
        if sorted(shape) != sorted([n_cells, n_genes]):
            raise FileFormatError(
                f"{name} has {shape[0]:,} rows and {shape[1]:,} columns, but the files beside it name {n_genes:,} "
                f"genes and {n_cells:,} cells. They are cut off, or from different runs."
            )
        if is_swollen(_LEAST_BYTES_PER_ENTRY * n_entries, path.stat().st_size):
            raise FileFormatError(f"{name} declares {n_entries:,} values, past the limit for a file of its size.")
        values = anndata.io.read_mtx(path).X
    except FileFormatError:
        raise
    except (ValueError, OverflowError, EOFError, RuntimeError, zlib.error, gzip.BadGzipFile) as error:
        raise FileFormatError(f"{name} is cut off or damaged ({error}). Download it again.") from error
    return values if cells_in_rows else values.T.tocsr()


def _without_states(adata: AnnData) -> AnnData:
    """Add up the spliced and the ambiguous counts, where each gene is listed again as -U and -A, as alevin-fry does."""
    count, ids = adata.n_vars // 3, adata.var_names
    if not count or ids[count:].tolist() != [f"{name}-{state}" for state in "UA" for name in ids[:count]]:
        return adata
    logger.warning("Using the spliced and ambiguous counts. The unspliced ones, which nuclei need too, are in a layer.")
    spliced, unspliced, ambiguous = (adata.X[:, at * count : (at + 1) * count] for at in range(3))
    return AnnData(
        spliced + ambiguous, obs=adata.obs, var=adata.var.iloc[:count].copy(), layers={"unspliced": unspliced}
    )
