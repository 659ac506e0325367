"""Test some genes against all others, and ask which of their partners are direct."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from ..._utils.slices import spans
from ..constants import VARIABLE_GENES
from ..edges import Estimate
from ..moments.groups import Groups
from ..pairs import members_of, position_of
from ..screen.pvalues import benjamini_hochberg, two_sided
from ..values.stored import StoredCells
from .all_genes import GeneRegression
from .regression import partners_in_group, pool_links

_COLUMNS = {"gene": np.int32, "partner": np.int32, "group": np.int32, "correlation": np.float64, "pvalue": np.float64}
#: A test takes as much memory, while it is under way, as so many entries of a chunk of cells.
_ENTRIES_PER_TEST = 3


def rank_partners(
    cells: StoredCells, checked: Groups, panel: np.ndarray, asked: np.ndarray, allowed: np.ndarray, *, by_group: bool
) -> pd.DataFrame:
    """Give a table with numbers for names, and -1 as the group of pooled tests. `checked` has the genes of `panel`."""
    regression = GeneRegression(cells, {name: each.inflation for name, each in zip(cells.names, checked, strict=True)})
    regression.hold_constant(panel, {k: group.factors for k, group in enumerate(checked) if group.factors})
    columns: dict[str, list[np.ndarray]] = {name: [np.empty(0, dtype)] for name, dtype in _COLUMNS.items()}
    for block in spans(len(asked), cells.machine.budget.rows_per_block(_ENTRIES_PER_TEST * len(allowed))):
        for pieces, values in zip(
            columns.values(), _ranked(regression, checked, asked[block], allowed, by_group), strict=True
        ):
            pieces.append(values.astype(pieces[0].dtype, copy=False))
    table = {name: np.concatenate(columns.pop(name)) for name in _COLUMNS}
    return pd.DataFrame(table | {"qvalue": _qvalues(table["pvalue"], table["gene"])}, copy=False)


def _ranked(
    regression: GeneRegression, checked: Groups, asked: np.ndarray, allowed: np.ndarray, by_group: bool
) -> list[np.ndarray]:
    """Give the columns of the table for some genes."""
    links = enumerate(regression.against(members_of(list(asked[:, None]), len(allowed)), partners_in_group))
    held = ((k, each) for k, each in links if not checked.each[k].verdict.withheld)
    parts = ((k, [each]) for k, each in held) if by_group else [(-1, (each for _, each in held))]
    columns: list[list[np.ndarray]] = [[np.empty(0, np.intp)] * 5]
    for k, part in parts:
        correlation, z = pool_links(part, len(allowed), len(asked))
        z[~allowed], z[asked, np.arange(len(asked))] = np.nan, np.nan
        place, partner = np.nonzero(np.isfinite(z.T))
        columns.append([place, partner, correlation[partner, place], np.abs(z[partner, place]), np.full(len(place), k)])
    place, partner, correlation, size, group = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(place, kind="stable")
    for rows in _runs(place[order]):
        order[rows] = order[rows][np.argsort(-size[order[rows]], kind="stable")]
    return [asked[place[order]], partner[order], group[order], correlation[order], two_sided(size[order] * 1.0)]


def _runs(genes: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *np.flatnonzero(genes[1:] != genes[:-1]) + 1, len(genes)])]


def _qvalues(pvalue: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """Correct within each gene and over all, in little memory.

    A gene with many partners must not make room for false ones of the others, nor many genes for each other's.
    """
    ordered, overall = np.sort(pvalue), np.arange(1.0, len(pvalue) + 1)
    np.divide(ordered, overall, out=overall)
    np.minimum.accumulate(overall[::-1], out=overall[::-1])
    steps = np.append(overall[:-1] != overall[1:], np.ones(len(overall[-1:]), bool))  # The last test of each value.
    ordered, overall = ordered[steps], overall[steps]
    qvalue = np.empty(len(pvalue))
    for rows in _runs(genes):
        among_all = overall[np.searchsorted(ordered, pvalue[rows])] * len(pvalue)
        qvalue[rows] = np.maximum(benjamini_hochberg(pvalue[rows]), among_all.clip(max=1))
    return qvalue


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
