"""Tests of whether a pair's partial correlation differs between groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .pvalues import benjamini_hochberg, two_sided
from .significance import Tests

_SCREEN_FDR = 0.05


class Contrast(NamedTuple):
    """The partial correlation on each side, and the test of their difference. NaN marks what could not be tested."""

    left: np.ndarray
    right: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    #: The test of the right side against zero.
    right_pvalue: np.ndarray


def contrast(tests: Tests, left: int, right: Sequence[int], n_possible: int) -> Contrast:
    """Compare one group with the precision-weighted mean of others."""
    left_mean, left_precision = _pool(tests, [left])
    right_mean, right_precision = _pool(tests, right)
    pvalue = two_sided((left_mean - right_mean) / np.sqrt(1 / left_precision + 1 / right_precision))
    qvalue = _screened_qvalues(pvalue, *_pool(tests, [left, *right]), n_possible)
    return Contrast(
        np.tanh(left_mean), np.tanh(right_mean), pvalue, qvalue, two_sided(right_mean * np.sqrt(right_precision))
    )


def heterogeneity(tests: Tests, n_possible: int) -> tuple[np.ndarray, np.ndarray]:
    """Give p- and q-values of Cochran's test that all groups have the same partial correlation."""
    mean, precision = _pool(tests, range(tests.partial.shape[1]))
    statistic = np.nansum(np.square((np.arctanh(tests.partial) - mean[:, None]) / tests.stderr), axis=1)
    dof = np.isfinite(tests.partial).sum(axis=1) - 1
    pvalue = np.where(dof > 0, special.chdtrc(np.maximum(dof, 1), statistic), np.nan)
    return pvalue, _screened_qvalues(pvalue, mean, precision, n_possible)


def _pool(tests: Tests, groups: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean on Fisher's scale and its precision."""
    columns = list(groups)
    weights = 1 / np.square(tests.stderr[:, columns], dtype=np.float64)
    precision = np.nansum(weights, axis=1)
    precision[precision == 0] = np.nan
    return np.nansum(weights * np.arctanh(tests.partial[:, columns]), axis=1) / precision, precision


def _screened_qvalues(pvalue: np.ndarray, mean: np.ndarray, precision: np.ndarray, n_possible: int) -> np.ndarray:
    """Correct for the way the pairs were found.

    Noise in one group can bring a pair into the network and then look like a difference. The pooled mean is independent
    of the differences, so pairs that it singles out share half of the error budget. All possible pairs share the other.
    """
    pooled_passes = benjamini_hochberg(two_sided(mean * np.sqrt(precision)), n_possible) <= _SCREEN_FDR
    share = 0.5 / n_possible + 0.5 * pooled_passes / max(pooled_passes.sum(), 1)
    return np.maximum(benjamini_hochberg(pvalue / (share * n_possible), n_possible), pvalue)
