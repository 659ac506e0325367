"""What goes with a gene, among all genes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import check_anndata
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing, warn
from ..adapters.every_gene import EveryGene, open_every_gene
from ..adapters.features import named_genes
from ..adapters.genes import GenePool
from ..adapters.input_checks import InputChecks
from ..core.constants import CHECKED_GENES, NEIGHBORS, PRESENT_PVALUE, REFERENCE_FDR, VARIABLE_GENES
from ..core.fit import Fit, fit
from ..core.pairs import members_of
from ..core.programmes.regression import partners_in_group, pool_links
from ..core.screen.pvalues import benjamini_hochberg, two_sided
from ..core.screen.scores import evidence
from ..core.settings import Model
from ..db.identifiers import locate
from ._common import read_options


def partners(
    adata: AnnData,
    genes: str | Sequence[str],
    groupby: str | Sequence[str] | None = None,
    *,
    by_group: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Rank the partners of some genes among all expressed genes.

    The genes need not vary much or be in a network. A partner rises or falls with the gene within the groups, once
    depth, the covariates and any hidden factors are allowed for.

    Parameters
    ----------
    adata
        Cells by genes.
    genes
        One gene or several, by name or symbol, in any case.
    groupby
        As in :func:`fasjem_bio.infer`.
    by_group
        Whether to test each group alone, rather than pool them.
    **options
        The keywords of :func:`fasjem_bio.infer`. `mask_var` and `exclude` limit the partners. Those that only shape a
        network, such as `n_top_genes` and `epsilon`, have no effect.

    Returns
    -------
    pandas.DataFrame
        A row for each ``gene`` and each ``partner`` that could be tested, with the strongest evidence first for each
        gene. Then their ``correlation``, ``pvalue`` and ``qvalue``, which holds both for one gene and for the whole
        table. ``direct`` marks the significant partners that stay linked given the gene's ten best others; it is
        judged for the best 2,000 in all. With `by_group`, ``group`` comes last.

    Warns
    -----
    CalibrationWarning
        As :func:`fasjem_bio.infer` does. Groups whose tests would not hold are left out.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_changed=0)
    >>> table = fb.partners(adata, "G0", "cell_type")
    >>> sorted(table.query("qvalue < 0.01")["partner"])
    ['G1', 'G2', 'G3', 'G4', 'G5']
    """
    selection, model, resources = read_options({"groupby": groupby, **options})
    check_anndata(adata)
    ids = _ids_of(as_list(genes), named_genes(adata, selection.gene_symbols))
    selection = replace(selection, include=[*as_list(selection.include), *ids])
    with open_every_gene(adata, selection, resources, VARIABLE_GENES) as data:
        data.grouping.warn_of_losses(selection.min_cells)
        asked, labels = data.pool.ids.get_indexer(ids), data.pool.table().index
        masked = selection.mask_var is not None
        pool = GenePool.read(adata, data.source.chunks.matrix, selection) if masked else data.pool
        allowed = data.pool.ids.isin(pool.ids[np.union1d(pool.candidates, pool.included)])
        checks = InputChecks.read(adata, data.source, data.grouping.cells, data.adjustment.check)
        fitted, panel = _check(data, checks, Model(fdr=model.fdr or REFERENCE_FDR, n_factors=model.n_factors))
        table = _test(data, fitted, asked[asked >= 0], allowed, by_group=by_group)
        table["direct"] = _direct(data, fitted, panel, table, model.fdr or REFERENCE_FDR)
    if (untested := ~np.isin(asked, table["gene"])).any() and not fitted.withholds:
        warn(f"Too few cells of any group detect {listing(np.array(ids)[untested])}, so nothing is known of partners.")
    table = table.assign(gene=labels.to_numpy()[table["gene"]], partner=labels.to_numpy()[table["partner"]])
    group = table.pop("group")
    return table.assign(group=np.array(data.grouping.names, object)[group]) if by_group else table


def _ids_of(names: list[str], known: pd.DataFrame) -> list[str]:
    rows = locate(np.array(list(map(str, names)), object), known["id"], known["symbol"])
    if not names:
        raise ValueError("genes is empty. Name at least one gene.")
    if (rows < 0).all():
        raise UnknownNameError("gene", names[0], known["symbol"])
    if (rows < 0).any():
        warn(f"adata has no gene named {listing(np.array(names, object)[rows < 0])}.")
    return known["id"].iloc[pd.unique(rows[rows >= 0])].tolist()


def _check(data: EveryGene, checks: InputChecks, model: Model) -> tuple[Fit, np.ndarray]:
    """Run the checks of a fit on the most variable genes, and heed them. Also gives those genes."""
    pool = replace(data.pool, included=data.pool.included[:0], n_wanted=min(CHECKED_GENES, data.pool.n_wanted))
    fitted = fit(cells := data.over(pool.choose(data.survey.spread), checks), model)
    fitted.warn()
    data.inflation = {name: group.inflation for name, group in zip(cells.names, fitted.tested, strict=True)}
    data.hold_constant(cells, {k: group.factors for k, group in enumerate(fitted.tested) if group.factors})
    return fitted, cells.columns


def _test(data: EveryGene, fitted: Fit, asked: np.ndarray, allowed: np.ndarray, *, by_group: bool) -> pd.DataFrame:
    """Give the table with numbers for names, and with -1 as the group of pooled tests."""
    links = enumerate(data.against(members_of(list(asked[:, None]), len(allowed)), partners_in_group))
    held = ((k, each) for k, each in links if not fitted.tested.each[k].verdict.withheld)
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


def _direct(data: EveryGene, fitted: Fit, panel: np.ndarray, table: pd.DataFrame, fdr: float) -> np.ndarray:
    """Test the significant partners again as edges are tested, with a gene's best partners as its neighbours."""
    direct, found = np.zeros(len(table), bool), table[table["qvalue"] <= fdr]
    factors = {k: (None, group.n_factors) for k, group in enumerate(fitted.tested) if group.factors}
    wanted = [panel if factors else panel[:0], found.sort_values("pvalue")[["gene", "partner"]].to_numpy().ravel()]
    columns = np.sort(pd.unique(np.concatenate(wanted))[:VARIABLE_GENES])
    if (found := found[found["gene"].isin(columns) & found["partner"].isin(columns)]).empty:
        return direct
    groups = data.over(columns).groups
    groups = groups.without(groups.more_factors(factors))
    groups = groups.judged(inflation=[group.verdict.inflation for group in fitted.tested])
    gene, partner = np.searchsorted(columns, [found["gene"], found["partner"]])
    rank, group = found.groupby(["gene", "group"]).cumcount().to_numpy(), found["group"].to_numpy()
    neighbors = np.full((len(groups), len(columns), NEIGHBORS), -1)
    for k in range(len(groups)):
        best = (rank < NEIGHBORS) & np.isin(group, (k, -1))
        neighbors[k, gene[best], rank[best]] = partner[best]
    given = list(map(groups.machine.backend.to_device, neighbors))
    again = evidence(groups, np.minimum(gene, partner), np.maximum(gene, partner), given)
    z = np.where(group < 0, again.pooled_z, again.z[np.arange(len(found)), group])
    direct[found.index] = (two_sided(z) <= PRESENT_PVALUE) & (z * found["correlation"] > 0)
    return direct
