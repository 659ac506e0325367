"""The values of a dense chunk, whose interface the sparse forms share."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import order_by
from ..backends import Array, CountModel, is_sparse, namespace, on_device, sum_by_level, take, to_host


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

    def per_entry(self, table: Array, codes: np.ndarray) -> Array:
        """Line up with the values a table that has a row for each code and a column for each gene."""
        return take(table, codes)

    def sum_by_cell(self, values: Array) -> np.ndarray:
        """Sum in double precision."""
        return to_host(values.sum(axis=1, dtype=np.float64))

    def sum_by_gene(self, values: Array) -> np.ndarray:
        """Sum in double precision."""
        return to_host(self.gene_sums(values))

    def gene_sums(self, values: Array) -> Array:
        """Do the same, and leave the result on the device."""
        return values.sum(axis=0, dtype=np.float64)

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
        distances = self.per_entry(means, codes)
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
        for at in (at for at in range(2) if weights[:, :, at].any()):
            # Unlike a matrix product, this gives equal cells equal sums, to the last bit.
            products = self.per_entry(xp.asarray(weights[:, :, at]), codes)
            products *= values
            measures[at] = self.sum_by_cell(products)
        blocks = {k: take(chosen, rows) for k, rows in rows_by_code(codes).items()}
        return blocks, np.array([*measures, self.nonzero_by_cell()])

    def by_code(self, codes: np.ndarray, dtype: np.dtype) -> dict[int, Any]:
        """Give the rows of each code, with all genes and in the form that they have."""
        narrow = self.with_values(self.values.astype(dtype, copy=False)).matrix
        return {k: narrow[rows] if is_sparse(narrow) else take(narrow, rows) for k, rows in rows_by_code(codes).items()}

    def add_by_term(self, design: sparse.csr_matrix, sums: Array) -> None:
        """Add ``design.T @ matrix`` to float64 sums."""
        terms = design.T.toarray() if on_device(sums) else design.T
        sums += (self.xp.asarray(terms) if on_device(sums) else terms) @ self.values.astype(np.float64)

    def above_zero_residuals(self, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel) -> Entries:
        """Give the clipped residuals of counts less that of a zero count, so that zeros stay zeros."""
        mean = self.per_entry(rates, strata) * self.per_cell(depth.astype(rates.dtype))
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


class StoredEntries(Entries):
    """The values of a sparse chunk, without its zeros."""

    def spread(self, codes: np.ndarray, sizes: np.ndarray) -> tuple[Array, Array]:
        counts = self.xp.asarray(sizes)[:, None]
        means = self.sum_by_group(self.values, codes, len(sizes)) / counts
        distances = self.values - self.per_entry(means, codes)
        distances *= distances
        unstored = counts - self.sum_by_group(self.xp.full(len(self.values), 1, np.float32), codes, len(sizes))
        return means, self.gene_sums(distances) + (unstored * means**2).sum(axis=0)


def rows_by_code(codes: np.ndarray) -> dict[int, np.ndarray]:
    """Give the rows of each code that occurs."""
    order, bounds = order_by(codes), [0, *np.bincount(codes).cumsum().tolist()]
    return {k: order[start:stop] for k, (start, stop) in enumerate(pairwise(bounds)) if stop > start}
