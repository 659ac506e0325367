"""Open what the command line names."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import anndata

from .. import db
from .._annotations import as_list
from ..db.reference import at_least
from ..files.archives import FileFormatError
from ..files.expression.tables import read_tables
from .parser import DATABASES


def read_input(arguments: Namespace, design: Sequence[str] = ()) -> anndata.AnnData:
    """Read the cells. In a table, the columns that the arguments and `design` name are no genes."""
    paths, groupby = arguments.input, arguments.groupby or design
    if not any(map(is_anndata, paths)):
        reading = {name: getattr(arguments, name) for name in ("samples", "genes_in", "encoding")}
        annotations = [
            *groupby[1:],
            *design,
            *getattr(arguments, "covariates", ()),
            *as_list(vars(arguments).get("depth")),
        ]
        return read_tables(paths, groupby[0], annotations=annotations, **reading)
    if len(paths) > 1 or arguments.samples:
        raise ValueError("Several inputs and --samples are for tables. Give one h5ad file or zarr store.")
    return read_anndata(paths[0], backed=arguments.backed)


def is_anndata(path: Path) -> bool:
    """Tell h5ad and zarr from tables."""
    return path.is_dir() or path.suffix.lower() in (".h5ad", ".h5", ".zarr")


def read_anndata(path: Path, *, backed: bool) -> anndata.AnnData:
    """Read h5ad or zarr."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    try:
        if not path.is_dir():
            return anndata.read_h5ad(path, backed="r" if backed else None)
        return anndata.experimental.read_lazy(path) if backed else anndata.read_zarr(path)
    except ImportError as error:
        raise ImportError(f"Streaming zarr needs the extra fasjem-bio[dask] ({error}).") from error
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory. Add --backed.") from None
    except Exception as error:  # HDF5, zarr and anndata each have errors of their own.
        kind = "an AnnData zarr store" if path.is_dir() else "an h5ad file"
        raise FileFormatError(
            f"{path} is cut off, damaged or not {kind} ({error}). Save it again from scanpy."
        ) from error


def read_references(arguments: Namespace) -> tuple[list[db.Reference], db.GeneNames | None]:
    """Read or download each ``--reference``, and HGNC's names if asked."""
    references = []
    for source in arguments.reference or []:
        if source.lower() in DATABASES and not Path(source).is_file():
            threshold = (
                {"min_score": arguments.min_score}
                if source.lower() == "string" and arguments.min_score is not None
                else {}
            )
            references.append(getattr(db, source.lower())(arguments.species or "human", **threshold))
        else:
            references.append(db.read(source, species=arguments.species, info=arguments.string_info))
    if arguments.min_score is not None and all(each.scores is None for each in references):
        raise ValueError("--min-score needs a --reference that has scores.")
    references = [each if each.scores is None else at_least(each, arguments.min_score) for each in references]
    return references, None if arguments.hgnc is None else db.hgnc(arguments.hgnc or None)
