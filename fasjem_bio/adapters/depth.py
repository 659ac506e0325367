"""A measure of depth that does not link genes.

A cell's total count shares noise with its most expressed genes, so removing it makes them negatively correlated with
all others; from some 10,000 cells on, that passes the tests. Weighting each gene by its precision spreads the effect
thinly, and leaves a bias of the simple form ``-sqrt(share_i * share_j)``, which the core adds back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: With a handful of genes the correction would be larger than what it corrects.
_LARGEST_SHARE = 0.2


class DepthWeights(NamedTuple):
    """By group and gene: the weight of one count in a cell's depth, and the gene's share of the whole."""

    per_count: np.ndarray
    shares: np.ndarray


def depth_weights(totals: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> DepthWeights:
    """Weight each gene by its mean over its variance, under a negative binomial with the gene's own dispersion.

    `totals` holds the counts by group and gene, and `squares` each gene's sum of count² / the cell's total count.
    """
    rates = totals / totals.sum(axis=1, keepdims=True)
    explained = (rates * totals).sum(axis=0)
    dispersion = np.maximum(squares - explained - (sizes - 1) @ rates, 0) / np.maximum(explained, 1e-300)
    per_count = 1 / (1 + totals / sizes[:, None] * dispersion)
    weighted = totals * per_count
    return DepthWeights(per_count, np.minimum(weighted / weighted.sum(axis=1, keepdims=True), _LARGEST_SHARE))
