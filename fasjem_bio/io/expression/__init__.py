"""Read expression data, in whichever format it came."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import h5py
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._utils.annotations import key_of_places, row_names
from ..._utils.arguments import as_list, check_choice
from ..._utils.messages import listing, logged_once, logger
from ..._utils.sparse import check_sparse
from ..archives import FileFormatError
from ..spreadsheet import warn_of_dates
from ..workbook import is_workbook
from . import containers, folders, places, r_objects
from .joining import joined
from .layouts import Table, read_table, stem_of, table_of_frame
from .sheet import Sheet
from .tables import Axis, as_anndata, find_genes

__all__ = ["read"]

_Path = str | PathLike[str]


def read(
    path: _Path | Sequence[_Path],
    samples: _Path | pd.DataFrame | None = None,
    *,
    genes_in: Axis | None = None,
    annotations: Sequence[str] | str | None = None,
    part: str | None = None,
    encoding: str | None = None,
    backed: bool = False,
) -> AnnData:
    r"""Read expression data as cells or samples by genes.

    Rows and columns of a table that are neither, such as ``__no_feature``, ``Length`` or ``nCount_RNA``, go to ``obs``
    and ``var``, with a line that names them. Repeated gene names get the suffixes of ``var_names_make_unique``.
    The places of cells in a tissue go to ``obsm["spatial"]``, also from a vendor's file beside the matrix.

    Parameters
    ----------
    path
        An h5ad, zarr, h5mu or loom file; R's .rds or .RData with a Seurat object, a SummarizedExperiment or a matrix;
        the folder or archive of Cell Ranger, Space Ranger, Parse, STARsolo, kallisto, alevin-fry or Xenium; the folder
        of CosMx or MERSCOPE; or a table as text or .xlsx, such as theirs and those of Rhapsody, featureCounts, salmon,
        the GDC and GEO. Several files with the same genes are joined, and ``obs["file"]`` names each cell's.
    samples
        A sheet of labels, as a file, a data frame or GEO's series matrix. Any of its columns may hold the names of the
        cells or samples, or the values of a column of ``obs``. Those that it lacks are left out, with a warning.
    genes_in
        ``"rows"`` or ``"columns"``, for a table whose names do not tell.
    annotations
        Rows or columns of a table that hold numbers, yet describe the cells.
    part
        What to read from a file that holds several things: an object or an assay of R, a worksheet, a modality, the
        genome of an old Cell Ranger file, or a word from the path of one matrix in a folder.
    encoding
        By default UTF-8 or UTF-16 as the file marks it, and otherwise Windows-1252.
    backed
        Leave the matrix of an h5ad file or zarr store on disk.

    Returns
    -------
    AnnData

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fasjem_bio as fb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "counts.csv")
    ...     _ = path.write_text("gene,Length,S1,S2\nJUN,3257,5,0\nFOS,2104,2,7\n__no_feature,0,90,80\n")
    ...     adata = fb.read(path)
    >>> list(adata.obs_names), list(adata.var_names)
    (['S1', 'S2'], ['JUN', 'FOS'])
    """
    paths, annotations = [Path(each).expanduser() for each in as_list(path)], as_list(annotations)
    if not paths:
        raise ValueError("path is an empty list. Give at least one file.")
    if genes_in is not None:
        check_choice("genes_in", genes_in, ("rows", "columns"))
    sheet = None
    if samples is not None:
        sheet = Sheet(samples if isinstance(samples, pd.DataFrame) else _checked(Path(samples).expanduser()), encoding)
    with warnings.catch_warnings(), logged_once():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        backed = backed and len(paths) == 1
        files, found = zip(
            *(_read_one(_checked(each), encoding, part, annotations, backed, genes_in) for each in paths), strict=True
        )
        tables = [each for each in found if isinstance(each, Table)]
        axis = genes_in or (find_genes(tables, sheet, annotations) if tables else "rows")
        parts = [as_anndata(each, axis, sheet, annotations) if isinstance(each, Table) else each for each in found]
        del found, tables
        warn_of_dates(row_names(parts[0].var), paths[0].name)
        if not (genes := row_names(parts[0].var)).is_unique:
            repeated = listing(genes[genes.duplicated()].unique())
            logger.warning("%s repeats %s; the later ones get a suffix.", paths[0].name, repeated)
        for each, file in zip(parts, files, strict=True):
            _check_matrices(each)
            _add_places(each, file)
        adata = parts[0] if len(parts) == 1 else joined(parts, _labels(paths), "file")
        if not row_names(adata.var).is_unique:
            adata.var_names_make_unique()
        adata = adata if sheet is None else sheet.label(adata)
        places.add_from_obs(adata)
    if not row_names(adata.obs).is_unique:
        adata.obs_names_make_unique()
    return adata


def _checked(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    suffix = Path(path.name.removesuffix(".gz")).suffix.lower()
    if suffix in (".qs", ".qs2", ".h5seurat"):
        raise FileFormatError(f"{path.name} is in a format of an R package. {containers.FROM_R}")
    if suffix in (".h5ad", ".h5", ".loom", ".h5mu") and path.suffix == ".gz":
        raise FileFormatError(f"{path.name} is packed, which HDF5 cannot read. Unpack it first, as with gunzip.")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) == b"\xd0\xcf\x11\xe0":
                raise FileFormatError(f"{path.name} is an old or encrypted Excel workbook. Save it as .xlsx or CSV.")
    return path


def _read_one(
    path: Path, encoding: str | None, part: str | None, annotations: list[str], backed: bool, genes_in: Axis | None
) -> tuple[Path, AnnData | Table]:
    """Give the file that a folder stands for, or else the path itself, and what it holds."""
    if path.is_dir() and containers.zarr_root(path) is None:
        if isinstance(found := folders.read_folder(path, part), AnnData):
            return path, found
        path = found
    return path, _read_file(path, encoding, part, annotations, backed, genes_in)


def _read_file(
    path: Path, encoding: str | None, part: str | None, annotations: list[str], backed: bool, genes_in: Axis | None
) -> AnnData | Table:
    name = path.name.lower()
    if (root := containers.zarr_root(path)) is not None:
        return containers.read_zarr(path, root, backed=backed, part=part)
    if name.removesuffix(".gz").endswith(r_objects.SUFFIXES):
        found = r_objects.read_r(path, part, genes_in)
        return table_of_frame(found, path, annotations) if isinstance(found, pd.DataFrame) else found
    if name.endswith((".h5ad", ".h5", ".loom", ".h5mu")) or h5py.is_hdf5(path):
        return containers.read_hdf5(path, backed=backed, part=part)
    if name.endswith((".mtx", ".mtx.gz")):
        return folders.read_matrix(path)
    packed = name.endswith((".zip", ".tar", ".tar.gz", ".tgz")) and not is_workbook(path)
    adata = folders.read_archive(path, part) if packed else None
    return read_table(path, encoding, part, annotations) if adata is None else adata


def _add_places(adata: AnnData, path: Path) -> None:
    beside = ((file, layout) for file, layout in places.files_beside(path.absolute()) if file.is_file())
    if not key_of_places(adata) and (found := next(beside, None)):
        places.add_from_file(adata, found[0], found[0].name, found[1])


def _check_matrices(adata: AnnData) -> None:
    """Choosing or joining cells would trust the indices. A matrix on disk is checked as it is read."""
    for matrix in (adata.X, *adata.layers.values(), adata.raw and adata.raw.X):
        if sparse.issparse(matrix):
            check_sparse(matrix)


def _labels(paths: list[Path]) -> list[str]:
    # Files that are called alike go by the first folder that tells them apart.
    choices = [
        list(map(stem_of, paths)),
        *([each.name for each in level] for level in zip(*(path.resolve().parents for path in paths), strict=False)),
    ]
    labels = next((each for each in choices if len(set(each)) == len(each)), None)
    if labels is None:
        raise ValueError(
            f"Each file's name labels its cells, but names repeat among {listing(choices[0])}. Rename them."
        )
    return labels
