"""The stored values of a sparse chunk on the host."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .. import backends
from ..backends import Array, CountModel
from .base import Entries, Overview, StoredEntries, rows_by_code


class SparseEntries(StoredEntries):
    """The stored values of a CSR chunk without repeated indices."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self.matrix, self.values, self.xp = matrix, matrix.data, np

    def with_values(self, values: Array) -> SparseEntries:
        return SparseEntries(csr_of(values, self.matrix.indices, self.matrix.indptr, self.matrix.shape[1]))

    def per_cell(self, vector: np.ndarray) -> Array:
        return np.repeat(vector, np.diff(self.matrix.indptr))

    def per_gene(self, vector: np.ndarray) -> Array:
        return vector[self._columns]

    def per_entry(self, table: Array, codes: np.ndarray) -> Array:
        return table[self.per_cell(codes), self._columns]

    def sum_by_cell(self, values: Array) -> np.ndarray:
        return self._reduce_cells(np.add, values, empty=0)

    def gene_sums(self, values: Array) -> Array:
        return np.bincount(self._columns, values, self.matrix.shape[1]).astype(np.float64, copy=False)

    def weighted_by_cell(self, weights: np.ndarray) -> np.ndarray:
        return self.matrix @ weights

    def nonzero_by_cell(self) -> np.ndarray:
        return np.diff(self.matrix.indptr) if self.values.all() else self.sum_by_cell(self.values != 0)

    def overview(self) -> Overview:
        totals = np.empty(self.matrix.shape[0])
        negative, fractional, infinite = backends.cell_kernels.overview(self.values, self.matrix.indptr, totals)
        return Overview(
            not infinite, negative > 0, not negative + fractional, float(self.values.max(initial=0)), totals
        )

    def split(
        self, codes: np.ndarray, columns: np.ndarray, weights: np.ndarray, dtype: np.dtype
    ) -> tuple[dict[int, Array], np.ndarray]:
        places = np.full(self.matrix.shape[1], len(columns), np.uint32)
        places[columns] = np.arange(len(columns))
        blocks, measures = {}, np.zeros((3, len(codes)))
        for k, rows in rows_by_code(codes).items():
            blocks[k] = np.empty((len(rows), len(columns)), dtype)
            backends.cell_kernels.gather(
                self.values, self.matrix.indices, self.matrix.indptr, rows, places, weights[k], blocks[k], measures
            )
        return blocks, measures

    def add_by_term(self, design: sparse.csr_matrix, sums: Array) -> None:
        backends.cell_kernels.add_by_term(*self._arrays, design.data, design.indices, design.indptr, sums)

    def above_zero_residuals(self, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel) -> Entries:
        out, limits = np.empty(len(self.values), rates.dtype), np.array(model, rates.dtype)
        backends.cell_kernels.above_zero_residuals(*self._arrays, depth.astype(rates.dtype), rates, strata, limits, out)
        return self.with_values(out)

    def add_powers(self, sums: Array) -> None:
        backends.cell_kernels.add_stored_powers(self.values, self.matrix.indices, sums)

    def mixed(self, mixing: sparse.csr_matrix) -> Array:
        scores = np.zeros((self.matrix.shape[0], mixing.shape[1]), self.values.dtype)
        backends.cell_kernels.mix(*self._arrays, mixing.data, mixing.indices, mixing.indptr, scores)
        return scores

    def add_times_scores(self, scores: Array, sums: Array) -> None:
        backends.cell_kernels.add_times_scores(*self._arrays, scores, sums)

    @property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.values, self.matrix.indices, self.matrix.indptr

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


def csr_of(values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, n_genes: int) -> sparse.csr_matrix:
    """Wrap arrays as they are. SciPy's constructor would scan them, and copy those that are views."""
    matrix = sparse.csr_matrix((len(pointers) - 1, n_genes), dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values, columns, pointers.astype(columns.dtype, copy=False)
    return matrix
