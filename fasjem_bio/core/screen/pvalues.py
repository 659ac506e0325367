"""P-values, their tails and their correction for multiple testing."""

from __future__ import annotations

import numpy as np
from scipy import special


def two_sided(z: np.ndarray) -> np.ndarray:
    """Give the p-value of a standard normal statistic."""
    return 2 * special.ndtr(-np.abs(z))


def as_correlation(z: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Give the correlation that has this normal score."""
    return np.sign(z) * np.sqrt(-np.expm1(-z * z / np.maximum(dof, 1)))


def benjamini_hochberg(pvalues: np.ndarray, n_tests: int | None = None) -> np.ndarray:
    """Give q-values, keeping NaN as it is. Tests beyond those given count as having a p-value of one."""
    tested = ~np.isnan(pvalues)
    qvalues, count = np.where(tested, 1.0, np.nan), int(tested.sum())
    n_tests = max(n_tests or 0, count)
    hopeful = np.flatnonzero(pvalues < count / max(n_tests, 1))  # At any rank, the others would come to one or more.
    order = hopeful[np.argsort(pvalues.flat[hopeful])]
    scaled = pvalues.flat[order] * n_tests / np.arange(1, len(order) + 1)
    qvalues.flat[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    return qvalues


def weighted_qvalues(pvalues: np.ndarray, weights: np.ndarray, n_tests: int) -> np.ndarray:
    """Give q-values with weights whose mean over all `n_tests` is one. No q-value is under its p-value."""
    return np.maximum(benjamini_hochberg(pvalues / weights, n_tests), pvalues)


def cauchy_combination(*pvalues: np.ndarray) -> np.ndarray:
    """Combine dependent p-values; small results are valid under any dependence between normal statistics."""
    statistic = sum(1 / np.tan(np.pi * np.clip(each, 1e-300, 0.99)) for each in pvalues) / len(pvalues)
    return np.arctan2(1.0, statistic) / np.pi


def surer_of(z: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Let another score bear the first one out, and pay for the second chance."""
    tail = special.log_ndtr(-np.maximum(np.abs(z), np.nan_to_num(other * np.sign(z)))) + np.log(2)
    return np.copysign(special.ndtri_exp(np.minimum(tail, -np.log(2))), z)


def tame_tail(z: np.ndarray, skewness: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """Shrink a statistic with a heavy-tailed null to the normal value that is as rare.

    The tail is taken to be that of a gamma variable (Wilson and Hilferty's cube root) with the given skewness, or with
    the given excess kurtosis where skewness does not account for it.
    """
    size, shape = np.abs(z), np.sqrt(np.square(np.maximum(np.sign(z) * skewness, 0)) + np.maximum(kurtosis, 0) / 1.5)
    root = np.cbrt(1 + shape * size / 2)
    # The first term is 6 (root − 1) / shape, in a form that loses no digits when the shape is near zero.
    normal = 3 * size / (root * (root + 1) + 1) + shape / 6
    return np.copysign(np.minimum(size, normal), z)
