"""Ask whether a covariance changed only because its two genes vary more or less.

A covariance is a correlation times two spreads. With one correlation in all samples, it follows their product.
"""

from __future__ import annotations

import numpy as np

from ..constants import COUPLED_SHARE, REFERENCE_FDR


def beyond_spreads(
    covariance: np.ndarray, spreads: np.ndarray, usual: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give how far each sample's correlation is from the common one, as a covariance at a typical spread.

    Arrays are (rows, samples). `spreads` is the product of the two genes' spreads, and `usual` the same with less
    noise, such as its mean in the sample's condition. Also gives the factor by which the covariance's error grows.
    """
    weights = np.where(np.isfinite(covariance + spreads + weights) & (usual > 0), weights, 0)
    usual = np.where(usual > 0, usual, np.nan)

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.nansum(weights * values, axis=1, keepdims=True)

    correlation = total(covariance) / np.where(total(spreads) > 0, total(spreads), np.inf)
    factor = total(1.0) / np.where(total(1.0) > 0, total(1 / usual), np.nan) / usual
    return (covariance - correlation * spreads) * factor, factor


def is_coupling(effect: np.ndarray, unexplained: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
    """Mark the effects with which the correlation moves: surely, or by enough to account for most of them."""
    part = np.sign(effect) * unexplained
    return (part > COUPLED_SHARE * np.abs(effect)) | ((part > 0) & (pvalue <= REFERENCE_FDR))
