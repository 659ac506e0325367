"""Empirical Bayes estimates of each pair's correlations, with a prior over sizes and patterns of sharing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..condensed import spans

#: Sizes run from this many pooled standard errors up to one, in steps of this ratio; groups vary about them by a share.
_SMALLEST_Z, _RATIO, _SPREAD = 2.5, 1.6, 0.25
_N_PATTERNS = 3
_STEPS, _PSEUDO_PAIRS = 30, 0.25
_ENTRIES_AT_ONCE = 1 << 14


def posterior_scores(
    z: np.ndarray, dof: np.ndarray, odds: np.ndarray, n_possible: int, hints: np.ndarray | None = None
) -> np.ndarray:
    """Give the expected true value of (pairs, groups) z scores.

    `odds` makes some pairs likelier beforehand, and `hints` adds to the log odds of each of their groups. The other
    pairs of the `n_possible` are taken to be no edges.
    """
    if not z.any():
        return np.zeros(z.shape)
    smallest = min(_SMALLEST_Z / np.sqrt(dof.sum(axis=1).max()), 1)
    sizes = smallest * _RATIO ** np.arange(1 + int(-np.log(smallest) / np.log(_RATIO)))
    favour = np.broadcast_to(0.0, z.shape) if hints is None else hints
    parts = list(spans(len(z), max(1, _ENTRIES_AT_ONCE // z.shape[1])))

    def components(rows: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        scores, cells, hinted = (np.ascontiguousarray(each[rows].T, np.float32) for each in (z, dof, favour))
        signed = (sign * size for size in sizes.tolist() for sign in (1, -1))
        return (each for size in signed for each in _given_size(scores, cells, hinted, size))

    chances, means = np.empty((2 * len(sizes) * _N_PATTERNS, len(z)), np.float32), np.zeros(z.shape)
    for rows in parts:
        for at, (evidence, _) in enumerate(components(rows)):
            chances[at, rows] = evidence + np.log(odds[rows])
    _weigh(chances, n_possible)
    for rows in parts:
        means[rows] = np.transpose(sum(chances[at, rows] * mean for at, (_, mean) in enumerate(components(rows))))
    return means


def _given_size(
    z: np.ndarray, dof: np.ndarray, hints: np.ndarray, size: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the log likelihood over that of no edge, and the (groups, pairs) expected scores, for three patterns.

    The edge is in every group, in each with a chance of a half, or in one.
    """
    centre = size * np.sqrt(dof)
    variance = 1 + np.square(_SPREAD * centre)
    ratio = (z * z - np.square(z - centre) / variance - np.log(variance)) / 2 + hints
    mean = z + (centre - z) / variance
    yield ratio.sum(axis=0), mean
    either = np.maximum(ratio, 0) + np.log1p(np.exp(-np.abs(ratio)))
    yield either.sum(axis=0) - len(z) * np.log(2), mean * special.expit(ratio)
    relative = np.exp(ratio - ratio.max(axis=0))
    yield ratio.max(axis=0) + np.log(relative.mean(axis=0)), mean * relative / relative.sum(axis=0)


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
