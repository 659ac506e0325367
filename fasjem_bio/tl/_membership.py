"""All genes of each programme, and programmes that were split in two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special

from .._utils.arguments import check_number
from .._utils.messages import UnknownNameError
from ..adapters.every_gene import EveryGene, open_as_fitted
from ..adapters.pairing import completed
from ..compute.machine import Resources
from ..core.constants import REFERENCE_FDR, SECOND_CORE_MODULE, SECOND_MODULE
from ..core.programmes.regression import between_modules, links_in_group, pool_links
from ..core.screen.pvalues import benjamini_hochberg
from ..get import networks_in
from ..networks import Networks
from ..networks.genes import labels_beside
from ..networks.membership import Members


def membership(
    net: Networks | AnnData,
    adata: AnnData,
    modules: Any = None,
    *,
    fdr: float | None = None,
    sample: str | Sequence[str] | None = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Find all genes of each module, by testing every expressed gene against the scores of all modules at once.

    The groups, values, covariates and hidden factors are those of the fit. Genes that it excluded join no module.

    Parameters
    ----------
    net
        The networks, or an AnnData that holds them.
    adata
        The cells: those of the fit, or others with the same columns. Groups and genes may have been renamed since, and
        the values moved to a layer or to ``raw``.
    modules
        A table with ``module`` and ``gene``, a mapping from names to genes, or the path of a GMT file or of such a
        table. Symbols and ids match in any case. By default the modules of the consensus.
    fdr
        The false discovery rate among the genes that join; by default that of the fit.
    sample
        As in :func:`fasjem_bio.infer`, except that ``"auto"`` follows the fit.
    **options
        `device`, `memory`, `n_jobs`, `dtype` and `progress`, as in :func:`fasjem_bio.infer`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``module`` and each ``gene`` in it, the closest first. ``core`` marks the genes that the module
        had already, which are always listed. ``correlation`` is that with the module's score, without the gene itself
        and given the other scores. Then its one-sided ``pvalue`` and ``qvalue``, and the module's ``name``. A gene
        joins a further module only if it correlates with it at least half as well as with its best one, and a
        core gene only by 0.3 or more.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_changed=0)
    >>> net = fb.infer(adata, "cell_type")
    >>> sorted(fb.membership(net, adata, {"first": ["G0", "G1", "G2"]})["gene"])
    ['G0', 'G1', 'G2', 'G3', 'G4', 'G5']
    """
    net = networks_in(net)
    check_number("fdr", fdr := (net.params["fdr"] or REFERENCE_FDR) if fdr is None else fdr, below=1)
    with _opened(net, adata, modules, sample, options) as (data, members, labels, excluded):
        about, core = members.about, members.matrix.T.toarray() > 0
        links = data.against(members.matrix, links_in_group) if len(about) else []
        correlation, z = pool_links(links, *core.shape)
        z[excluded[:, None] & ~core] = np.nan
    pvalue, qvalue = special.ndtr(-z), np.empty_like(z)
    # Genes that were chosen for their links are bound to pass, and must not make room for false ones among the rest.
    family = core.any(axis=1, keepdims=True).astype(np.int8) + core
    for each in range(3):
        qvalue[family == each] = benjamini_hochberg(pvalue[family == each])
    best = np.where(core | (qvalue <= fdr), np.nan_to_num(correlation), 0).max(axis=1, keepdims=True, initial=0)
    least = np.maximum(SECOND_MODULE * best, SECOND_CORE_MODULE * core.any(axis=1, keepdims=True))
    at = genes, chosen = np.nonzero(core | ((qvalue <= fdr) & (correlation >= least)))
    columns = {"core": core[at], "correlation": correlation[at], "pvalue": pvalue[at], "qvalue": qvalue[at]}
    table = about.iloc[chosen].assign(gene=labels[genes], **columns)[["module", "gene", *columns, "name"]]
    return table.iloc[np.lexsort([-correlation[at], chosen])].reset_index(drop=True)


def merge_modules(
    net: Networks | AnnData,
    adata: AnnData,
    modules: Any = None,
    *,
    min_correlation: float = 0.6,
    sample: str | Sequence[str] | None = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Join the modules that are one programme: those whose genes vary with each other about as among themselves.

    Parameters
    ----------
    net, adata, modules, sample, **options
        As in :func:`fasjem_bio.membership`.
    min_correlation
        The least correlation of two programmes that are merged. It is the mean correlation between their genes over
        the geometric mean of their coherences, so that the noise of counting does not lower it.

    Returns
    -------
    pandas.DataFrame
        ``module``, ``gene`` and ``name``, for `modules` in any call. Merged modules take the number and the name of
        the first among them, and ``merged_from`` gives the module that each gene had before.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_changed=0)
    >>> net = fb.infer(adata, "cell_type")
    >>> sets = {"one": ["G0", "G1", "G2"], "the same": ["G3", "G4", "G5"], "other": ["G6", "G7", "G8"]}
    >>> fb.merge_modules(net, adata, sets)["module"].value_counts().to_dict()
    {'one': 6, 'other': 3}
    """
    from scipy.cluster import hierarchy

    net = networks_in(net)
    check_number("min_correlation", min_correlation, below=1)
    with _opened(net, adata, modules, sample, options) as (data, members, labels, _):
        about, table = members.about, members.table
        clusters = np.zeros(len(about), np.intp)
        if len(about) > 1:
            totals, n_pairs = np.sum(list(data.against(members.matrix, between_modules)), axis=0)
            means = totals / np.maximum(n_pairs, 1)
            scale = np.sqrt(np.where(means.diagonal() > 0, means.diagonal(), np.inf))
            distance = (1 - means / scale / scale[:, None]).clip(min=0)[np.triu_indices(len(about), 1)]
            # Complete linkage, so that an incoherent set, whose ratios are noise, cannot chain two programmes.
            clusters = hierarchy.fcluster(hierarchy.linkage(distance, "complete"), 1 - min_correlation, "distance")
    first = pd.Series(np.arange(len(about))).groupby(clusters).transform("min").to_numpy()
    into = first[pd.Index(about["module"]).get_indexer(table["module"])]
    merged = about.iloc[into].assign(gene=labels[table["row"]], merged_from=table["module"].to_numpy())
    merged = merged[["module", "gene", "name", "merged_from"]].iloc[np.argsort(into, kind="stable")]
    return merged.drop_duplicates(["module", "gene"], ignore_index=True)


@contextmanager
def _opened(
    net: Networks, adata: AnnData, modules: Any, sample: Any, options: dict[str, Any]
) -> Iterator[tuple[EveryGene, Members, np.ndarray, np.ndarray]]:
    """Give the cells as the fit read them, the modules among their genes, those genes' labels, and the excluded."""
    known = [field.name for field in fields(Resources)]
    for name in options.keys() - known:
        raise TypeError(f"{UnknownNameError('option', name, known)} The other settings are those of the fit.")
    with open_as_fitted(adata, net, Resources(**options), sample) as (data, fitted):
        genes = data.pool.table()
        labels = pd.Series(fitted.index, fitted["id"].to_numpy()).reindex(genes["id"]).to_numpy(object, copy=True)
        others = pd.isna(labels)
        labels[others] = labels_beside(fitted.index, genes["symbol"][others], genes["id"][others])
        excluded = genes["id"].isin(fitted["id"][fitted["excluded"]]) | genes["symbol"].isin(
            net.params["excluded_genes"]
        )
        modules = net.modules() if modules is None else modules
        members = Members.find(modules, genes.set_axis(labels), "adata", completed(fitted, net))
        yield data, members, labels, excluded.to_numpy()
