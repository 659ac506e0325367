"""One interface to the stored values of a dense or a sparse chunk, so that each statistic is written once."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._utils.sparse import check_indices, check_sparse
from . import backends
from .backends import Array, CountModel, namespace, on_device, sum_by_level, to_host


class Overview(NamedTuple):
    """What kind of numbers some cells hold, and each cell's total."""

    finite: bool
    negative: bool
    #: Whole and not negative.
    whole: bool
    greatest: float
    totals: np.ndarray


class Entries:
    """Every value of a chunk, on its own device. Vectors over cells or genes come from and go to the host."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = self.values = matrix
        self.xp = namespace(matrix)

    def with_values(self, values: Array) -> Entries:
        """Replace the values. Zeros must have stayed zeros."""
        return Entries(values)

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
        """Sum each cell's values times a weight for each gene."""
        genes = np.flatnonzero(weights)
        return self.sum_by_cell(self.values.take(self.xp.asarray(genes), axis=1) * self.per_gene(weights[genes]))

    def nonzero_by_cell(self) -> np.ndarray:
        """Count the values that are not zero."""
        return to_host((self.values != 0).sum(axis=1, dtype=np.int32))

    def overview(self) -> Overview:
        """Say what kind of numbers there are, and sum each cell."""
        xp, values = self.xp, self.values
        least, greatest = float(values.min()), float(values.max())
        whole = least >= 0 and bool((xp.rint(values) == values).all())
        with np.errstate(invalid="ignore"):
            totals = self.sum_by_cell(values)
        return Overview(math.isfinite(least) and math.isfinite(greatest), least < 0, whole, greatest, totals)

    def spread(self, codes: np.ndarray, sizes: np.ndarray) -> tuple[Array, Array]:
        """Give the means of the groups, which have these sizes, and each gene's squared distances from them."""
        means = self.sum_by_group(self.values, codes, len(sizes)) / self.xp.asarray(sizes)[:, None]
        distances = means[self.xp.asarray(codes)]
        distances -= self.values
        distances *= distances
        return means, distances.sum(axis=0)

    def sum_by_group(self, values: Array, codes: np.ndarray, n_groups: int) -> Array:
        """Sum in double precision, and leave the result on the device."""
        return sum_by_level(self.with_values(values).matrix, codes, n_groups, np.float64)

    def split(
        self, codes: np.ndarray, columns: np.ndarray, weights: np.ndarray, dtype: np.dtype
    ) -> tuple[dict[int, Array], np.ndarray]:
        """Give these columns of each group's rows, dense, and each cell's weighted sums and number of non-zeros.

        `weights` has shape (groups, genes, 2).
        """
        xp, values = self.xp, self.values
        chosen = values if len(columns) == values.shape[1] else values.take(xp.asarray(columns), axis=1)
        chosen, measures = chosen.astype(dtype, copy=False), np.zeros((2, len(codes)))
        weights = xp.asarray(weights)
        for at in (at for at in range(2) if weights[:, :, at].any()):
            # Unlike a matrix product, this gives equal cells equal sums, to the last bit.
            products = weights[:, :, at].take(xp.asarray(codes), axis=0)
            products *= values
            measures[at] = self.sum_by_cell(products)
        blocks = {k: chosen[xp.asarray(rows)] for k, rows in rows_by_code(codes).items()}
        return blocks, np.array([*measures, self.nonzero_by_cell()])

    def by_code(self, codes: np.ndarray, dtype: np.dtype) -> dict[int, Any]:
        """Give the rows of each code, with all genes and in the form that they have."""
        narrow = self.with_values(self.values.astype(dtype, copy=False)).matrix
        return {k: narrow[self.xp.asarray(rows)] for k, rows in rows_by_code(codes).items()}

    def add_by_term(self, design: sparse.csr_matrix, sums: Array) -> None:
        """Add ``design.T @ matrix`` to float64 sums."""
        terms = design.T.toarray() if on_device(sums) else design.T
        sums += (self.xp.asarray(terms) if on_device(sums) else terms) @ self.values.astype(np.float64)

    def above_zero_residuals(self, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel) -> Entries:
        """Give the clipped residuals of counts less that of a zero count, so that zeros stay zeros."""
        mean = rates[self.xp.asarray(strata)] * self.per_cell(depth.astype(rates.dtype))
        step = 1 / self.xp.sqrt(mean + mean * mean * (1 / model.theta))
        return self.with_values(self.xp.minimum(self.values.astype(rates.dtype) * step, model.clip + mean * step))

    def add_powers(self, sums: Array) -> None:
        """Add to each gene's row the number of its values that are not zero, and their second to fourth powers."""
        values = self.values.astype(np.float64)
        squares = values * values
        for at, each in enumerate([values != 0, squares, squares * values, squares * squares]):
            sums[:, at] += each.sum(axis=0)

    def mixed(self, mixing: sparse.csr_matrix) -> Array:
        """Multiply by a (genes, scores) matrix."""
        genes = np.flatnonzero(mixing.getnnz(axis=1))
        return self.values.take(self.xp.asarray(genes), axis=1) @ self.xp.asarray(mixing[genes].toarray())

    def add_times_scores(self, scores: Array, sums: Array) -> None:
        """Add ``matrix.T @ scores`` to (genes, scores) sums."""
        sums += self.values.T @ scores

    def least_positive_by_cell(self) -> np.ndarray:
        """Give infinity where nothing is positive."""
        return to_host(self._positive().min(axis=1))

    def least_positive_by_gene(self) -> np.ndarray:
        """Give infinity where nothing is positive."""
        return to_host(self._positive().min(axis=0))

    def _positive(self) -> Array:
        return self.xp.where(self.values > 0, self.values, np.inf)


