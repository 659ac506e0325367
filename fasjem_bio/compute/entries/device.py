"""The stored values of a sparse chunk on the GPU."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import order_by, spans
from ..backends import Array, DeviceRows, namespace, to_host, zeros
from .base import Overview, StoredEntries

#: Cells are made dense for cuBLAS in strips of this many times their stored values.
_DENSE_PER_STORED = 4


class _Measures(NamedTuple):
    """What ``measure_cells`` gives for each cell."""

    total: np.ndarray
    filled: np.ndarray
    negative: np.ndarray
    fractional: np.ndarray
    greatest: np.ndarray
    #: Zero where nothing is positive.
    least: np.ndarray
    first_sum: np.ndarray
    second_sum: np.ndarray


class DeviceEntries(StoredEntries):
    """Each pass is a kernel of ``sparse.cu``."""

    def __init__(self, matrix: DeviceRows) -> None:
        self.matrix, self.values, self.xp = matrix, matrix.values, namespace(matrix.values)

    def with_values(self, values: Array) -> DeviceEntries:
        return DeviceEntries(replace(self.matrix, values=values))

    def per_cell(self, vector: np.ndarray) -> Array:
        return self.per_entry(vector, None)

    def per_gene(self, vector: np.ndarray) -> Array:
        return self.xp.asarray(vector)[self.matrix.columns]

    def per_entry(self, table: Array, codes: np.ndarray | None) -> Array:
        self.matrix.run("look_up", table, codes, out := self.xp.empty(len(self.values), table.dtype))
        return out

    def sum_by_cell(self, values: Array) -> np.ndarray:
        return self.with_values(values)._measure().total

    def gene_sums(self, values: Array) -> Array:
        return self.sum_by_group(values, np.zeros(self.matrix.shape[0], np.uint8), 1)[0]

    def sum_by_group(self, values: Array, codes: np.ndarray, n_groups: int) -> Array:
        sums = zeros((n_groups, self.matrix.n_genes))
        self.with_values(values).matrix.run("add_by_term", None, codes, None, sums)
        return sums

    def weighted_by_cell(self, weights: np.ndarray) -> np.ndarray:
        return self._measure(np.repeat(weights, 2)[None], np.zeros(self.matrix.shape[0], np.intp)).first_sum

    def nonzero_by_cell(self) -> np.ndarray:
        return self._measure().filled

    def overview(self) -> Overview:
        found = self._measure()
        negative, finite = bool(found.negative.any()), bool(np.isfinite(found.total).all())
        return Overview(finite, negative, not (negative or found.fractional.any()), found.greatest.max(), found.total)

    def split(
        self, codes: np.ndarray, columns: np.ndarray, weights: np.ndarray, dtype: np.dtype
    ) -> tuple[dict[int, Array], np.ndarray]:
        to, bounds = np.empty(len(codes), np.int32), [0, *np.bincount(codes).cumsum().tolist()]
        to[order_by(codes)] = np.arange(len(codes))
        by_group = self.matrix.toarray(columns, dtype, to)
        found = self._measure(weights.reshape(len(weights), -1), codes)
        blocks = {k: by_group[start:stop] for k, (start, stop) in enumerate(pairwise(bounds)) if stop > start}
        return blocks, np.array([found.first_sum, found.second_sum, found.filled])

    def add_by_term(self, design: sparse.csr_matrix, sums: Array) -> None:
        self.matrix.run("add_by_term", design.data, design.indices, design.indptr, sums)

    def add_powers(self, sums: Array) -> None:
        self.matrix.run("add_stored_powers", sums)

    def mixed(self, mixing: sparse.csr_matrix) -> Array:
        scores = zeros((self.matrix.shape[0], mixing.shape[1]), self.values.dtype)
        self.matrix.run("mix", mixing.data, mixing.indices, mixing.indptr, scores, in_order=True)
        return scores

    def add_times_scores(self, scores: Array, sums: Array) -> None:
        for cells in spans(len(scores), max(1, _DENSE_PER_STORED * len(self.values) // self.matrix.n_genes)):
            sums += self.matrix[cells].toarray().T @ scores[cells]

    def least_positive_by_cell(self) -> np.ndarray:
        least = self._measure().least
        return np.where(least > 0, least, np.inf)

    def least_positive_by_gene(self) -> np.ndarray:
        least = self.xp.full(self.matrix.n_genes, np.inf, self.values.dtype)
        self.xp.minimum.at(least, self.matrix.columns, self._positive())
        return to_host(least)

    def _measure(self, weights: np.ndarray | None = None, codes: np.ndarray | None = None) -> _Measures:
        out = self.xp.empty((len(_Measures._fields), self.matrix.shape[0]), np.float64)
        self.matrix.run("measure_cells", weights, codes, out, in_order=True)
        return _Measures(*to_host(out))
