"""Compare each gene's variance between groups. An edge adds to it, so an excess in one group speaks for one there."""

from __future__ import annotations

import numpy as np

from ..groups import Groups

_STEPS = 10
#: A gene this many standard deviations from its level in the other groups really differs, and is left alone.
_OUTLYING = 4.0
#: Variances that spread less than this share of their sampling noise were set by scaling.
_LEAST_SPREAD = 0.5


def variances_were_measured(groups: Groups) -> bool:
    """Whether there is anything to compare: several groups, whose values were not each brought to unit variance."""
    genes, logs = _log_variances(groups)
    if len(groups.summaries) < 2 or genes.sum() < 2:
        return False
    return _misfit(logs, groups.dof / 2) > _LEAST_SPREAD * (len(groups.summaries) - 1)


def excess_variance(links: np.ndarray, first: np.ndarray, second: np.ndarray, groups: Groups) -> np.ndarray:
    """Give the (genes, groups) log of how much more each gene varies than its links and the other groups suggest.

    `links` are the (pairs, groups) correlations of likely edges. As in limma, the excess is cut to the share that
    sampling accounts for, so it is near zero where groups really differ. The units of a gene or a group do not matter.
    """
    (genes, logs), noise = _log_variances(groups), 2 / groups.dof
    explained = [np.bincount(np.append(first, second), np.tile(each**2, 2), len(genes)) for each in links.T]
    logs -= np.log1p(np.transpose(explained)[genes])
    weights, real = 1 / noise, 0.0  # The variance of true differences, by the method of moments.
    for _ in range(_STEPS):
        surplus = _misfit(logs, weights) - (len(noise) - 1)
        real = max(0.0, real + surplus / (weights.sum() - weights @ weights / weights.sum()))
        weights = 1 / (noise + real)
    excess, departures = np.zeros((len(genes), len(noise))), _departures(logs, weights)
    excess[genes] = noise * weights * departures / (1 + (np.square(departures / _OUTLYING) * weights) ** 2)
    return excess


def _log_variances(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Mark the genes that vary in every group, and give theirs."""
    deviation = np.transpose([summary.deviation for summary in groups.summaries])
    genes = deviation.min(axis=1) > 0
    return genes, 2 * np.log(deviation[genes])


def _departures(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Remove the level of each group, and then that of each gene."""
    values = values - values.mean(axis=0)
    return values - np.average(values, axis=1, weights=weights, keepdims=True)


def _misfit(values: np.ndarray, weights: np.ndarray) -> float:
    """Give a gene's mean χ², which is one less than the number of groups if the weights are the inverse variances."""
    return float(np.square(_departures(values, weights)).mean(axis=0) @ weights)
