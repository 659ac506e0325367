"""Say whether each pair is shared, differs or is specific, from tests alone."""

from __future__ import annotations

import numpy as np

from ..core.constants import PRESENT_PVALUE
from ..core.testing.contrasts import Differences
from ..core.testing.significance import Tests

PATTERNS = ("shared", "specific", "differential", "undetermined", "untested")


def classify(
    tests: Tests, differences: Differences, weight: np.ndarray, groups: list[str], fdr: float
) -> dict[str, np.ndarray]:
    """Give the columns that tests add to the consensus table."""
    pvalue, qvalue = differences.heterogeneity()
    passing, listed = tests.alone <= fdr, tests.qvalue <= fdr
    n_passing, n_listed = passing.sum(axis=1), listed.sum(axis=1)
    differs = qvalue <= fdr
    specific_to = np.full(len(pvalue), "", object)
    for k in np.flatnonzero(passing[n_passing == 1].any(axis=0)).tolist():
        versus_rest = differences.contrast(k, [other for other in range(len(groups)) if other != k])
        stands_out = passing[:, k] & (n_passing == 1) & (versus_rest.qvalue <= fdr)
        differs |= stands_out
        specific_to[stands_out & (n_listed == 1) & (versus_rest.right_pvalue > PRESENT_PVALUE)] = groups[k]
    signs = np.where(passing, tests.partial, weight)
    repeated = tests.shared_qvalue <= fdr
    conditions = {
        "untested": np.isnan(pvalue),
        "specific": specific_to != "",
        "differential": differs,
        "shared": (n_listed > 1) & repeated & (signs.min(axis=1) * signs.max(axis=1) >= 0),
    }
    return {
        "pvalue": tests.pair_pvalue,
        "qvalue": tests.pair_qvalue,
        "n_tested": np.isfinite(tests.partial).sum(axis=1),
        "heterogeneity_pvalue": pvalue,
        "heterogeneity_qvalue": qvalue,
        "pattern": np.select(list(conditions.values()), list(conditions), "undetermined").astype(object),
        "specific_to": specific_to,
    }


def kinds(significant: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Name the kind of each change, and give an empty string where none was shown, or its kind is NaN."""
    return np.array(["", "spread", "coupling"], object)[significant * ((coupling == 0) + 2 * (coupling == 1))]
