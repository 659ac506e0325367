"""A measure of depth that does not link genes.

A cell's total count shares noise with its most expressed genes, so removing it makes them negatively correlated with
all others; from some 10,000 cells on, that passes the tests. Weighting each gene by its precision spreads the effect
thinly, and leaves a bias of the simple form ``-sqrt(share_i * share_j)``, which the core adds back.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from ..._utils.annotations import column
from ...core.checks import Check
from ...core.constants import LARGEST_DEPTH_SHARE
from ..covariates import complete_column, is_number
from .recipe import Recipe

#: Totals that were summed in single precision, or before a few counts were rounded, may be this much too small.
_SLACK = 0.99
#: A matrix with this many genes gives a good depth even if some are missing.
ENOUGH_GENES = 8000
_PLAINLY_LARGER = 1.2
_TOTALS = re.compile(r"(?i)count|umi|total|lib|depth|sum")
#: Larger numbers that follow depth, but count something else than the molecules of genes.
_OTHER_TOTALS = re.compile(r"(?i)read|frag|atac|peak|adt|hto|prot|antibod|spliced|pre.?corr|sct|gene(s|_count)|feature")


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


def read_depth(adata: AnnData, name: str, cells: np.ndarray) -> np.ndarray:
    """Read the column that `depth` names."""
    values = complete_column(adata, name, cells)
    if not is_number(values) or values.iloc[cells].min() < 0:
        raise ValueError(f"depth={name!r} must hold each cell's total count, but has text or negative numbers.")
    return values.to_numpy(np.float64, na_value=0)


def with_depth(recipe: Recipe, given: np.ndarray, name: str, cells: np.ndarray) -> Recipe:
    """Put the user's totals, or size factors, in place of the depth that the matrix shows."""
    recipe, seen = replace(recipe, depth=given, depth_name=f"depth from obs[{name!r}]"), recipe.total_counts
    if seen is None:
        return recipe
    recipe = replace(recipe, median_depth=float(np.median(given[cells])) or 1.0)
    if np.mean(given[cells] >= _SLACK * seen[cells]) > 0.99:
        return replace(
            recipe, depth=np.maximum(given, seen), depth_is_total=True, absent_counts=np.maximum(given - seen, 0)
        )
    counted = cells[(given[cells] > 0) & (seen[cells] > 0)]
    spreads = [np.log(each[counted]).std() if len(counted) else np.nan for each in (given, seen)]
    if not (spreads[0] >= spreads[1] / 3 and _agreement(given[counted], seen[counted]) > 0.3):
        raise ValueError(
            f"depth={name!r} is smaller than the counts in the matrix, and not in proportion to them. "
            "Name the column with each cell's total count over all genes, without logarithms."
        )
    return replace(recipe, depth_is_total=False)


def check_depth(adata: AnnData, recipe: Recipe, cells: np.ndarray) -> Check:
    """Look in ``obs`` for totals that are plainly larger than those of the matrix."""
    assert recipe.total_counts is not None
    seen, agreement, shares = recipe.total_counts[cells], {}, {}
    for name in adata.obs.columns:
        numeric = getattr(adata.obs[name].dtype, "kind", "O") in "iuf"
        if not numeric or not isinstance(name, str) or _OTHER_TOTALS.search(name):
            continue
        totals = column(adata.obs, name, "obs").iloc[cells].to_numpy(np.float64, na_value=0)
        if np.isfinite(totals).all() and (totals >= _SLACK * seen).all() and np.median(totals / seen) > _PLAINLY_LARGER:
            closeness = _agreement(totals, seen)
            if closeness > (0.5 if _TOTALS.search(name) else 0.8):
                agreement[name], shares[name] = closeness, float(np.median(seen / totals))
    if not agreement:
        return Check("depth", "", True, 1.0)
    name = max(agreement, key=agreement.__getitem__)
    advice = (
        f"The matrix holds only {shares[name]:.0%} of the counts in obs[{name!r}], so it seems to lack genes, and a "
        f"depth from those that are left can create edges. Pass depth={name!r}."
    )
    return Check("depth", "", False, shares[name], advice)


def _agreement(left: np.ndarray, right: np.ndarray) -> float:
    """Correlate logarithms; zero if either is constant."""
    logs = np.log([left, right])
    return float(np.corrcoef(logs)[0, 1]) if np.ptp(logs, axis=1).all() else 0.0
