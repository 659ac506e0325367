"""Test some genes against all others, and ask which of their partners are direct."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..constants import NEIGHBORS, PRESENT_PVALUE, VARIABLE_GENES
from ..moments.groups import Groups
from ..pairs import members_of
from ..screen.pvalues import benjamini_hochberg, two_sided
from ..screen.scores import evidence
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


def genes_to_retest(found: pd.DataFrame, checked: Groups, panel: np.ndarray) -> np.ndarray:
    """Give the genes of the best pairs, with the panel if there are hidden factors to fit. Without pairs, give none."""
    panel = panel if len(found) and any(group.factors for group in checked) else panel[:0]
    best = found.sort_values("pvalue")[["gene", "partner"]].to_numpy().ravel()
    return np.sort(pd.unique(np.append(panel, best))[:VARIABLE_GENES])


def direct_partners(found: pd.DataFrame, cells: StoredCells, checked: Groups) -> pd.Index:
    """Give the rows that pass again when tested as edges are, with a gene's best partners as its neighbours."""
    found, groups = found[found["gene"].isin(cells.columns) & found["partner"].isin(cells.columns)], cells.groups
    groups = groups.without(groups.more_factors({k: (None, g.n_factors) for k, g in enumerate(checked) if g.factors}))
    groups = groups.judged(inflation=[group.verdict.inflation for group in checked])
    gene, partner = np.searchsorted(cells.columns, [found["gene"], found["partner"]])
    rank, group = found.groupby(["gene", "group"]).cumcount().to_numpy(), found["group"].to_numpy()
    neighbors = np.full((len(groups), groups.n_genes, NEIGHBORS), -1)
    for k in range(len(groups)):
        best = (rank < NEIGHBORS) & np.isin(group, (k, -1))
        neighbors[k, gene[best], rank[best]] = partner[best]
    given = list(map(groups.machine.backend.to_device, neighbors))
    again = evidence(groups, np.minimum(gene, partner), np.maximum(gene, partner), given)
    z = np.where(group < 0, again.pooled_z, again.z[np.arange(len(found)), group])
    return found.index[(two_sided(z) <= PRESENT_PVALUE) & (z * found["correlation"] > 0)]
