"""What the noise of counting does to a correlation: it shrinks it, and it sets a bound that only shared reads pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..groups import Groups
from ..moments import GroupSummary

#: The dispersion of a usual gene, which only weights the groups, and the least that any gene is taken to have.
_USUAL_DISPERSION, _LEAST_DISPERSION = 0.3, 1e-3
#: The share by which the logarithm of a correction for depth may be wrong.
_SLACK = 0.15
_SHARED_READS_Z = 3
#: Where the median gene has this much more than all of its variance from counting, the counts were not measured.
_TOO_EVEN = 1.1


def dispersions(summaries: Sequence[GroupSummary]) -> np.ndarray | None:
    """Give each gene's variance beyond counting, over its squared mean, taking it to be alike in all groups."""
    total = weight = np.zeros(len(summaries[0].active))
    for each in summaries:
        if each.mean_count is None or each.counting_noise is None:
            return None
        precision = each.active * each.dof * each.mean_count / (1 + _USUAL_DISPERSION * each.mean_count) ** 2
        total, weight = total + precision * (1 / each.counting_noise - 1), weight + precision * each.mean_count
    return np.maximum(total / np.maximum(weight, 1e-300), _LEAST_DISPERSION)


def abundance(summary: GroupSummary) -> np.ndarray:
    """Give what ranks the genes by expression: the mean count or, without counts, how little they are skewed."""
    return summary.active * (1 / (1 + summary.skewness**2) if summary.mean_count is None else summary.mean_count)


def attenuation(dispersion: np.ndarray, mean_count: np.ndarray) -> np.ndarray:
    """Give the factor by which counting shrinks a gene's correlations: the root of its reliability."""
    signal = np.maximum(dispersion * mean_count, 1e-12)
    return np.sqrt(signal / (1 + signal))


def corrected_for_depth(
    plain: np.ndarray, first: np.ndarray, second: np.ndarray, groups: Groups
) -> tuple[np.ndarray, np.ndarray] | None:
    """Give (pairs, groups) plain correlations as they would be at the best group's depth, and their standard errors."""
    if (dispersion := dispersions(groups.summaries)) is None:
        return None
    shrinking, variance = np.empty((2, *plain.shape))
    for k, each in enumerate(groups.summaries):
        assert each.mean_count is not None
        factor, root = attenuation(dispersion, each.mean_count), np.sqrt(each.excess_kurtosis.clip(min=0))
        shrinking[:, k] = factor[first] * factor[second]
        heavy_tails = 1 + np.abs(plain[:, k]) * root[first] * root[second]
        variance[:, k] = heavy_tails * (1 - plain[:, k] ** 2) ** 2 * each.inflation / max(each.dof - 1, 1)
    shrinking /= shrinking.max(axis=1, keepdims=True)
    variance += np.square(_SLACK * plain * np.log(shrinking)) + 1e-12
    return (plain / shrinking).astype(np.float32), (np.sqrt(variance) / shrinking).astype(np.float32)


def share_reads(plain: np.ndarray, first: np.ndarray, second: np.ndarray, groups: Groups) -> np.ndarray:
    """Mark the pairs that covary more than separate molecules can, in all groups together.

    With b a gene's share of variance beyond counting, such a correlation is at most (t·b₁ + b₂/t) / 2, for any t.
    """
    sums = np.zeros((5, len(first)))
    for k, each in enumerate(groups.summaries):
        if each.counting_noise is None or not each.active.any():
            continue
        if np.median(each.counting_noise[each.active]) > _TOO_EVEN:
            continue
        beyond, root = 1 - each.counting_noise, np.sqrt(each.excess_kurtosis.clip(min=0))
        heavy_tails = 1 + np.abs(plain[:, k]) * root[first] * root[second]
        terms = [np.ones(len(first)), plain[:, k], beyond[first], beyond[second], heavy_tails]
        sums += each.dof * (each.testable[first] & each.testable[second]) * np.array(terms)
    dof = np.maximum(sums[0], 1)
    correlation, beyond_first, beyond_second, heavy_tails = sums[1:] / dof
    t = np.geomspace(1 / 8, 8, 13)[:, None]
    excess = correlation - (t * beyond_first.clip(min=0) + beyond_second.clip(min=0) / t) / 2
    return (excess * np.sqrt(dof / (heavy_tails + (t**2 + t**-2) / 2)) > _SHARED_READS_Z).any(axis=0)
