"""Test some genes against all others, and ask which of their partners are direct."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..constants import VARIABLE_GENES
from ..edges import Estimate
from ..moments.groups import Groups
from ..pairs import members_of, position_of
from ..screen.pvalues import benjamini_hochberg, two_sided
from ..values.stored import StoredCells
from .all_genes import GeneRegression
from .regression import partners_in_group, pool_links


def rank_partners(
    cells: StoredCells, checked: Groups, panel: np.ndarray, asked: np.ndarray, allowed: np.ndarray, *, by_group: bool
) -> pd.DataFrame:
    """Give a table with numbers for names, and -1 as the group of pooled tests. `checked` has the genes of `panel`."""
    regression = GeneRegression(cells, {name: each.inflation for name, each in zip(cells.names, checked, strict=True)})
    regression.hold_constant(panel, {k: group.factors for k, group in enumerate(checked) if group.factors})
    links = enumerate(regression.against(members_of(list(asked[:, None]), len(allowed)), partners_in_group))
    held = ((k, each) for k, each in links if not checked.each[k].verdict.withheld)
    parts = ((k, [each]) for k, each in held) if by_group else [(-1, (each for _, each in held))]
    columns: list[list[np.ndarray]] = [[np.empty(0, np.intp)] * 5]
    for k, part in parts:
        correlation, z = pool_links(part, len(allowed), len(asked))
        z[~allowed], z[asked, np.arange(len(asked))] = np.nan, np.nan
        partner, place = tested = np.nonzero(np.isfinite(z))
        columns.append([place, partner, correlation[tested], np.abs(z[tested]), np.full(len(place), k)])
    place, partner, correlation, size, group = map(np.concatenate, zip(*columns, strict=True))
    order = np.lexsort([-size, place])
    pvalue, place = two_sided(size[order].astype(np.float64)), place[order]
    # A gene with many partners must not make room for false ones of the others, nor many genes for each other's.
    by_gene = [benjamini_hochberg(each) for each in np.split(pvalue, np.flatnonzero(np.diff(place)) + 1)]
    qvalue = np.maximum(np.concatenate(by_gene), benjamini_hochberg(pvalue))
    found = {"partner": partner[order], "correlation": correlation[order], "pvalue": pvalue, "qvalue": qvalue}
    return pd.DataFrame({"gene": asked[place], **found, "group": group[order]})


def genes_to_retest(found: pd.DataFrame, panel: np.ndarray) -> np.ndarray:
    """Give the genes of the best pairs, and the panel, in which the programmes show."""
    best = found.sort_values("pvalue", kind="stable")[["gene", "partner"]].to_numpy().ravel()
    return np.sort(pd.unique(np.append(panel, best))[:VARIABLE_GENES])


def direct_partners(found: pd.DataFrame, columns: np.ndarray, edges: Estimate) -> pd.Index:
    """Give the rows that are direct links, of the same sign, among the edges of these genes."""
    found = found[found["gene"].isin(columns) & found["partner"].isin(columns)]
    gene, partner = np.searchsorted(columns, [found["gene"], found["partner"]])
    asked = position_of(gene, partner, len(columns))
    rows = pd.Index(position_of(edges.first, edges.second, len(columns))).get_indexer(asked)
    found, rows = found[rows >= 0], rows[rows >= 0]
    # The last column is that of the pooled tests, whose group is -1.
    weights = np.column_stack([edges.weight * edges.direct_rows, edges.pooled_weight * edges.direct])
    return found.index[weights[rows, found["group"]] * found["correlation"] > 0]
