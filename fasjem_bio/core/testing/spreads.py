"""Ask whether a covariance changed only because its two genes vary more or less.

A covariance is a correlation times two spreads. With one correlation in all samples, it follows their product.
"""

from __future__ import annotations

import numpy as np

from ..constants import COUPLED_SHARES, REFERENCE_FDR


def beyond_spreads(covariance: np.ndarray, spreads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give what is left of (rows, samples) covariances once the product of the spreads has had its say."""
    weights = np.where(np.isfinite(covariance + spreads + weights), weights, 0)
    totals = [np.nansum(weights * each, axis=1, keepdims=True) for each in (covariance, spreads)]
    return covariance - spreads * totals[0] / np.where(totals[1] > 0, totals[1], np.inf)


def is_coupling(effect: np.ndarray, unexplained: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
    """Mark the effects of which the spreads leave most, or a part that is sure, in the same direction."""
    part, whole = np.sign(effect) * unexplained, np.abs(effect)
    return (part > COUPLED_SHARES[1] * whole) | ((part > COUPLED_SHARES[0] * whole) & (pvalue <= REFERENCE_FDR))
