"""Empirical Bayes: which groups have each pair's edge, and how strong it is there.

The prior gives an edge a size and one of three patterns. It is in all groups, in half of them, or in one. In the first
two, a group's chance of having it is multiplied by the group's propensity to have what the others have.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._utils.slices import spans
from ..constants import NOTABLE_Z, PROPENSITY_PAIRS, SIZE_RATIO, SIZE_SPREAD, STRAY_SHARE, USUAL_PROPENSITY

_SHARES, _RAISES = (1.0, 0.5), np.geomspace(1, 10, 50, dtype=np.float32)
_STEPS, _PSEUDO_PAIRS = 16, 0.05
#: Steps of this length, which must be under two, go as far as nearly twice as many plain ones.
_STRIDE = 1.8
#: A size that fewer pairs are expected to have, with either sign, is dropped.
_FEWEST_PAIRS = 0.25
#: Larger parts are a little quicker, but break the smallest bounds on memory.
_ENTRIES_AT_ONCE = 1 << 14
#: Pairs run along the last axis, and NumPy is slow where that is short.
_PAIRS_AT_ONCE = 64
#: The pairs from which each step learns the propensities. The first steps only come near. The last need many pairs,
#: because a fifth of the rows can change from one sample of a few hundred to the next.
_LEARNING_PAIRS = (300,) * 7 + (10_000,) * 3
#: Larger log odds change nothing, and would make numbers so small that arithmetic on them is slow.
_VAST = 25


class Posterior(NamedTuple):
    """Arrays are (pairs, groups)."""

    #: The true score to expect, and the chance that the group has an edge of that sign.
    score: np.ndarray
    chance: np.ndarray


def posterior(
    z: np.ndarray, dof: np.ndarray, odds: np.ndarray, n_possible: int, false_share: float | None = None
) -> Posterior:
    """Judge measured scores, which come as (pairs, groups) like their degrees of freedom.

    `odds` makes some pairs likelier beforehand. The other pairs of the `n_possible` are taken to be no edges. If these
    pairs passed a test that allows a `false_share`, no more are taken to be false, and they teach the propensities.
    """
    smallest = min(NOTABLE_Z / math.sqrt(max(dof.sum(axis=1).max(), 1)), 1)
    largest = min(SIZE_RATIO * float((np.abs(z) / np.sqrt(np.maximum(dof, 1))).max()), 1)
    sizes = smallest * SIZE_RATIO ** np.arange(1 + int(math.log(max(largest / smallest, 1), SIZE_RATIO)))
    sizes, favour = np.append(sizes, -sizes).astype(np.float32), np.log(odds).astype(np.float32)
    propensity = np.full(z.shape[1], USUAL_PROPENSITY, np.float32)
    if false_share is not None:
        propensity = _learnt(propensity, sizes, z, dof)
    evidence = np.empty((len(_SHARES) + 1, len(sizes), len(z)), np.float32)
    for rows in _parts(len(z), z.shape[1], sizes):
        evidence[..., rows] = _Likelihood(sizes, z[rows], dof[rows]).evidence(propensity)[0] + favour[rows]
    seen, shares = _shares(evidence, n_possible, false_share or 1)

    found = Posterior(np.empty_like(z, np.float32), np.empty_like(z, np.float32))
    for rows in _parts(len(z), z.shape[1], sizes := sizes[seen]):
        likelihood = _Likelihood(sizes, z[rows], dof[rows])
        evidence, totals = likelihood.evidence(propensity)
        chances, null = _relative(evidence + favour[rows] + np.log(shares)[..., None])
        chances /= null + chances.sum(axis=(0, 1))
        prior = [*(share * propensity[:, None, None] for share in _SHARES), 1]
        weight = np.sum([chance * each / total for chance, each, total in zip(chances, prior, totals, strict=True)], 0)
        by_size = likelihood.at_size * _with_strays(weight)
        found.score[rows] = score = np.einsum("gsp,gsp->pg", by_size, likelihood.shrunk)
        positive, negative = (each.sum(axis=1).T for each in np.split(by_size, 2, axis=1))
        found.chance[rows] = np.where(score > 0, positive, negative)
    return found


class _Likelihood:
    """Arrays are (groups, sizes, pairs). The likelihoods of one group and pair share a scale, which cancels."""

    def __init__(self, sizes: np.ndarray, z: np.ndarray, dof: np.ndarray) -> None:
        z, dof = (np.ascontiguousarray(each.T, np.float32)[:, None] for each in (z, dof))
        centre = sizes[:, None] * np.sqrt(dof)
        gap, widening = centre - z, 1 + np.square(SIZE_SPREAD * centre)
        pull = gap / widening
        ratio = (z * z - gap * pull - np.log(widening)) / 2
        peak = ratio.max(axis=1, keepdims=True).clip(min=0)
        #: The score to expect of an edge of each size, and the likelihood of that size.
        self.shrunk, self.at_size = z + pull, np.exp((ratio - peak).clip(min=-_VAST))
        #: The likelihood that the group has a pair of each size, and that it lacks the pair.
        self.present, self._peak = _with_strays(self.at_size), peak.clip(max=2 * _VAST)
        self.absent = np.exp(-self._peak)

    def evidence(self, propensity: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Give the (patterns, sizes, pairs) log ratios against no edge, and each pattern's likelihoods by group."""
        gain = propensity[:, None, None] * (self.present - self.absent)
        mixed = [self.absent + share * gain for share in _SHARES]
        alone = (self.present / self.absent).sum(axis=0)
        ratios = [np.log(each).sum(axis=0) + self._peak.sum(axis=0) for each in mixed]
        return np.array([*ratios, np.log(alone / len(self.present))]), [*mixed, alone * self.absent]