class SparseEntries(Entries):
    """The stored values of a CSR chunk without repeated indices."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self.matrix, self.values, self.xp = matrix, matrix.data, np

    def with_values(self, values: Array) -> SparseEntries:
        return SparseEntries(csr_of(values, self.matrix.indices, self.matrix.indptr, self.matrix.shape[1]))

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
        return np.diff(self.matrix.indptr) if self.values.all() else self.sum_by_cell(self.values != 0)

    def overview(self) -> Overview:
        totals = np.empty(self.matrix.shape[0])
        negative, fractional, infinite = backends.cell_kernels.overview(self.values, self.matrix.indptr, totals)
        return Overview(
            not infinite, negative > 0, not negative + fractional, float(self.values.max(initial=0)), totals
        )

    def spread(self, codes: np.ndarray, sizes: np.ndarray) -> tuple[Array, Array]:
        means = self.sum_by_group(self.values, codes, len(sizes)) / sizes[:, None]
        distances = self.values - means[self.per_cell(codes), self._columns]
        unstored = sizes[:, None] - self.sum_by_group(np.ones_like(self.values), codes, len(sizes))
        return means, self.sum_by_gene(distances * distances) + (unstored * means**2).sum(axis=0)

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


def rows_by_code(codes: np.ndarray) -> dict[int, np.ndarray]:
    """Give the rows of each code that occurs."""
    order, bounds = np.argsort(codes, kind="stable"), [0, *np.bincount(codes).cumsum().tolist()]
    return {k: order[start:stop] for k, (start, stop) in enumerate(pairwise(bounds)) if stop > start}


def entries_of(
    chunk: Any, rows: np.ndarray | None = None, columns: np.ndarray | None = None, *, sum_repeats: bool = True
) -> Entries:
    """Select from a chunk of any kind and give floating-point entries. The chunk itself is never changed.

    Without `sum_repeats`, the indices of a sparse chunk are not looked at, and must not be used.
    """
    if sparse.issparse(chunk):
        check_sparse(chunk, indices=chunk.format != "csr" or columns is not None)
        chunk = chunk if isinstance(chunk, sparse.csr_matrix) else sparse.csr_matrix(chunk)
    elif on_device(chunk):
        chunk = dense(check_sparse(chunk))
    else:
        chunk = np.asarray(chunk)
    xp = namespace(chunk)
    if rows is not None and len(rows) < chunk.shape[0]:
        chunk = chunk[xp.asarray(rows)]
    if columns is not None and len(columns) < chunk.shape[1]:
        chunk = chunk[:, xp.asarray(columns)] if sparse.issparse(chunk) else chunk.take(xp.asarray(columns), axis=1)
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


def csr_of(values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, n_genes: int) -> sparse.csr_matrix:
    """Wrap arrays as they are. SciPy's constructor would scan them, and copy those that are views."""
    matrix = sparse.csr_matrix((len(pointers) - 1, n_genes), dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values, columns, pointers.astype(columns.dtype, copy=False)
    return matrix


def dense(matrix: Any) -> Array:
    """Give a dense array on the same device."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
