"""Find each cell's total count in ``obs``, for a matrix that lacks some genes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from anndata import AnnData

from ..._utils.annotations import column
from ..._utils.messages import warn
from ...core.checks import Check
from ...core.values.depth import TOTAL_SLACK, log_agreement, with_totals
from ...core.values.preprocessing import Preprocessing
from ...matrix.chunks import Chunks
from ..covariates import complete_column, is_number
from ..vocabulary import OTHER_TOTAL_COLUMN, TOTAL_COLUMN, labelled_columns

#: A matrix with this many genes gives a good depth even if some are missing.
ENOUGH_GENES = 8000
_PLAINLY_LARGER = 1.2
#: Depth from fewer genes than this depends so much on each of them that removing it links them.
_FEW_GENES = 50


def read_depth(adata: AnnData, name: str, cells: np.ndarray) -> np.ndarray:
    """Read the column that `depth` names."""
    values = complete_column(adata, name, cells)
    if not is_number(values) or values.iloc[cells].min() < 0:
        raise ValueError(f"depth={name!r} must hold each cell's total count, but has text or negative numbers.")
    return values.to_numpy(np.float64, na_value=0)


def with_depth(preprocessing: Preprocessing, given: np.ndarray, name: str, cells: np.ndarray) -> Preprocessing:
    """Put the user's totals, or size factors, in place of the depth that the matrix shows."""
    preprocessing, seen = (
        replace(preprocessing, depth=given, depth_name=f"depth from obs[{name!r}]"),
        preprocessing.total_counts,
    )
    if seen is None:
        return preprocessing
    if np.mean(given[cells] >= TOTAL_SLACK * seen[cells]) > 0.99:
        return with_totals(preprocessing, given, cells)
    counted = cells[(given[cells] > 0) & (seen[cells] > 0)]
    spreads = [np.log(each[counted]).std() if len(counted) else np.nan for each in (given, seen)]
    if not (spreads[0] >= spreads[1] / 3 and log_agreement(given[counted], seen[counted]) > 0.3):
        raise ValueError(
            f"depth={name!r} is smaller than the counts in the matrix, and not in proportion to them. "
            "Name the column with each cell's total count over all genes, without logarithms."
        )
    return replace(
        preprocessing, median_depth=float(np.median(given[cells])) or 1.0, depth_is_total=False, absent_counts=None
    )


def totals_in_obs(
    adata: AnnData, chunks: Chunks, preprocessing: Preprocessing, cells: np.ndarray
) -> tuple[str, np.ndarray] | None:
    """Find a column of totals that are plainly larger than those of a matrix which may lack genes."""
    # Beside other kinds of features, larger totals are simply those of all features.
    if not preprocessing.depth_is_total or chunks.shape[1] >= ENOUGH_GENES or chunks.lacks_features:
        return None
    if preprocessing.absent_counts is not None and not (preprocessing.absent_counts % 1).any():
        return None  # The values themselves gave the exact totals.
    assert preprocessing.total_counts is not None
    cells, agreement, found = cells[preprocessing.total_counts[cells] > 0], {}, {}
    seen = preprocessing.total_counts
    for name, _ in labelled_columns(adata):
        if getattr(adata.obs[name].dtype, "kind", "O") not in "iuf" or OTHER_TOTAL_COLUMN.search(name):
            continue
        totals = column(adata.obs, name, "obs").to_numpy(np.float64, na_value=np.nan)
        fitting = np.isfinite(totals) & (totals >= TOTAL_SLACK * seen)
        if not len(known := cells[fitting[cells]]) > 0.95 * len(cells):
            continue
        ratio, closeness = np.median(totals[known] / seen[known]), log_agreement(totals[known], seen[known])
        if ratio > _PLAINLY_LARGER and closeness > (0.5 if TOTAL_COLUMN.search(name) else 0.8):
            agreement[name], found[name] = closeness, np.where(fitting, totals, ratio * seen)
    return (name := max(agreement, key=agreement.__getitem__), found[name]) if agreement else None


def check_depth(adata: AnnData, chunks: Chunks, preprocessing: Preprocessing, cells: np.ndarray) -> Check:
    """Fail if ``obs`` has totals that were not used."""
    if (found := totals_in_obs(adata, chunks, preprocessing, cells)) is None:
        if (n_genes := chunks.shape[1]) < _FEW_GENES:
            warn(
                f"Sequencing depth comes from only {n_genes} genes, which can create negative edges. Pass all genes "
                "and choose among them with mask_var, name each cell's total with depth, or use transform='none'."
            )
        return Check("depth", "", True, 1.0)
    assert preprocessing.total_counts is not None
    name, share = found[0], float(np.median(preprocessing.total_counts[cells] / found[1][cells]))
    advice = (
        f"The matrix holds only {share:.0%} of the counts in obs[{name!r}], so it seems to lack genes, and a "
        "depth from those that are left can create edges. Leave depth unset to use that column."
    )
    return Check("depth", "", False, share, advice)
