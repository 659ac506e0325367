"""R's matrices and data frames, as SciPy's and pandas'."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._utils.sparse import check_sparse
from ..archives import FileFormatError
from ..rdata import MISSING_INTEGER, RObject

_SPARSE = re.compile(r"[dlni]g([CRT])Matrix")
_ON_DISK = re.compile(
    r"Delayed|HDF5|TENx|H5AD|Iterable|MatrixDir|MatrixH5|MatrixSubset|RenameDims|Transform|Bind|Packed"
)


class UnreadMatrixError(FileFormatError):
    """A matrix that is kept on disk, or of a class that is not known."""


class RMatrix(NamedTuple):
    """A matrix turned on its side: R has the cells in columns, and a column is stored as a row is here."""

    values: Any
    rows: np.ndarray | None
    columns: np.ndarray | None


def is_matrix(found: RObject) -> bool:
    """Whether this is a matrix of numbers, in memory or not."""
    numeric = isinstance(found.value, np.ndarray) and found.value.dtype.kind in "if"
    return (numeric and np.shape(found["dim"].value) == (2,)) or "Matrix" in found.kind or _is_on_disk(found)


def is_empty(found: RObject) -> bool:
    """Whether a slot for a matrix holds none."""
    shape = found["Dim"].value if "Dim" in found.attributes else found["dim"].value
    return not is_matrix(found) or (shape is not None and not np.all(shape))


def as_matrix(found: RObject) -> RMatrix:
    """Convert a dense or a sparse matrix. Sparse indices are shared, and not copied."""
    if found.kind == "DelayedMatrix" and is_matrix(seed := found["seed"]) and "seed" not in seed.attributes:
        found = seed
    if form := _SPARSE.fullmatch(found.kind):
        values = _sparse(found, form[1])
    elif found.kind == "dgeMatrix":
        values = _numbers(found["x"].value).reshape(found["Dim"].value[::-1])
    elif isinstance(found.value, np.ndarray):
        values = _numbers(found.value).reshape(found["dim"].value[::-1])
    else:
        where = "is kept on disk or computed on demand" if _is_on_disk(found) else "is of a class that is not read"
        raise UnreadMatrixError(
            f"The matrix ({found.kind}) {where}, so the file does not give its values. In R, put "
            'as(counts, "dgCMatrix") in its place and save the object again, or write the counts as h5ad.'
        )
    names = (found["Dimnames"] if found.value is None else found["dimnames"]).value or [None, None]
    return RMatrix(values, *(None if each is None or not len(each.value) else as_names(each.value) for each in names))


def as_names(values: np.ndarray) -> np.ndarray:
    """Give text, in which R's missing value is written as R does."""
    return np.array(["NA" if each is None else str(each) for each in values.tolist()], object)


def as_frame(found: RObject) -> pd.DataFrame:
    """Convert a data frame of R or of Bioconductor, without the columns that are lists or tables themselves."""
    entries, names = found.items() or found["listData"].items(), found["row.names" if found.value else "rownames"].value
    columns = {name: values for name, each in entries.items() if (values := _column(each)) is not None}
    names = found["row.names"].value if names is None else names
    frame = pd.DataFrame(columns)
    return (
        frame if names is None or names.dtype != object else frame.reindex(range(len(names))).set_axis(as_names(names))
    )


def as_column(found: RObject) -> Any:
    """Convert a vector. A factor keeps its levels, in their order."""
    values = found.value
    if (levels := found["levels"].value) is not None:
        codes, distinct = pd.factorize(levels)
        codes = np.append(-1, codes)[np.where(values == MISSING_INTEGER, 0, values)]
        return pd.Categorical.from_codes(codes, distinct, ordered=found.kind == "ordered")
    if values.dtype == object:
        return values if len(set(values) - {None}) == len(values) else pd.Categorical(values)
    missing = values == MISSING_INTEGER
    if found.is_logical:
        return pd.arrays.BooleanArray(values != 0, missing) if missing.any() else values != 0
    return np.where(missing, np.nan, values) if values.dtype.kind == "i" and missing.any() else values


def _column(found: RObject) -> Any:
    if found.kind == "Rle" and 0 < found["lengths"].value.sum() < 2**27:
        return pd.Series(as_column(found["values"])).repeat(found["lengths"].value).array
    plain = isinstance(found.value, np.ndarray) and found.value.dtype.kind in "ifO" and found.kind != "integer64"
    return as_column(found) if plain and (found["dim"].value is None or found["dim"].value[1:].prod() == 1) else None


def _is_on_disk(found: RObject) -> bool:
    package = found["class"]["package"].value
    return bool(_ON_DISK.search(found.kind)) or (package is not None and package[0] == "BPCells")


def _sparse(found: RObject, form: str) -> sparse.csr_matrix:
    shape, indices = tuple(found["Dim"].value[::-1].tolist()), found["j" if form == "R" else "i"].value
    names = (found["Dimnames"].value or [None, None])[1]
    if max(shape) > 2**27 or (form != "C" and shape[0] > max(len(indices), 2**20, (names and len(names.value)) or 0)):
        raise ValueError("a matrix has more rows than its values could fill")
    data = np.ones(len(indices), np.float32) if found["x"].value is None else _numbers(found["x"].value)
    if form == "T":
        return sparse.csr_matrix((data, (found["j"].value, indices)), shape)
    matrix = (sparse.csr_matrix if form == "C" else sparse.csc_matrix)((data, indices, found["p"].value), shape)
    check_sparse(matrix)
    return matrix.tocsr()


def _numbers(values: np.ndarray) -> np.ndarray:
    """Take single precision where that loses nothing, as for counts."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = values.astype(np.float32)
        if values.dtype.kind != "i":
            return narrow if np.array_equal(narrow, values) else values
    exact = narrow if values.max(initial=0) < 2**24 else values.astype(np.float64)
    exact[values == MISSING_INTEGER] = np.nan
    return exact
