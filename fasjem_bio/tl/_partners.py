"""What goes with a gene, among all genes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.annotations import check_anndata
from .._utils.arguments import as_list
from .._utils.messages import listing, warn
from ..cells.dataset import Dataset
from ..cells.gene_pool import GenePool
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..compute.backends import Device
from ..core.constants import CHECKED_GENES, REFERENCE_FDR, VARIABLE_GENES
from ..core.edges import with_direct_links
from ..core.programmes.partners import direct_partners, genes_to_retest, rank_partners
from ..core.settings import Model
from ..genes.index import GeneIndex
from ..genes.names import named_genes
from ._common import read_options


def partners(
    adata: AnnData,
    genes: str | Sequence[str],
    groupby: str | Sequence[str] | None = None,
    *,
    by_group: bool = False,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
    sample: str | Sequence[str] | None = "auto",
    covariates: Sequence[str] | str | None = None,
    technical: Literal["auto"] | None = "auto",
    spatial: str | None = "auto",
    layer: str | None = None,
    use_raw: bool | None = None,
    depth: str | None = "auto",
    transform: Transform = "auto",
    n_windows: int | None = None,
    mask_var: str | ArrayLike | None = None,
    include: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    exclude: str | Sequence[str] | None = "auto",
    fdr: float | None = 0.05,
    n_factors: int | Literal["auto"] = "auto",
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank the partners of some genes among all expressed genes.

    The genes need not vary much or be in a network. A partner rises or falls with the gene within the groups, once
    depth, the samples and the covariates are allowed for. Hidden factors go only if `n_factors` is a number.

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
    groups, min_cells, sample, covariates, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    mask_var, include, gene_symbols, exclude, fdr, n_factors, device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`. `mask_var` and `exclude` limit the partners.

    Returns
    -------
    pandas.DataFrame
        A row for each ``gene`` and each ``partner`` that could be tested, with the strongest evidence first for each
        gene. Then their plain ``correlation``, ``pvalue`` and ``qvalue``, which holds both for one gene and for the
        whole table. ``direct`` marks the significant partners that are direct links, as in :meth:`Networks.edges`; it
        is judged for the best 1,600 in all. With `by_group`, ``group`` comes last.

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
    selection, model, resources = read_options(locals(), fdr=fdr or REFERENCE_FDR)
    check_anndata(adata)
    if not as_list(genes):
        raise ValueError("genes is empty. Name at least one gene.")
    known = named_genes(adata, gene_symbols)
    ids = known["id"].iloc[GeneIndex.of(known).require(as_list(genes), "gene")].unique().tolist()
    selection = replace(selection, include=[*as_list(include), *ids], n_top_genes=VARIABLE_GENES)
    with open_cells(adata, replace(selection, mask_var=None), Model(fdr=None), resources, keeps_all=True) as reader:
        dataset = Dataset.of_all_genes(reader)
        dataset.obs.grouping.warn_of_losses(selection.min_cells)
        pool = reader.pool if mask_var is None else GenePool.read(adata, reader.chunks.matrix, selection)
        asked = reader.pool.ids.get_indexer(ids)
        allowed = reader.pool.ids.isin(pool.ids[np.union1d(pool.candidates, pool.included)])
        # The checks of a fit run on the most variable genes, and hold for all.
        panel = reader.most_variable(min(CHECKED_GENES, reader.pool.n_wanted))
        (fitted := dataset.over(panel).fit(model)).warn()
        table = rank_partners(dataset.cells, fitted.plain, panel, asked[asked >= 0], allowed, by_group=by_group)
        found, table["direct"] = table[table["qvalue"] <= model.fdr], False
        withholds = any(group.verdict.withheld for group in fitted.plain)
        if len(found):
            del fitted  # Frees its matrices.
            retested = genes_to_retest(found, panel)
            fitted = dataset.over(retested).fit(model)
            edges = with_direct_links(fitted.estimate(fitted.choose(model), model), fitted.direct(model), len(retested))
            table.loc[direct_partners(found, retested, edges), "direct"] = True
    if (untested := ~np.isin(asked, table["gene"])).any() and not withholds:
        warn(f"Too few cells of any group detect {listing(np.array(ids)[untested])}, so nothing is known of partners.")
    # The table may have many millions of rows, which pandas must neither copy nor inspect.
    labels, names = pd.Series(reader.pool.table().index.to_numpy()), pd.Series(dataset.cells.names)
    columns = {name: _spelt(table.pop(name), labels) for name in ("gene", "partner")}
    columns |= {name: table[name] for name in ("correlation", "pvalue", "qvalue", "direct")}
    return pd.DataFrame(columns | ({"group": _spelt(table["group"], names)} if by_group else {}), copy=False)


def _spelt(codes: pd.Series, names: pd.Series) -> pd.Series:
    return pd.Series(names.array.take(codes.to_numpy()), dtype=names.dtype, copy=False)