def _with_strays(by_size: np.ndarray) -> np.ndarray:
    return (1 - STRAY_SHARE) * by_size + STRAY_SHARE * by_size.mean(axis=1, keepdims=True)


def _learnt(propensity: np.ndarray, sizes: np.ndarray, z: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Fit each group's propensity, which is drawn toward the mean of all."""
    shares = np.ones((len(_SHARES) + 1, len(sizes), 1), np.float32)
    # Going by strength, and not by place, gives the same sample for genes in any order.
    by_strength = np.argsort(np.einsum("pg,pg->p", z, z))
    for n_pairs in _LEARNING_PAIRS:
        some = by_strength[:: (stride := max(1, len(z) // n_pairs))]
        parts = (some[rows] for rows in _parts(len(some), z.shape[1], sizes))
        found = (_slopes(propensity, shares, sizes, z[rows], dof[rows]) for rows in parts)
        counts, slope, curvature = (stride * np.sum(each, axis=0) for each in zip(*found, strict=True))
        shares = counts + _PSEUDO_PAIRS
        # Each group counts by its own propensity, or one that has nothing would take rows from all the others.
        usual = (propensity @ propensity + USUAL_PROPENSITY) / (propensity.sum() + 1)
        # Newton's step on the log odds. Plain EM would crawl for a small group, whose rows each say little.
        step = slope + PROPENSITY_PAIRS * (usual - propensity)
        step /= curvature + PROPENSITY_PAIRS * propensity * (1 - propensity)
        propensity = 1 / (1 + (1 / propensity - 1) * np.exp(-step.clip(-1, 1)))
    return propensity


def _slopes(
    propensity: np.ndarray, shares: np.ndarray, sizes: np.ndarray, z: np.ndarray, dof: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum over pairs the chance of each pattern and size, and each group's slope on its log odds and its square."""
    likelihood = _Likelihood(sizes, z, dof)
    evidence, totals = likelihood.evidence(propensity)
    chances = _relative(evidence + np.log(shares))[0]
    chances /= chances.sum(axis=(0, 1))
    weight = sum(share * chance / total for share, chance, total in zip(_SHARES, chances, totals, strict=False))
    slopes = np.einsum("gsp,gsp->gp", weight, likelihood.present - likelihood.absent) * (dof.T > 0)
    slopes *= (propensity * (1 - propensity))[:, None]
    return chances.sum(axis=2, keepdims=True), slopes.sum(axis=1), np.square(slopes).sum(axis=1)


def _shares(evidence: np.ndarray, n_possible: int, false_share: float) -> tuple[np.ndarray, np.ndarray]:
    """Mark the sizes that edges have, and fit their (patterns, sizes) odds by expectation-maximisation."""
    n_patterns, n_sizes, n_pairs = evidence.shape
    likelihood, null = _relative(evidence)
    likelihood = likelihood.reshape(-1, n_pairs)
    shares = np.full(len(likelihood), 0.1 * n_pairs / len(likelihood) / n_possible, np.float32)
    for step in range(_STEPS):
        counts = shares * np.einsum("cp,p->c", likelihood, 1 / (null + np.einsum("c,cp->p", shares, likelihood)))
        proposed = (counts + _PSEUDO_PAIRS) / max(n_possible - float(counts.sum()), n_possible / 2)
        shares = shares * (proposed / shares) ** _STRIDE if 1 < step < _STEPS - 1 else proposed
    # Pairs that just failed the test were counted as no edges, which makes those that passed look too doubtful.
    linked = np.einsum("c,cp->p", shares, likelihood)
    shares *= next((each for each in _RAISES if np.mean(null / (null + each * linked)) <= false_share), _RAISES[-1])
    of_size = np.tile(counts.reshape(-1, n_sizes // 2).sum(axis=0), 2)
    seen = of_size >= min(_FEWEST_PAIRS, of_size.max())
    return seen, shares.reshape(n_patterns, -1)[:, seen]


def _parts(n_pairs: int, n_groups: int, sizes: np.ndarray) -> Iterator[slice]:
    least = min(_PAIRS_AT_ONCE, n_pairs // (4 * len(sizes)))  # A part stays small beside the table of all pairs.
    return spans(n_pairs, max(1, least, _ENTRIES_AT_ONCE // (n_groups * len(sizes))))


def _relative(evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn (patterns, sizes, pairs) log ratios into likelihoods of at most one, in place. Adds that of no edge."""
    peak = np.maximum(evidence.max(axis=(0, 1)), 0)
    evidence -= peak
    return np.exp(evidence.clip(min=-2 * _VAST, out=evidence), out=evidence), np.exp(-peak)
