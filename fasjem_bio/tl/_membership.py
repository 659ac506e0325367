"""All genes of each programme, and programmes that were split in two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike

from .._utils.arguments import check_number
from .._utils.messages import listing, warn
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..compute.backends import Device
from ..compute.machine import Resources
from ..core.constants import REFERENCE_FDR, SCREEN_FROM
from ..core.programmes.all_genes import GeneRegression
from ..core.programmes.members import choose_members, cluster_modules
from ..core.programmes.regression import between_modules, links_in_group, pool_links
from ..core.settings import Model
from ..genes.labels import labels_beside
from ..results import Networks
from ..results.membership import Members
from ._common import result_and_cells
from ._pairing import completed, pair


def membership(
    net: Networks | AnnData,
    adata: AnnData | None = None,
    modules: Any = None,
    *,
    key: str = "fasjem",
    fdr: float | None = None,
    sample: str | Sequence[str] | None = "auto",
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Find all genes of each module, by testing every expressed gene against the scores of all modules at once.

    The groups, values, covariates and any given `n_factors` are those of the fit. Excluded genes join no module.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    adata
        The cells: those of the fit, or others with the same columns; by default those of `net`. Groups and genes may
        have been renamed since, and the values moved to a layer or to ``raw``. The two may come in either order.
    modules
        A table with ``module`` and ``gene``, a mapping from names to genes, or the path of a GMT file or of such a
        table. Symbols and ids match in any case. By default those of the networks.
    fdr
        The false discovery rate among the genes that join; by default that of the fit.
    sample
        As in :func:`fasjem_bio.infer`, except that ``"auto"`` follows the fit.
    device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`. The other settings are those of the fit.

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
    resources = Resources(device=device, memory=memory, n_jobs=n_jobs, dtype=dtype, progress=progress)
    net, adata = result_and_cells(net, adata, key)
    check_number("fdr", fdr := (net.params["fdr"] or REFERENCE_FDR) if fdr is None else fdr, below=1)
    with _opened(net, adata, modules, sample, resources) as (regression, members, labels, excluded):
        about, core = members.about, members.matrix.T.toarray() > 0
        links = regression.against(members.matrix, links_in_group) if len(about) else []
        correlation, z = pool_links(links, *core.shape)
        z[excluded[:, None] & ~core] = np.nan
    joined, pvalue, qvalue = choose_members(core, correlation, z, fdr)
    at = genes, chosen = np.nonzero(joined)
    columns = {"core": core[at], "correlation": correlation[at], "pvalue": pvalue[at], "qvalue": qvalue[at]}
    table = about.iloc[chosen].assign(gene=labels[genes], **columns)[["module", "gene", *columns, "name"]]
    return table.iloc[np.lexsort([-correlation[at], chosen])].reset_index(drop=True)


def merge_modules(
    net: Networks | AnnData,
    adata: AnnData | None = None,
    modules: Any = None,
    *,
    key: str = "fasjem",
    min_correlation: float = 0.6,
    sample: str | Sequence[str] | None = "auto",
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Join the modules that are one programme: those whose genes vary with each other about as among themselves.

    Parameters
    ----------
    net, key, adata, modules, sample, device, memory, n_jobs, dtype, progress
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
    resources = Resources(device=device, memory=memory, n_jobs=n_jobs, dtype=dtype, progress=progress)
    net, adata = result_and_cells(net, adata, key)
    check_number("min_correlation", min_correlation, below=1)
    with _opened(net, adata, modules, sample, resources) as (regression, members, labels, _):
        about, table = members.about, members.table
        clusters = np.zeros(len(about), np.intp)
        if len(about) > 1:
            totals, n_pairs = np.sum(
                list(regression.against(members.matrix, between_modules, tests=False)), axis=(0, 1)
            )
            clusters = cluster_modules(totals / np.maximum(n_pairs, 1), min_correlation)
    first = pd.Series(np.arange(len(about))).groupby(clusters).transform("min").to_numpy()
    into = first[pd.Index(about["module"]).get_indexer(table["module"])]
    merged = about.iloc[into].assign(gene=labels[table["row"]], merged_from=table["module"].to_numpy())
    merged = merged[["module", "gene", "name", "merged_from"]].iloc[np.argsort(into, kind="stable")]
    return merged.drop_duplicates(["module", "gene"], ignore_index=True)


@contextmanager
def _opened(
    net: Networks, adata: AnnData, modules: Any, sample: Any, resources: Resources
) -> Iterator[tuple[GeneRegression, Members, np.ndarray, np.ndarray]]:
    """Give the cells as the fit read them, the modules among their genes, those genes' labels, and the excluded."""
    params = net.params
    # Factors that were found and not asked for are the very programmes.
    n_factors = dict(zip(net.groups, np.multiply(params["n_factors"], params["factor_choice"] == "given"), strict=True))
    withheld = list(compress(net.groups, params["tests_withheld"]))
    if len(withheld) == len(net.groups):
        raise ValueError("The fit withheld its tests, and these would be wrong too. See net.checks() for the remedy.")
    if withheld:
        warn(f"Left out {listing(withheld)}, whose tests the fit withheld.")
    selection, obs, fitted = pair(adata, net, [name for name in net.groups if name not in withheld], sample)
    ids = fitted["id"][fitted["in_model"]]
    n_dense = min(len(ids), SCREEN_FROM) * any(n_factors.values())
    # A mask or include may have let in antibodies or the like.
    include = ids.tolist() if params["mask_var"] or params["included_genes"] else None
    selection = replace(selection, include=include, n_top_genes=max(n_dense, 2))
    with open_cells(adata, selection, Model(fdr=None), resources, obs, keeps_all=True) as reader:
        dataset = Dataset.of_all_genes(reader)
        regression = GeneRegression(dataset.cells, dict(zip(net.groups, params["variance_inflation"], strict=True)))
        if n_dense:
            cells = dataset.over(reader.most_variable(n_dense, np.flatnonzero(reader.pool.ids.isin(ids)))).cells
            cells = cells.with_patterns()
            asked = {k: n_factors[name] for k, name in enumerate(cells.names) if n_factors[name]}
            regression.hold_constant(cells.columns, cells.groups.hidden_factors(asked))
        genes = reader.pool.table()
        labels = pd.Series(fitted.index, fitted["id"].to_numpy()).reindex(genes["id"]).to_numpy(object, copy=True)
        others = pd.isna(labels)
        labels[others] = labels_beside(fitted.index, genes["symbol"][others], genes["id"][others])
        excluded = genes["id"].isin(fitted["id"][fitted["excluded"]]) | genes["symbol"].isin(params["excluded_genes"])
        modules = net.modules() if modules is None else modules
        members = Members.find(modules, genes.set_axis(labels), "adata", completed(fitted, net))
        yield regression, members, labels, excluded.to_numpy()
