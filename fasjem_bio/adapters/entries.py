"""One interface to the stored values of a dense or a sparse chunk, so that each statistic is written once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.backends import Array, namespace, on_device, to_host


class DenseEntries:
    """Every value of a chunk, on its own device. Vectors over cells or genes come from and go to the host."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = self.values = matrix
        self.xp = namespace(matrix)

    def with_values(self, values: Array) -> DenseEntries:
        """Replace the values. Zeros must have stayed zeros."""
        return DenseEntries(values)

    def per_cell(self, vector: np.ndarray) -> Array:
        """Line a vector up with the values."""
        return self.xp.asarray(vector)[:, None]

    def per_gene(self, vector: np.ndarray) -> Array:
        """Line a vector up with the values."""
        return self.xp.asarray(vector)

    def sum_by_cell(self, values: Array) -> np.ndarray:
        """Sum in double precision."""
        return to_host(values.sum(axis=1, dtype=np.float64))

    def sum_by_gene(self, values: Array) -> np.ndarray:
        """Sum in double precision."""
        return to_host(values.sum(axis=0, dtype=np.float64))

    def weighted_by_cell(self, weights: np.ndarray) -> np.ndarray:
        """Sum each cell's values times a weight for each gene. Equal cells give equal sums, to the last bit."""
        return self.sum_by_cell(self.values * self.per_gene(weights))

    def nonzero_by_cell(self) -> np.ndarray:
        """Count the values that are not zero."""
        return self.sum_by_cell(self.values != 0)

    def unstored_by_gene(self) -> np.ndarray | int:
        """Count the zeros that are not among the values."""
        return 0

    def least_positive_by_cell(self) -> np.ndarray:
        """Give infinity where nothing is positive."""
        return to_host(self._positive().min(axis=1))

    def least_positive_by_gene(self) -> np.ndarray:
        """Give infinity where nothing is positive."""
        return to_host(self._positive().min(axis=0))

    def _positive(self) -> Array:
        return self.xp.where(self.values > 0, self.values, np.inf)


class SparseEntries(DenseEntries):
    """The stored values of a CSR chunk without repeated indices."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self.matrix, self.values, self.xp = matrix, matrix.data, np

    def with_values(self, values: Array) -> SparseEntries:
        return SparseEntries(sparse.csr_matrix((values, self.matrix.indices, self.matrix.indptr), self.matrix.shape))

    def per_cell(self, vector: np.ndarray) -> Array:
        return np.repeat(vector, np.diff(self.matrix.indptr))

    def per_gene(self, vector: np.ndarray) -> Array:
        return vector[self._columns]

    def sum_by_cell(self, values: Array) -> np.ndarray:
        return self._reduce_cells(np.add, values, empty=0)

    def sum_by_gene(self, values: Array) -> np.ndarray:
        return np.bincount(self._columns, values, self.matrix.shape[1]).astype(np.float64, copy=False)

    def weighted_by_cell(self, weights: np.ndarray) -> np.ndarray:
        return self.matrix @ weights

    def nonzero_by_cell(self) -> np.ndarray:
        return np.diff(self.matrix.indptr) if self.values.all() else super().nonzero_by_cell()

    def unstored_by_gene(self) -> np.ndarray:
        return self.matrix.shape[0] - np.bincount(self._columns, minlength=self.matrix.shape[1])

    def least_positive_by_cell(self) -> np.ndarray:
        return self._reduce_cells(np.minimum, self._positive(), empty=np.inf)

    def least_positive_by_gene(self) -> np.ndarray:
        least = np.full(self.matrix.shape[1], np.inf, self.values.dtype)
        np.minimum.at(least, self._columns, self._positive())
        return least

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.matrix.indices.astype(np.intp)

    def _reduce_cells(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        filled = np.diff(self.matrix.indptr) > 0
        result = np.full(len(filled), empty, np.float64)
        result[filled] = operation.reduceat(values, self.matrix.indptr[:-1][filled], dtype=np.float64)
        return result


Entries = DenseEntries


def entries_of(chunk: Any, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Entries:
    """Select from a chunk of any kind and give floating-point entries. The chunk itself is never changed."""
    if sparse.issparse(chunk):
        chunk = sparse.csr_matrix(chunk)
    elif on_device(chunk):
        chunk = dense(chunk)  # Cheap there, and one chunk at a time.
    else:
        chunk = np.asarray(chunk)
    xp = namespace(chunk)
    if rows is not None and len(rows) < chunk.shape[0]:
        chunk = chunk[xp.asarray(rows)]
    if columns is not None and len(columns) < chunk.shape[1]:
        chunk = chunk[:, xp.asarray(columns)] if sparse.issparse(chunk) else chunk.take(xp.asarray(columns), axis=1)
    dtype = np.promote_types(chunk.dtype, np.float32)
    if not sparse.issparse(chunk):
        return DenseEntries(chunk.astype(dtype, copy=False))
    entries = SparseEntries(chunk).with_values(chunk.data.astype(dtype, copy=False))
    if entries.matrix.has_canonical_format:
        return entries
    canonical = entries.matrix.copy()
    canonical.sum_duplicates()
    return SparseEntries(canonical)


def dense(matrix: Any) -> Array:
    """Give a dense array on the same device."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
