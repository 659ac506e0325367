"""Compare each gene's variance between groups. An edge adds to it, so an excess in one group speaks for one there."""

from __future__ import annotations

import numpy as np

from ..groups import Groups

_STEPS = 10
#: A gene this many standard deviations from its level in the other groups really differs, and is left alone.
_OUTLYING = 4.0
#: Variances that spread less than this share of their sampling noise were set by scaling.
_LEAST_SPREAD = 0.5


def excess_variance(added: np.ndarray, groups: Groups) -> np.ndarray:
    """Give the (genes, groups) log of how much more each gene varies than its links and the other groups suggest.

    `added` is the relative variance that the links add. As in limma, the excess is cut to the share that sampling
    accounts for, so it is near zero where groups really differ. The units of a gene or a group do not matter.
    """
    deviation = np.transpose([summary.deviation for summary in groups.summaries])
    genes, noise, excess = deviation.min(axis=1) > 0, 2 / groups.dof, np.zeros(deviation.shape)
    if len(noise) < 2 or genes.sum() < 2 or not all(summary.has_units for summary in groups.summaries):
        return excess
    logs = 2 * np.log(deviation[genes])
    if _misfit(_covariance(logs), 1 / noise) < _LEAST_SPREAD * (len(noise) - 1):
        return excess

    logs -= np.log1p(added[genes])
    logs -= logs.mean(axis=0)
    covariance, weights, real = _covariance(logs), 1 / noise, 0.0
    for _ in range(_STEPS):  # The variance of true differences, by the method of moments.
        surplus = _misfit(covariance, weights) - (len(noise) - 1)
        real = max(0.0, real + surplus / (weights.sum() - weights @ weights / weights.sum()))
        weights = 1 / (noise + real)
    logs -= np.average(logs, axis=1, weights=weights, keepdims=True)
    excess[genes] = noise * weights * logs / (1 + (np.square(logs / _OUTLYING) * weights) ** 2)
    return excess


def _covariance(values: np.ndarray) -> np.ndarray:
    return np.cov(values, rowvar=False, bias=True)


def _misfit(covariance: np.ndarray, weights: np.ndarray) -> float:
    """Give a gene's mean χ², which is one less than the number of groups if the weights are the inverse variances."""
    return float(weights @ covariance.diagonal() - weights @ covariance @ weights / weights.sum())
