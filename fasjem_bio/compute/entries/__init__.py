"""One interface to the stored values of a dense or a sparse chunk, so that each statistic is written once."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.sparse import check_indices, check_sparse
from ..backends import Array, DeviceRows, on_device, take
from .base import Entries, Overview, rows_by_code
from .compressed import SparseEntries, csr_of
from .device import DeviceEntries

__all__ = ["Entries", "Overview", "SparseEntries", "as_entries", "csr_of", "dense", "entries_of", "rows_by_code"]


def as_entries(block: Any) -> Entries:
    """Wrap a block that has been checked already."""
    kind = DeviceEntries if isinstance(block, DeviceRows) else SparseEntries if sparse.issparse(block) else Entries
    return kind(block)


def entries_of(
    chunk: Any, rows: np.ndarray | None = None, columns: np.ndarray | None = None, *, sum_repeats: bool = True
) -> Entries:
    """Select from a chunk of any kind and give floating-point entries. The chunk itself is never changed.

    Without `sum_repeats`, the indices of a sparse chunk are not looked at, and must not be used.
    """
    if sparse.issparse(chunk):
        check_sparse(chunk, indices=chunk.format != "csr" or columns is not None)
        chunk = chunk if isinstance(chunk, sparse.csr_matrix) else sparse.csr_matrix(chunk)
    elif not on_device(chunk):
        chunk = np.asarray(chunk)
    compressed = hasattr(chunk, "toarray")
    if rows is not None and len(rows) < chunk.shape[0]:
        chunk = chunk[rows] if compressed else take(chunk, rows)
    if columns is not None and len(columns) < chunk.shape[1]:
        if isinstance(chunk, DeviceRows):
            chunk = chunk.over(columns)
        else:
            chunk = chunk[:, columns] if compressed else take(chunk, None, columns)
    if isinstance(chunk, DeviceRows):
        return DeviceEntries(chunk)
    dtype = np.promote_types(chunk.dtype, np.float32)
    if not sparse.issparse(chunk):
        return Entries(chunk.astype(dtype, copy=False))
    if chunk.dtype.kind in "iu" and max(-int(chunk.data.min(initial=0)), chunk.data.max(initial=0)) < 2**24:
        dtype = np.dtype(np.float32)
    entries = SparseEntries(chunk).with_values(chunk.data.astype(dtype, copy=False))
    if not sum_repeats:
        return entries
    if _columns_rise(chunk):  # Then only each row's first and last can be out of range.
        bounds = np.unique(chunk.indptr)
        check_indices(chunk.indices[np.append(bounds[:-1], bounds[1:] - 1)], chunk.shape[1])
        return entries
    canonical = check_sparse(entries.matrix).copy()
    canonical.sum_duplicates()
    return SparseEntries(canonical)


def _columns_rise(matrix: sparse.csr_matrix) -> bool:
    """Whether each row's columns are sorted and distinct; faster than SciPy's ``has_canonical_format``."""
    falls = matrix.indices[1 : matrix.nnz] <= matrix.indices[: max(matrix.nnz - 1, 0)]
    starts = matrix.indptr[(matrix.indptr > 0) & (matrix.indptr < matrix.nnz)]
    falls[starts - 1] = False
    return not falls.any()


def dense(matrix: Any) -> Array:
    """Give a dense array on the same device."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
