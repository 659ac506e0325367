"""A measure of depth that does not link genes.

A cell's total count shares noise with its most expressed genes, so removing it makes them negatively correlated with
all others; from some 10,000 cells on, that passes the tests. Weighting each gene by its precision spreads the effect
thinly, and leaves a bias of the simple form ``-sqrt(share_i * share_j)``, which the core adds back.
"""

from __future__ import annotations

import numpy as np

#: The negative binomial θ of a typical gene within a cell type: past this mean count, a gene says little more of depth.
_TYPICAL_DISPERSION = 4.0
#: With a handful of genes the correction would be larger than what it corrects.
_LARGEST_SHARE = 0.2


def count_weights(mean_counts: np.ndarray) -> np.ndarray:
    """Give the weight of one count of each gene in each group's depth."""
    return 1 / (1 + mean_counts / _TYPICAL_DISPERSION)


def depth_shares(mean_counts: np.ndarray) -> np.ndarray:
    """Give each gene's share of each group's depth."""
    weighted = mean_counts * count_weights(mean_counts)
    return np.minimum(weighted / weighted.sum(axis=1, keepdims=True), _LARGEST_SHARE)
