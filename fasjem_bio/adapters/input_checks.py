"""The checks that need to know where the cells came from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from .._utils.messages import listing, warn
from ..core.checks import Check
from ..core.moments.groups import Groups
from .source import Source
from .values.depth import check_depth

#: Depth from fewer genes than this depends so much on each of them that removing it links them.
_FEW_GENES = 50


@dataclass(frozen=True)
class InputChecks:
    """What was seen in ``obs`` before the cells were correlated."""

    depth: list[Check]
    samples: Check

    @classmethod
    def read(cls, adata: AnnData, source: Source, cells: np.ndarray, samples: Check) -> InputChecks:
        """Add the check of depth to that of samples."""
        return cls(_check_depth(adata, source, cells), samples)

    def of(self, groups: Groups, n_repeated: int) -> list[Check]:
        """Give the checks of depth, repeats and samples."""
        if silent := [name for name, active in zip(groups.names, groups.active, strict=True) if active.sum() < 2]:
            warn(f"Fewer than two of the genes are detected in {listing(silent)}, so there are no edges there.")
        return [*self.depth, _check_repeats(n_repeated), self.samples]


def _check_depth(adata: AnnData, source: Source, cells: np.ndarray) -> list[Check]:
    """Check a depth that is the sum of the genes at hand, if some may be missing."""
    n_genes = source.chunks.shape[1]
    if not source.recipe.depth_is_own_total:
        return []
    check = check_depth(adata, source.chunks, source.recipe, cells)
    if check.passed and n_genes < _FEW_GENES:
        warn(
            f"Sequencing depth comes from only {n_genes} genes, which can create negative edges. Pass all genes and "
            "choose among them with mask_var, name each cell's total with depth, or use transform='none'."
        )
    return [check]


def _check_repeats(count: int) -> Check:
    advice = (
        f"{count:,} cells are exact copies of others in their group, as after resampling or joining data sets that "
        "overlap. They were left out, and each cell counts once. Remove them from adata to silence this."
    )
    return Check("repeats", "", not count, count, advice if count else "")
