"""Empirical Bayes estimates of each pair's correlations, with a prior over sizes and patterns of sharing."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..condensed import spans

#: Sizes run from this many pooled standard errors to past the largest seen, in steps of this ratio.
#: Groups vary about a size by a share of it.
_SMALLEST_Z, _RATIO, _SPREAD = 2.5, 1.6, 0.25
_N_PATTERNS = 3
_STEPS, _PSEUDO_PAIRS = 30, 0.25
_ENTRIES_AT_ONCE = 1 << 13
#: Larger log odds change nothing, and would make numbers so small that arithmetic on them is slow.
_VAST = 25


def posterior_scores(
    z: np.ndarray, dof: np.ndarray, odds: np.ndarray, n_possible: int, hints: np.ndarray | None = None
) -> np.ndarray:
    """Give the expected true value of (pairs, groups) z scores.

    `odds` makes some pairs likelier beforehand, and `hints` adds to the log odds of each of their groups. The other
    pairs of the `n_possible` are taken to be no edges.
    """
    if not z.any():
        return np.zeros(z.shape)
    largest = min(_RATIO * float((np.abs(z) / np.sqrt(np.maximum(dof, 1))).max()), 1)
    smallest = min(_SMALLEST_Z / np.sqrt(dof.sum(axis=1).max()), largest)
    sizes = smallest * _RATIO ** np.arange(1 + int(np.log(largest / smallest) / np.log(_RATIO)))
    favour = np.broadcast_to(0.0, z.shape) if hints is None else hints
    parts = list(spans(len(z), max(1, _ENTRIES_AT_ONCE // z.shape[1])))

    def by_size(rows: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the (groups, pairs) log likelihood of an edge over that of none, and the score to expect of one."""
        scores, cells, hinted = (np.ascontiguousarray(each[rows].T, np.float32) for each in (z, dof, favour))
        roots, base = np.sqrt(cells), scores * scores / 2 + hinted
        for size in sizes.tolist():
            centre = size * roots
            precision = 1 / (1 + np.square(_SPREAD * centre))
            level = base + np.log(precision) / 2
            for gap in (centre - scores, -centre - scores):
                pull = gap * precision
                yield level - gap * pull / 2, scores + pull

    chances, means = np.empty((2 * len(sizes), _N_PATTERNS, len(z)), np.float32), np.zeros(z.shape)
    for rows in parts:
        for at, (ratio, _) in enumerate(by_size(rows)):
            chances[at, :, rows] = _evidence(ratio)
    chances += np.log(odds).astype(np.float32)
    _weigh(chances.reshape(-1, len(z)), n_possible)
    for rows in parts:
        each = enumerate(by_size(rows))
        means[rows] = np.transpose(sum(mean * _presence(ratio, chances[at, :, rows]) for at, (ratio, mean) in each))
    return means


def _evidence(ratio: np.ndarray) -> list[np.ndarray]:
    """Give the log likelihood ratios of an edge in every group, in each with a chance of a half, and in one."""
    either = np.maximum(ratio, 0) + np.log(1 + np.exp(-np.abs(ratio).clip(max=_VAST)))
    peak = ratio.max(axis=0)
    in_one = peak + np.log(np.exp((ratio - peak).clip(min=-_VAST)).mean(axis=0))
    return [ratio.sum(axis=0), either.sum(axis=0) - len(ratio) * math.log(2), in_one]


def _presence(ratio: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Give the chance that each group has the edge, from the chances of those three patterns."""
    relative = np.exp((ratio - ratio.max(axis=0)).clip(min=-_VAST))
    in_some = chances[1] / (1 + np.exp(-ratio.clip(-_VAST, _VAST)))
    return chances[0] + in_some + relative * (chances[2] / relative.sum(axis=0))


def _weigh(evidence: np.ndarray, n_possible: int) -> None:
    """Fit how common each component is, by expectation-maximisation, and turn log likelihoods into chances in place."""
    peak = np.maximum(evidence.max(axis=0), 0)
    evidence -= peak
    likelihood, null = np.exp(evidence.clip(min=-50, out=evidence), out=evidence), np.exp(-peak)
    prior = np.full(len(evidence), 0.1 * evidence.shape[1] / len(evidence) / n_possible, np.float32)
    for _ in range(_STEPS):
        counts = prior * np.einsum("cp,p->c", likelihood, 1 / (null + np.einsum("c,cp->p", prior, likelihood)))
        prior = (counts + _PSEUDO_PAIRS) / max(n_possible - float(counts.sum()), n_possible / 2)
    likelihood *= prior[:, None]
    likelihood /= null + likelihood.sum(axis=0)
