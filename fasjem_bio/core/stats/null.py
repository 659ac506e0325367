"""Measure whether the bulk of pairs looks null.

In a sparse network nearly every pair of genes that are not neighbours is independent given the neighbours, so the z
scores of a random sample of such pairs must be standard normal. Whatever spoils the tests widens them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..backends import Array, namespace, to_host
from ..condensed import n_pairs, pairs_at, position_of
from ..groups import Groups
from ..machine import Machine
from ..settings import CANDIDATES_PER_GENE
from .neighborhoods import Neighborhoods
from .scores import pooled_score, scores_by_group

#: Enough pairs to see a fault, and enough to correct for one.
QUICK_SAMPLE, FULL_SAMPLE = 4000, 16_000
FEWEST_PAIRS = 100
#: A null up to this wide is left alone.
TOLERATED_WIDTH = 1.08
#: With fewer genes the neighbours are a large part of all pairs, and a network need not be sparse.
FEWEST_GENES = 40
#: The standard error of a width from one pair, and how many such errors a width may stray by chance.
_WIDTH_NOISE, _CHANCE = 0.9, 2.5
_FAR = 3.5


@dataclass(frozen=True)
class Null:
    """Arrays have an entry for each group and a last one for the groups' sum; NaN where there are too few genes."""

    #: The spread of the z scores at their median and at their ninth decile, where the standard normal has 1.
    centre: np.ndarray
    width: np.ndarray
    #: The share of pairs that lie 3.5 widths out, where the standard normal has 0.0005.
    tail: np.ndarray
    n_sampled: np.ndarray
    n_genes: int

    @property
    def widest(self) -> float:
        """The largest width, and at least one."""
        return float(np.nanmax([1, *self.width]))

    @property
    def bulk(self) -> float:
        """The largest width that holds from the median on, and at least one."""
        return float(np.nanmax([1, *np.minimum(self.centre, self.width)]))

    def wider_than(self, limit: float) -> np.ndarray:
        """Mark where the ninth decile is past the limit by more than chance."""
        return self.width > limit + _CHANCE * _WIDTH_NOISE / np.sqrt(self.n_sampled)

    def wider_throughout_than(self, limit: float) -> np.ndarray:
        """Mark where the median is too. True edges, even many, hardly move that."""
        return self.wider_than(limit) & (self.centre > limit)

    def tail_heavier_than(self, share: float) -> np.ndarray:
        """Mark where more pairs lie far out than this share, chance, or the edges of a sparse network account for."""
        return self.tail > np.maximum(max(share, CANDIDATES_PER_GENE / self.n_genes), 10 / self.n_sampled)


def measure_null(groups: Groups, given: Neighborhoods | None, n_sampled: int, machine: Machine) -> Null:
    """Test a seeded sample of pairs just as the candidates are tested."""
    pool = groups.testable_genes
    n_possible = n_pairs(len(pool)) if len(pool) >= FEWEST_GENES else 0
    drawn = np.random.default_rng(0).choice(n_possible, min(n_sampled, n_possible), replace=False, shuffle=False)
    ends = pairs_at(drawn, len(pool))
    first, second = pairs_at(np.sort(position_of(pool[ends[0]], pool[ends[1]], groups.n_genes)), groups.n_genes)
    judged = [*(summary.testable.sum() >= FEWEST_GENES for summary in groups.summaries), True]
    scores = zip(null_scores(groups, first, second, given, machine), judged, strict=True)
    centre, width, tail, count = np.transpose([_shape(z if enough else z[:0]) for z, enough in scores])
    return Null(centre, width, tail, count, max(len(pool), 1))


def null_scores(
    groups: Groups, one: np.ndarray, other: np.ndarray, given: Neighborhoods | None, machine: Machine
) -> Iterator[Array]:
    """Yield the pairs' z scores in each group and then in their sum, with NaN for neighbours and untested pairs."""
    xp = machine.backend.xp
    first, second = xp.asarray(np.minimum(one, other)), xp.asarray(np.maximum(one, other))
    linked = first == second
    if given:
        for k, summary in enumerate(groups.summaries):
            neighbors = given.of(k, summary.active)
            linked |= ((neighbors[first] == second[:, None]) | (neighbors[second] == first[:, None])).any(axis=1)
    rows = xp.flatnonzero(~linked)

    def spread(z: Array, dof: Array) -> Array:
        full = xp.full(len(linked), np.nan)
        full[rows] = xp.where(dof > 0, z, np.nan)
        return full

    pooled = xp.zeros((4, len(rows)))
    for each in scores_by_group(groups, first[rows], second[rows], given, machine, all_genes=True):
        pooled += each.terms
        yield spread(each.z, each.dof)
    yield spread(pooled_score(pooled), pooled[-1])


def _shape(z: Array) -> tuple[float, ...]:
    xp = namespace(z)
    sizes = xp.abs(z[~xp.isnan(z)])
    if len(sizes) < FEWEST_PAIRS:
        return (np.nan,) * 4
    # Rounding keeps the last bits of the correlations from reaching the q-values.
    centre, width = np.round(to_host(xp.quantile(sizes, xp.asarray([0.5, 0.9]))) / special.ndtri([0.75, 0.95]), 2)
    return centre, width, int((sizes > _FAR * max(float(width), 1)).sum()) / len(sizes), len(sizes)
