"""Give more of the error rate to a change that the other groups show too.

A sample's few cells are spread over several groups, each of which may show a change too faintly. But the groups have
the same donors, and so some of the same noise. Only what they show beyond that counts, as in an analysis of covariance
with the group's own values as the covariate. That part is independent of the group's own test, which thus stays valid.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._utils.slices import spans
from ..constants import MOST_SUPPORT, SUPPORTED_SHARE, SUPPORTING_Z
from .design import Design
from .linear import fit_linear
from .replicates import Effects

_ENTRIES_AT_ONCE = 1 << 20


def support(effects: Effects, values: np.ndarray, n_cells: np.ndarray, design: Design) -> np.ndarray:
    """Score how far the other groups bear out each of the (rows, groups, effects), from (rows, groups, samples)."""
    z = np.nan_to_num(-special.ndtri(effects.pvalue.clip(min=1e-300) / 2) * np.sign(effects.effect))
    scores = np.zeros(z.shape)
    for rows in spans(len(z), max(1, _ENTRIES_AT_ONCE // n_cells.size)):
        own, tested = np.zeros(values[rows].shape), np.isfinite(effects.pvalue[rows]).any(axis=2)
        dof = np.ones((*tested.shape, 1))
        for k in np.flatnonzero(tested.any(axis=0)):
            weights = np.isfinite(values[rows, k]) * n_cells[k] * tested[:, k, None] * 1.0
            fit = fit_linear(np.nan_to_num(values[rows, k]), weights, weights * 0, design)
            own[:, k], dof[:, k] = fit.residuals, fit.dof.clip(min=1)
        own /= np.maximum(np.linalg.norm(own, axis=2, keepdims=True), 1e-30)
        others = own.sum(axis=1, keepdims=True) - own
        spread = np.maximum(np.linalg.norm(others, axis=2, keepdims=True), 1)
        shared = ((own * others).sum(axis=2, keepdims=True) / spread).clip(0, 0.95)
        ours, theirs = z[rows], (z[rows].sum(axis=1, keepdims=True) - z[rows]) / spread
        error = np.sqrt((1 - shared**2) * (1 + ours**2 / dof))
        scores[rows] = np.sign(ours) * (theirs - shared * ours) / error
    return scores


def with_support(weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Share out a part of the weights anew, by the likelihood ratio of each score."""
    favoured = weights * np.exp(np.minimum(SUPPORTING_Z * (scores - SUPPORTING_Z / 2), np.log(MOST_SUPPORT)))
    return (1 - SUPPORTED_SHARE) * weights + SUPPORTED_SHARE * favoured * weights.sum() / max(favoured.sum(), 1e-300)
