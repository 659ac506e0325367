"""Measure whether the bulk of pairs looks null.

In a sparse network nearly every pair of genes that are not neighbours is independent given the neighbours, so the z
scores of a random sample of such pairs must be standard normal. Whatever spoils the tests widens them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..constants import (
    FAR_Z,
    FEWEST_GENES,
    FEWEST_PAIRS,
    HUB_PARTNERS,
    HUBS,
    MENDABLE_TAIL,
    NOTABLE_Z,
    PAIRS_PER_GENE,
    TOLERATED_WIDTH,
)
from ..moments.groups import Groups
from ..pairs import n_pairs, pairs_at, position_of
from ..screen.scores import pooled_score, scores_by_group
from ..testing.shortlist import Shortlist

#: The standard error of the ninth decile of one pair's |z|, over that decile: √(0.9·0.1) / (2·φ(1.645)·1.645).
_WIDTH_NOISE = 0.9
#: The median and the ninth decile of the negative side.
_QUANTILES = np.array([0.25, 0.05])


@dataclass(frozen=True)
class Null:
    """Arrays have an entry for each group and a last one for the groups' sum; NaN where there are too few genes."""

    n_genes: int
    #: The spread of the z scores at their median and at their ninth decile, where the standard normal has 1.
    centre: np.ndarray
    width: np.ndarray
    #: The share of pairs that lie 3.5 widths out, where the standard normal has 0.0005.
    tail: np.ndarray
    n_sampled: np.ndarray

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
        return self.width > limit + NOTABLE_Z * _WIDTH_NOISE / np.sqrt(self.n_sampled)

    def wider_throughout_than(self, limit: float) -> np.ndarray:
        """Mark where the median is too. True edges, even many, hardly move that."""
        return self.wider_than(limit) & (self.centre > limit)

    def tail_heavier_than(self, share: float) -> np.ndarray:
        """Mark where more pairs lie far out than this share, chance, or the edges of a sparse network account for."""
        return self.tail > np.maximum(max(share, PAIRS_PER_GENE / self.n_genes), 10 / self.n_sampled)

    @property
    def spoiled(self) -> np.ndarray:
        """Marks where the null is too wide or its tail too heavy."""
        return self.wider_than(TOLERATED_WIDTH) | self.tail_heavier_than(MENDABLE_TAIL)


def measure_null(groups: Groups, given: Sequence[np.ndarray], n_sampled: int) -> Null:
    """Test a seeded sample of pairs just as the shortlist is tested."""
    pool = groups.testable_genes
    n_possible = n_pairs(len(pool)) if len(pool) >= FEWEST_GENES else 0
    drawn = np.random.default_rng(0).choice(n_possible, min(n_sampled, n_possible), replace=False, shuffle=False)
    ends = pairs_at(drawn, len(pool))
    first, second = pairs_at(np.sort(position_of(pool[ends[0]], pool[ends[1]], groups.n_genes)), groups.n_genes)
    judged = [*(group.testable.sum() >= FEWEST_GENES for group in groups), True]
    scores = zip(_null_scores(groups, first, second, given), judged, strict=True)
    return Null(max(len(pool), 1), *np.transpose([_shape(z if enough else z[:0]) for z, enough in scores]))


def needs_hub_check(groups: Groups) -> bool:
    """Whether there are enough genes to tell, and no residuals of counts, whose model of depth makes no false hubs."""
    return not groups.counted and len(groups.testable_genes) > FEWEST_PAIRS


def hub_widths(groups: Groups, shortlist: Shortlist) -> np.ndarray:
    """Give (groups, genes) widths of the null: one, except for hubs whose own null is wide throughout.

    Dividing by a total that one gene dominates, or a denoiser's component that one gene carries, spoils the pairs of
    that gene alone, and makes it a hub. Only the negative side is read, since a real programme widens the other.
    """
    widths, pool = np.ones((len(groups), groups.n_genes)), groups.testable_genes
    if not needs_hub_check(groups):
        return widths
    degree = np.bincount(np.append(shortlist.pairs.first, shortlist.pairs.second), minlength=groups.n_genes)
    hubs = pool[np.argsort(-degree[pool], kind="stable")[:HUBS]]
    partners = np.random.default_rng(0).permutation(pool)[:HUB_PARTNERS]
    # Neighbours could only narrow the null, so plain correlations clear most hubs at next to no cost.
    for given in ((), shortlist.neighbors):
        scores = _null_scores(groups, np.repeat(hubs, len(partners)), np.tile(partners, len(hubs)), given)
        null = Null(len(pool), *np.stack([_negative_side(z.reshape(len(hubs), -1)) for z in scores], 1))
        found = np.where(null.wider_throughout_than(TOLERATED_WIDTH), np.maximum(null.centre, null.width), 1)
        if not (wide := (found > 1).any(axis=0)).any():
            return widths
        hubs = hubs[wide]
    widths[:, hubs] = np.maximum(found[:-1], found[-1])[:, wide]
    return widths


def _null_scores(
    groups: Groups, one: np.ndarray, other: np.ndarray, given: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the pairs' z scores in each group and then in their sum, with NaN for neighbours and untested pairs."""
    first, second = np.minimum(one, other), np.maximum(one, other)
    linked = first == second
    for neighbors in given:
        linked |= ((neighbors[first] == second[:, None]) | (neighbors[second] == first[:, None])).any(axis=1)
    rows = np.flatnonzero(~linked)

    def spread(z: np.ndarray, dof: np.ndarray) -> np.ndarray:
        full = np.full(len(linked), np.nan)
        full[rows] = np.where(dof > 0, z, np.nan)
        return full

    pooled = np.zeros((4, len(rows)))
    for each in scores_by_group(groups, first[rows], second[rows], given, all_genes=True):
        pooled += each.terms
        yield spread(each.z, each.dof)
    yield spread(pooled_score(pooled), pooled[-1])


def _shape(z: np.ndarray) -> np.ndarray:
    """Give the fields of a null from some scores. Both sides count, so each is mirrored onto the other."""
    z = z[~np.isnan(z)]
    return _negative_side(np.append(z, -z)[None])[:, 0] if len(z) >= FEWEST_PAIRS else np.full(4, np.nan)


def _negative_side(z: np.ndarray) -> np.ndarray:
    """Give the fields of a null from the lower half of each row of scores, which has NaN for untested pairs."""
    counts = np.isfinite(z).sum(axis=1, keepdims=True)
    lower = np.take_along_axis(np.sort(z, axis=1), (counts * _QUANTILES).astype(np.intp), axis=1)
    # Rounding keeps the last bits of the correlations from reaching the q-values.
    (centre, width), n_sampled = np.round(lower / special.ndtri(_QUANTILES), 2).T, np.maximum(counts[:, 0] / 2, 1)
    tail = (z < -FAR_Z * np.maximum(width, 1)[:, None]).sum(axis=1) / n_sampled
    return np.where(counts[:, 0] >= FEWEST_PAIRS, [centre, width, tail, n_sampled], np.nan)
