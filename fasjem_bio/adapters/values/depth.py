"""A measure of depth that does not link genes.

A cell's total count shares noise with its most expressed genes, so removing it makes them negatively correlated with
all others; from some 10,000 cells on, that passes the tests. Weighting each gene by its precision spreads the effect
thinly, and leaves a bias of the simple form ``-sqrt(share_i * share_j)``, which the core adds back.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from ..._utils.annotations import column
from ...core.checks import Check
from ...core.constants import LARGEST_DEPTH_SHARE
from ..covariates import complete_column, is_number
from ..matrix import Chunks
from ..vocabulary import OTHER_TOTAL_COLUMN, TOTAL_COLUMN, labelled_columns
from .recipe import Recipe

#: Totals that were summed in single precision, or before a few counts were rounded, may be this much too small.
_SLACK = 0.99
#: A matrix with this many genes gives a good depth even if some are missing.
ENOUGH_GENES = 8000
_PLAINLY_LARGER = 1.2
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
    if np.mean(given[cells] >= _SLACK * seen[cells]) > 0.99:
        return with_totals(recipe, given, cells)
    counted = cells[(given[cells] > 0) & (seen[cells] > 0)]
    spreads = [np.log(each[counted]).std() if len(counted) else np.nan for each in (given, seen)]
    if not (spreads[0] >= spreads[1] / 3 and _agreement(given[counted], seen[counted]) > 0.3):
        raise ValueError(
            f"depth={name!r} is smaller than the counts in the matrix, and not in proportion to them. "
            "Name the column with each cell's total count over all genes, without logarithms."
        )
    return replace(recipe, median_depth=float(np.median(given[cells])) or 1.0, depth_is_total=False, absent_counts=None)


def with_totals(recipe: Recipe, totals: np.ndarray, cells: np.ndarray) -> Recipe:
    """Take each cell's total over all genes as its depth, of which the matrix holds a part."""
    assert recipe.total_counts is not None
    depth = np.maximum(totals, recipe.total_counts)
    median = float(np.median(depth[cells])) or 1.0
    return replace(recipe, depth=depth, median_depth=median, absent_counts=depth - recipe.total_counts)


def exact_totals(unit: np.ndarray, sums: np.ndarray) -> np.ndarray | None:
    """Give the total counts of cells that were normalised to one target, and then lost some genes.

    A count is worth `unit`, and the values that are left add up to `sums`. Each total is the target over the unit, so
    the target is the least number that makes them all whole. Size factors and rounded values have none.
    """
    least, units = np.quantile(sums, 0.99), np.unique(unit)[::-1]
    # The largest units are the most exact, but the very largest may be cells whose least value is two counts.
    units = units[np.linspace(len(units) // 10, len(units) // 2, _CELLS_FOR_TARGET).astype(np.intp)]
    totals = np.arange(np.floor(_SLACK * least / units[0]), _LARGEST_TOTAL)
    whole = np.cos(2 * np.pi * np.outer(totals, units[0] / units)).mean(axis=1) > 0.8
    if whole.any() and len(np.unique(units)) > _CELLS_FOR_TARGET / 2:
        return np.rint(totals[whole.argmax()] * units[0] / unit)
    return None


def assumed_totals(unit: np.ndarray, sums: np.ndarray, breadth: np.ndarray) -> np.ndarray:
    """Give totals in proportion to the size factors. `breadth` is a rough depth that no gene dominates."""
    safe, near, far = np.quantile(sums, 0.99) * np.array(_ASSUMED_TARGETS)
    fits = [_agreement(np.maximum(target - sums, 0.01 * target) / unit, breadth) for target in (near, far)]
    return (safe if fits[0] > fits[1] else far) / unit  # Their fractions show that they are assumed.


def totals_in_obs(adata: AnnData, chunks: Chunks, recipe: Recipe, cells: np.ndarray) -> tuple[str, np.ndarray] | None:
    """Find a column of totals that are plainly larger than those of a matrix which may lack genes."""
    # Beside other kinds of features, larger totals are simply those of all features.
    if not recipe.depth_is_total or chunks.shape[1] >= ENOUGH_GENES or chunks.lacks_features:
        return None
    if recipe.absent_counts is not None and not (recipe.absent_counts % 1).any():
        return None  # The values themselves gave the exact totals.
    assert recipe.total_counts is not None
    cells, agreement, found = cells[recipe.total_counts[cells] > 0], {}, {}
    seen = recipe.total_counts
    for name, _ in labelled_columns(adata):
        if getattr(adata.obs[name].dtype, "kind", "O") not in "iuf" or OTHER_TOTAL_COLUMN.search(name):
            continue
        totals = column(adata.obs, name, "obs").to_numpy(np.float64, na_value=np.nan)
        fitting = np.isfinite(totals) & (totals >= _SLACK * seen)
        if not len(known := cells[fitting[cells]]) > 0.95 * len(cells):
            continue
        ratio, closeness = np.median(totals[known] / seen[known]), _agreement(totals[known], seen[known])
        if ratio > _PLAINLY_LARGER and closeness > (0.5 if TOTAL_COLUMN.search(name) else 0.8):
            agreement[name], found[name] = closeness, np.where(fitting, totals, ratio * seen)
    return (name := max(agreement, key=agreement.__getitem__), found[name]) if agreement else None


def check_depth(adata: AnnData, chunks: Chunks, recipe: Recipe, cells: np.ndarray) -> Check:
    """Fail if ``obs`` has totals that were not used."""
    if (found := totals_in_obs(adata, chunks, recipe, cells)) is None:
        return Check("depth", "", True, 1.0)
    assert recipe.total_counts is not None
    name, share = found[0], float(np.median(recipe.total_counts[cells] / found[1][cells]))
    advice = (
        f"The matrix holds only {share:.0%} of the counts in obs[{name!r}], so it seems to lack genes, and a "
        "depth from those that are left can create edges. Leave depth unset to use that column."
    )
    return Check("depth", "", False, share, advice)


def _agreement(left: np.ndarray, right: np.ndarray) -> float:
    """Correlate logarithms; zero if either is constant."""
    logs = np.log([left, right])
    return float(np.corrcoef(logs)[0, 1]) if np.ptp(logs, axis=1).all() else 0.0
