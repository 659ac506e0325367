"""How far a pattern reaches: each gene's correlation with itself, in rings about each cell.

Neighbours are not independent, so the variance of two genes' correlation is 1 + Σ n ρ₁ ρ₂ times that among independent
cells, where a ring has n cells (Clifford, Richardson and Hémon 1989).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..constants import NOTABLE_Z, PATTERN_RANK, REFERENCE_FDR
from ..moments.residuals import one_hot
from ..screen.pvalues import tame_tail
from ..screen.scores import null_cumulants
from .neighbours import Places

#: Each step joins so many cells or patches into one, and takes the rings between these ranks of its neighbours.
_JOINED, _RANKS = 4, (3, 8, 16)
#: The nearest pairs are split by their distance, while so many are left.
_FEWEST_PAIRS = 100
#: Among more cells or patches than this, a ring's sum is close to Gaussian.
_FEW_UNITS = 1000


class Patterns(NamedTuple):
    """What one group shows of each gene."""

    #: Genes by rings: √n ρ.
    rings: np.ndarray
    #: The sum of the rings' squared z scores, and their number.
    squares: np.ndarray
    n_rings: np.ndarray
    #: The number of cells that the rings count.
    n_cells: int

    def among(self, n_cells: int) -> Patterns:
        """Thin the rings to those of a random sample of the cells."""
        return self._replace(rings=self.rings * (n_cells / self.n_cells) ** 0.5, n_cells=n_cells)


class Rings:
    """The pairs of some cells, by distance. Far cells are joined into patches first, so the cost is linear."""

    def __init__(self, places: Places, n_steps: int = 64) -> None:
        self._n_cells = len(places)
        #: For each step: what sums the units of the step before into its own, and the rings of those.
        self._steps: list[tuple[sparse.csr_array, list[sparse.csr_array]]] = []
        joined, shapes = np.arange(len(places)), list[tuple[float, float]]()
        sizes: np.ndarray = np.ones(len(places))
        while len(self._steps) < n_steps and len((near := places.nearest(_RANKS[-1])).cell):
            ring = np.searchsorted(_RANKS, near.rank)
            rows = [np.flatnonzero(ring == at) for at in range(len(_RANKS))]
            nearest = rows.pop(0)  # Among patches, the step before has covered these.
            if not self._steps:
                cuts = len(nearest) // _JOINED ** np.arange(5, 0, -1)
                rows[:0] = np.split(nearest[np.argsort(near.distance[nearest])], cuts[cuts >= _FEWEST_PAIRS])
            ends = [(near.cell[each], near.other[each]) for each in rows if len(each)]
            pairs = [sparse.csr_array((np.ones(len(each[0]), np.float32), each), (len(places),) * 2) for each in ends]
            self._steps.append((sparse.csr_array(one_hot(joined).T, dtype=np.float32), pairs))
            shapes.extend(_null_shape(each, sizes) for each in pairs)
            places = places.centres(joined := places.patches(_JOINED))
            sizes = np.bincount(joined, sizes)
        self._shapes = np.reshape(shapes, (-1, 2))
        self._n_pairs = self._sums(np.ones((self._n_cells, 1), np.float32))

    def patterns(self, values: np.ndarray, group_size: int, fitted: sparse.csr_array | None) -> Patterns:
        """Measure standardised (cells, genes) values, which stand for a group of so many cells.

        If they are residuals, `fitted` is the orthonormal basis of the local fit, which opposes neighbours a little.
        """
        sums, squares, n_pairs = self._sums(values), values * values, self._n_pairs
        if fitted is not None:
            n_left = self._n_cells - fitted.multiply(fitted).sum()
            sums += self._sums(fitted).sum(axis=1, keepdims=True) * self._n_cells / n_left * values.any(axis=0)
        kurtosis = np.einsum("cg,cg->g", squares, squares) / len(values) - 3
        skewness = np.einsum("cg,cg->g", squares, values) / len(values)
        # Most pairs are listed from both of their ends.
        third, fourth = null_cumulants(n_pairs / 2, skewness**2, kurtosis.clip(min=0) ** 2)
        z = tame_tail(sums / np.sqrt(2 * n_pairs), third + self._shapes[:, :1], fourth + self._shapes[:, 1:])
        rings = sums * np.sqrt(group_size / n_pairs) / self._n_cells
        return Patterns(rings.T, np.square(z).sum(axis=0), np.where(values.any(axis=0), len(z), 0), group_size)

    def _sums(self, values: Any) -> np.ndarray:
        """Give the (rings, columns) sums of the products of each ring's pairs."""

        def by_ring(values: Any) -> Iterator[np.ndarray]:
            for joining, rings in self._steps:
                values = joining @ values
                yield from (((pairs @ values) * values).sum(axis=0) for pairs in rings)

        return np.vstack([np.empty((0, values.shape[1])), *by_ring(values)])


def _null_shape(pairs: sparse.csr_array, sizes: np.ndarray) -> tuple[float, float]:
    """Give the skewness of a ring's sum among independent Gaussian cells, and its kurtosis beyond a gamma law's.

    The wide rings have many pairs of cells but few of patches, and so a long tail.
    """
    if len(sizes) > _FEW_UNITS:
        return 0.0, 0.0
    form = (pairs + pairs.T) * np.sqrt(sizes) * np.sqrt(sizes)[:, None]
    square = form @ form
    second, third, fourth = (each.sum() for each in (form * form, square * form, square * square))
    skewness = 8**0.5 * third / second**1.5
    return skewness, max(12 * fourth / second**2 - 1.5 * skewness**2, 0)


def shows_patterns(by_group: Sequence[Patterns]) -> bool:
    """Whether two genes surely have a pattern, since it takes two to make a link."""
    pvalues = _pvalues(by_group)
    return bool((pvalues < REFERENCE_FDR / len(pvalues)).sum() >= 2)


def dependence(by_group: Sequence[Patterns]) -> np.ndarray:
    """Give (genes, terms) numbers whose products add up to the widening of a pair's variance.

    Groups that lie among each other share their patterns, and then their chance correlations too. So each gets the
    rings of all, which is right for their pooled test, and careful for its own.
    """
    rings = np.hstack([each.rings for each in by_group]) * (_pvalues(by_group) < special.ndtr(-NOTABLE_Z))[:, None]
    if rings.shape[1] > PATTERN_RANK:
        rings = rings @ np.linalg.eigh(rings.T @ rings)[1][:, -PATTERN_RANK:]
    return rings.astype(np.float32)


def _pvalues(by_group: Sequence[Patterns]) -> np.ndarray:
    """Test each gene for a pattern in all groups together, or in one."""
    squares, counts = np.array([each.squares for each in by_group]), np.array([each.n_rings for each in by_group])
    together = special.chdtrc(np.maximum(counts.sum(axis=0), 1), squares.sum(axis=0))
    return np.minimum(together, len(by_group) * special.chdtrc(np.maximum(counts, 1), squares).min(axis=0))
