"""A measure of depth that does not link genes.

A cell's total count shares noise with its most expressed genes, so removing it makes them negatively correlated with
all others; from some 10,000 cells on, that passes the tests. Weighting each gene by its precision spreads the effect
thinly, and leaves a bias of the simple form ``-sqrt(share_i * share_j)``, which the correlations get back.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..constants import LARGEST_DEPTH_SHARE
from .preprocessing import Preprocessing

#: Totals that were summed in single precision, or before a few counts were rounded, may be this much too small.
TOTAL_SLACK = 0.99
#: The target of a normalisation is sought with so many cells, up to this total in the shallowest of them.
_CELLS_FOR_TARGET, _LARGEST_TOTAL = 32, 50_000
#: Where it cannot be found, it is assumed, as a multiple of the largest sum of a cell. If the second of these suits the
#: cells better than the third, the genes at hand make the total noisy, and only the first keeps them unopposed.
_ASSUMED_TARGETS = (1.1, 2.0, 10.0)


class DepthWeights(NamedTuple):
    """By group and gene: the weight of one count in a cell's depth, and the gene's share of the whole.

    A last column stands for all genes that the matrix lacks.
    """

    per_count: np.ndarray
    shares: np.ndarray


def depth_weights(totals: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> DepthWeights:
    """Weight each gene by its mean over its variance, under a negative binomial with the gene's own dispersion.

    `totals` holds the counts by group and gene, and `squares` each gene's sum of count² / the cell's total count.
    """
    rates = totals / totals.sum(axis=1, keepdims=True)
    explained = (rates * totals).sum(axis=0)
    counting = np.einsum("k,kg->g", sizes - 1, rates)  # BLAS would leave threads spinning against the next pass.
    dispersion = np.maximum(squares - explained - counting, 0) / np.maximum(explained, 1e-300)
    per_count = 1 / (1 + totals / sizes[:, None] * dispersion)
    weighted = totals * per_count
    return DepthWeights(per_count, np.minimum(weighted / weighted.sum(axis=1, keepdims=True), LARGEST_DEPTH_SHARE))


def with_totals(preprocessing: Preprocessing, totals: np.ndarray, cells: np.ndarray) -> Preprocessing:
    """Take each cell's total over all genes as its depth, of which the matrix holds a part."""
    assert preprocessing.total_counts is not None
    depth = np.maximum(totals, preprocessing.total_counts)
    median = float(np.median(depth[cells])) or 1.0
    return replace(preprocessing, depth=depth, median_depth=median, absent_counts=depth - preprocessing.total_counts)


def exact_totals(unit: np.ndarray, sums: np.ndarray) -> np.ndarray | None:
    """Give the total counts of cells that were normalised to one target, and then lost some genes.

    A count is worth `unit`, and the values that are left add up to `sums`. Each total is the target over the unit, so
    the target is the least number that makes them all whole. Size factors and rounded values have none.
    """
    least, units = np.quantile(sums, 0.99), np.unique(unit)[::-1]
    # The largest units are the most exact, but the very largest may be cells whose least value is two counts.
    units = units[np.linspace(len(units) // 10, len(units) // 2, _CELLS_FOR_TARGET).astype(np.intp)]
    totals = np.arange(np.floor(TOTAL_SLACK * least / units[0]), _LARGEST_TOTAL)
    whole = np.cos(2 * np.pi * np.outer(totals, units[0] / units)).mean(axis=1) > 0.8
    if whole.any() and len(np.unique(units)) > _CELLS_FOR_TARGET / 2:
        return np.rint(totals[whole.argmax()] * units[0] / unit)
    return None


def assumed_totals(unit: np.ndarray, sums: np.ndarray, breadth: np.ndarray) -> np.ndarray:
    """Give totals in proportion to the size factors. `breadth` is a rough depth that no gene dominates."""
    safe, near, far = np.quantile(sums, 0.99) * np.array(_ASSUMED_TARGETS)
    fits = [log_agreement(np.maximum(target - sums, 0.01 * target) / unit, breadth) for target in (near, far)]
    return (safe if fits[0] > fits[1] else far) / unit  # Their fractions show that they are assumed.


def log_agreement(left: np.ndarray, right: np.ndarray) -> float:
    """Correlate logarithms; zero if either is constant."""
    logs = np.log([left, right])
    return float(np.corrcoef(logs)[0, 1]) if np.ptp(logs, axis=1).all() else 0.0
