"""Whether modules hold in other cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special

from .._utils.annotations import check_anndata, gene_names
from .._utils.arguments import as_list
from ..adapters import open_dataset
from ..adapters.features import named_genes
from ..adapters.pairing import completed, genes_in
from ..core.screen.pvalues import benjamini_hochberg
from ..core.testing.coherence import coherence_in_group
from ..get import networks_in
from ..networks import Networks
from ..networks.membership import Members
from ._common import fit_and_warn, read_options


def preservation(
    net: Networks | AnnData,
    adata: AnnData,
    groupby: str | Sequence[str] | None,
    *,
    modules: Any = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Test whether the genes of each module vary together in each group of some cells.

    A module's coherence is the mean correlation of all pairs of its genes. It is set against that of random sets with
    the same levels of expression. In the very cells that a module was found in, it is bound to pass.

    Parameters
    ----------
    net
        The networks, or an AnnData that holds them.
    adata, groupby
        The cells to test in, as in :func:`fasjem_bio.infer`. Genes are matched by id or symbol, regardless of case.
    modules
        As in :func:`fasjem_bio.membership`; by default the modules of the consensus.
    seed
        Seeds the random sets.
    **options
        Other keywords of :func:`fasjem_bio.infer`, such as `sample`. The random sets come from the chosen genes.

    Returns
    -------
    pandas.DataFrame
        ``module``, ``group``, ``coherence``, ``z``, the one-sided ``pvalue`` and ``qvalue``; then the ``expected``
        coherence, the module's ``name``, and ``n_genes`` that the group expresses. With under two there is no test.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> net = fb.infer(fb.datasets.donors(n_changed=0), "cell_type")
    >>> other = fb.datasets.donors(n_changed=0, seed=1)
    >>> bool(fb.preservation(net, other, "cell_type")["qvalue"].median() < 0.01)
    True
    """
    net = networks_in(net)
    check_anndata(adata)
    selection, model, resources = read_options({"groupby": groupby, **options})
    genes = named_genes(adata, selection.gene_symbols)
    ours = completed(genes_in(net, adata, gene_names(adata)), net)
    found_genes = Members.find(net.modules() if modules is None else modules, genes, "adata", ours)
    members, wanted = found_genes.about, [genes["id"].to_numpy()[rows] for rows in found_genes.rows]
    selection = replace(selection, include=[*as_list(selection.include), *dict.fromkeys(chain(*wanted))])
    with open_dataset(adata, selection, model, resources, screen=False) as dataset:
        groups = fit_and_warn(dataset, model)[1].tested
        sets = tuple(rows[rows >= 0] for rows in map(pd.Index(dataset.genes.ids).get_indexer, wanted))
        jobs = groups.jobs(sets, groups.gene_order, seed)
        found = np.stack(list(groups.machine.runner.map(coherence_in_group, jobs, label="Drawing sets")), axis=1)
    coherence, expected, z, score, n_genes = found.reshape(-1, 5).T
    columns = {
        "module": members["module"].to_numpy().repeat(len(groups.names)),
        "group": np.tile(np.array(groups.names, object), len(members)),
        "coherence": coherence,
        "z": z,
        "pvalue": special.ndtr(-score),
        "qvalue": benjamini_hochberg(special.ndtr(-score)),
        "expected": expected,
        "name": members["name"].to_numpy().repeat(len(groups.names)),
        "n_genes": n_genes.astype(np.int64),
    }
    return pd.DataFrame(columns)
