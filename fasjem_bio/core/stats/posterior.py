"""Empirical Bayes estimates of each pair's correlations, with a prior over sizes and patterns of sharing."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..condensed import spans

#: Sizes run from this many pooled standard errors to past the largest seen, in steps of this ratio.
#: Groups vary about a size by a share of it.
_SMALLEST_Z, _RATIO, _SPREAD = 2.5, 1.6, 0.25
_N_PATTERNS = 3
_STEPS, _PSEUDO_PAIRS = 16, 0.05
#: Steps of this length, which must be under two, go as far as nearly twice as many plain ones.
_STRIDE = 1.8
#: A size that fewer pairs are expected to have, with either sign, is dropped.
_FEWEST_PAIRS = 0.25
_ENTRIES_AT_ONCE = 1 << 14
#: Larger log odds change nothing, and would make numbers so small that arithmetic on them is slow.
_VAST = 25


@dataclass(frozen=True)
class EdgePrior:
    """How common edges of each size are: in every group, in each with a chance of a half, and in one.

    Scores and their degrees of freedom come as (pairs, groups), and `odds` makes some pairs likelier beforehand.
    """

    #: Correlations, and then their negatives.
    sizes: np.ndarray
    #: The (patterns, sizes) odds against no edge.
    shares: np.ndarray

    @classmethod
    def fit(cls, z: np.ndarray, dof: np.ndarray, odds: np.ndarray, n_possible: int) -> EdgePrior:
        """Fit by expectation-maximisation. The other pairs of the `n_possible` are taken to be no edges."""
        sizes = _sizes(z, dof)
        evidence = np.empty((_N_PATTERNS, len(sizes), len(z)), np.float32)
        for rows in _parts(z, sizes):
            evidence[..., rows] = _Likelihoods(sizes, z[rows], dof[rows]).evidence
        evidence += np.log(odds).astype(np.float32)
        likelihood, null = _relative(evidence.reshape(-1, len(z)))
        shares = np.full(len(likelihood), 0.1 * len(z) / len(likelihood) / n_possible, np.float32)
        for step in range(_STEPS):
            counts = shares * np.einsum("cp,p->c", likelihood, 1 / (null + np.einsum("c,cp->p", shares, likelihood)))
            proposed = (counts + _PSEUDO_PAIRS) / max(n_possible - float(counts.sum()), n_possible / 2)
            shares = shares * (proposed / shares) ** _STRIDE if 1 < step < _STEPS - 1 else proposed
        of_size = np.tile(counts.reshape(-1, len(sizes) // 2).sum(axis=0), 2)
        seen = of_size >= min(_FEWEST_PAIRS, of_size.max())
        return cls(sizes[seen], shares.reshape(_N_PATTERNS, -1)[:, seen])

    def expected(self, z: np.ndarray, dof: np.ndarray, odds: np.ndarray, hints: np.ndarray | None = None) -> np.ndarray:
        """Give the expected true scores. `hints` adds to the log odds of an edge in each group."""
        means, favour = np.empty_like(z, np.float32), np.log(odds).astype(np.float32)
        for rows in _parts(z, self.sizes):
            found = _Likelihoods(self.sizes, z[rows], dof[rows], None if hints is None else hints[rows])
            evidence = found.evidence + favour[rows]
            evidence += np.log(self.shares)[..., None]
            chances, null = _relative(evidence.reshape(self.shares.size, -1))
            chances /= null + chances.sum(axis=0)
            means[rows] = found.expected(chances.reshape(evidence.shape)).T
        return means


class _Likelihoods:
    """Some scores under an edge of each size, against no edge. Arrays are (groups, sizes, pairs)."""

    def __init__(self, sizes: np.ndarray, z: np.ndarray, dof: np.ndarray, hints: np.ndarray | None = None) -> None:
        z, dof = (np.ascontiguousarray(each.T, np.float32)[:, None] for each in (z, dof))
        centre = sizes[:, None] * np.sqrt(dof)
        widening = 1 + np.square(_SPREAD * centre)
        gap = np.subtract(centre, z, out=centre)
        pull = gap / widening
        ratio = (z * z if hints is None else z * z + 2 * hints.T[:, None]) - gap * pull
        ratio -= np.log(widening)
        ratio /= 2
        self._means = np.add(z, pull, out=pull)
        del centre, gap, widening
        peak, bounded = ratio.max(axis=0), ratio.clip(-_VAST, _VAST)
        self._against = 1 + np.exp(-bounded)
        self._relative = np.exp((ratio - peak).clip(min=-_VAST))
        self._total = self._relative.sum(axis=0)
        in_some = (np.maximum(ratio, bounded) + np.log(self._against)).sum(axis=0) - len(z) * math.log(2)
        #: The (patterns, sizes, pairs) log likelihood ratios.
        self.evidence = np.array([ratio.sum(axis=0), in_some, peak + np.log(self._total / len(z))])

    def expected(self, chances: np.ndarray) -> np.ndarray:
        """Average the (groups, pairs) scores to expect, over the chances of each pattern and size."""
        presence = chances[1] / self._against
        presence += chances[0]
        presence += self._relative * (chances[2] / self._total)
        return np.einsum("gsp,gsp->gp", presence, self._means)


def _sizes(z: np.ndarray, dof: np.ndarray) -> np.ndarray:
    smallest = min(_SMALLEST_Z / math.sqrt(max(dof.sum(axis=1).max(), 1)), 1)
    largest = min(_RATIO * float((np.abs(z) / np.sqrt(np.maximum(dof, 1))).max()), 1)
    sizes = smallest * _RATIO ** np.arange(1 + int(math.log(max(largest / smallest, 1), _RATIO)))
    return np.append(sizes, -sizes).astype(np.float32)


def _parts(z: np.ndarray, sizes: np.ndarray) -> Iterator[slice]:
    return spans(len(z), max(1, _ENTRIES_AT_ONCE // (z.shape[1] * len(sizes))))


def _relative(evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn (components, pairs) log ratios into likelihoods of at most one, in place. Also gives that of no edge."""
    peak = np.maximum(evidence.max(axis=0), 0)
    evidence -= peak
    return np.exp(evidence.clip(min=-2 * _VAST, out=evidence), out=evidence), np.exp(-peak)
