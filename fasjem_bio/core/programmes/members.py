"""Decide which genes join a module, and which modules are one."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..constants import SECOND_CORE_MODULE, SECOND_MODULE
from ..screen.pvalues import benjamini_hochberg


def choose_members(core: np.ndarray, correlation: np.ndarray, z: np.ndarray, fdr: float) -> tuple[np.ndarray, ...]:
    """Mark the members, and give the p- and q-values, all as (genes, modules)."""
    pvalue, qvalue = special.ndtr(-z), np.empty_like(z)
    # Genes that were chosen for their links are bound to pass, and must not make room for false ones among the rest.
    family = core.any(axis=1, keepdims=True).astype(np.int8) + core
    for each in range(3):
        qvalue[family == each] = benjamini_hochberg(pvalue[family == each])
    best = np.where(core | (qvalue <= fdr), np.nan_to_num(correlation), 0).max(axis=1, keepdims=True, initial=0)
    least = np.maximum(SECOND_MODULE * best, SECOND_CORE_MODULE * core.any(axis=1, keepdims=True))
    return core | ((qvalue <= fdr) & (correlation >= least)), pvalue, qvalue


def cluster_modules(means: np.ndarray, min_correlation: float) -> np.ndarray:
    """Give each module the number of its programme, from the mean correlations between the modules' genes."""
    from scipy.cluster import hierarchy

    scale = np.sqrt(np.where(means.diagonal() > 0, means.diagonal(), np.inf))
    distance = (1 - means / scale / scale[:, None]).clip(min=0)[np.triu_indices(len(means), 1)]
    # Complete linkage, so that an incoherent set, whose ratios are noise, cannot chain two programmes.
    return hierarchy.fcluster(hierarchy.linkage(distance, "complete"), 1 - min_correlation, "distance")
