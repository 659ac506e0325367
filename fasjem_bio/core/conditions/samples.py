"""The weight of each pair and the coherence of each module in every sample of one group.

Each gene is regressed on its neighbours once, in all cells together. A sample then needs only sums of products of
those residuals, so that nothing grows as samples times genes squared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...compute.backends import Array, Backend, sum_by_level, to_host
from ..constants import NEARLY_ONE
from ..moments.residuals import Residuals
from ..testing.neighborhoods import slopes_on_neighbors


@dataclass(frozen=True)
class Targets:
    """What to measure, as indices into the model's genes."""

    first: np.ndarray
    second: np.ndarray
    #: Modules by genes, with ones for the members.
    modules: sparse.csr_matrix
    #: Each gene's neighbours, padded with -1.
    neighbors: np.ndarray


class Measures(NamedTuple):
    """Correlations as (pairs or modules, samples)."""

    partial: np.ndarray
    coherence: np.ndarray


def measure_samples(
    residuals: Residuals, correlation: Array, samples: np.ndarray, targets: Targets, closure: np.ndarray | None
) -> Measures:
    """Read the residuals once. `samples` numbers the cells without gaps, and the design must hold their means."""
    (products, left, right), coherence = _sample_sums(residuals, correlation, samples, targets, closure)
    return Measures(_correlation(products, left * right), coherence)


def stderr_by_sample(
    residuals: Residuals, correlation: Array, samples: np.ndarray, targets: Targets, closure: np.ndarray | None
) -> np.ndarray:
    """Give the error of each pair's partial correlation in all cells, on Fisher's scale, by how its samples vary."""
    sums = _sample_sums(residuals, correlation, samples, targets, closure)[0]
    products, left, right = (each.sum(axis=1, keepdims=True) for each in sums)
    left, right, partial = np.maximum(left, 1e-30), np.maximum(right, 1e-30), _correlation(products, left * right)
    # How far each sample pulls the correlation. A large one also pulls the mean from which that is measured.
    pull = sums[0] / np.sqrt(left * right) - partial / 2 * (sums[1] / left + sums[2] / right)
    free = np.maximum(1 - np.bincount(samples) / len(samples), 1e-6)
    return np.sqrt((pull**2 / free).sum(axis=1)) / (1 - partial[:, 0] ** 2)


def _sample_sums(
    residuals: Residuals, correlation: Array, samples: np.ndarray, targets: Targets, closure: np.ndarray | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Give each pair's products and its genes' squares, given their neighbours, and each module's coherence."""
    backend, n_genes = residuals.backend, len(targets.neighbors)
    slopes = slopes_on_neighbors(correlation, targets.neighbors, backend)
    genes, ends = np.unique([targets.first, targets.second], return_inverse=True)
    ends = ends.reshape(2, -1)
    # Each row makes a new variable of the genes: a gene less what its neighbours predict, or a module's sum.
    mixing = sparse.vstack([(sparse.identity(n_genes, format="csr") - slopes)[genes], targets.modules], format="csr")
    n_samples, own_squares = samples.max() + 1, 0.0
    mixed_sums = Products(mixing.shape[0], ends, samples, backend)
    for rows, block in residuals.blocks():
        mixed_sums.add(backend.sum_rows(backend.xp.ascontiguousarray(block.T), mixing).T, rows)
        block *= block
        own_squares += sum_by_level(block, samples[rows], n_samples, block.dtype).astype(np.float64)
    # Taking depth out made all genes a little opposed, as in `correlate`.
    squares = to_host(own_squares).T
    lost = np.zeros(n_genes) if closure is None else np.sqrt(closure) * (squares.sum(axis=1) > 0)
    squares = squares + np.outer(lost**2, np.bincount(samples) - 1)
    mixed_squares, mixed_products = mixed_sums.totals(mixing @ lost)

    # Put back into each gene's residual what the other gene of the pair took out of it.
    # SciPy cannot index with the read-only arrays that a cluster delivers.
    onto_first, onto_second = (
        slopes[a.copy(), b.copy()].A1[:, None] if len(a) else np.empty((0, 1))
        for a, b in ((targets.first, targets.second), (targets.second, targets.first))
    )
    left, right = mixed_squares[ends[0]], mixed_squares[ends[1]]
    sums = [
        (1 + onto_first * onto_second) * mixed_products + onto_second * left + onto_first * right,
        left + 2 * onto_first * mixed_products + onto_first**2 * right,
        right + 2 * onto_second * mixed_products + onto_second**2 * left,
    ]
    own, deviation = targets.modules @ squares, np.sqrt(squares)
    coherence = _correlation(mixed_squares[len(genes) :] - own, np.square((targets.modules @ deviation) ** 2 - own))
    return sums, coherence


def _correlation(products: np.ndarray, squared_scale: np.ndarray) -> np.ndarray:
    ratio = products / np.sqrt(np.where(squared_scale > 1e-12, squared_scale, np.nan))
    return ratio.clip(-NEARLY_ONE, NEARLY_ONE)


class Products:
    """Each sample's sums of squares of all columns, and of products of some pairs."""

    def __init__(self, n_columns: int, pairs: np.ndarray, samples: np.ndarray, backend: Backend) -> None:
        self._n_columns, self._samples, self._backend = n_columns, samples, backend
        self._pairs = np.hstack([np.tile(np.arange(n_columns), (2, 1)), pairs])
        self._sums = backend.xp.zeros((int(samples.max()) + 1, self._pairs.shape[1]))

    def add(self, block: Array, rows: slice | np.ndarray) -> None:
        """Add the cells of these rows."""
        self._backend.add_products(block, self._samples[rows], self._pairs, self._sums)

    def totals(self, in_each_cell: np.ndarray | None = None) -> list[np.ndarray]:
        """Give the squares and the products by sample, as if each cell also held the products of these values."""
        sums = to_host(self._sums).T
        if in_each_cell is not None:
            sums = sums + np.outer(in_each_cell[self._pairs].prod(axis=0), np.bincount(self._samples) - 1)
        return np.split(sums, [self._n_columns])
