"""Whether modules hold in other cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike
from scipy import special

from .._utils.annotations import gene_names
from .._utils.arguments import as_list
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..compute.backends import Device
from ..core.screen.pvalues import benjamini_hochberg
from ..core.testing.coherence import coherence_in_group
from ..genes.names import named_genes
from ..results import Networks
from ..results.membership import Members
from ._common import fit_and_warn, read_options, result_and_cells
from ._pairing import completed, genes_in


def preservation(
    net: Networks | AnnData,
    adata: AnnData | None = None,
    groupby: str | Sequence[str] | None = None,
    *,
    key: str = "fasjem",
    modules: Any = None,
    seed: int = 0,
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
    n_top_genes: int | None = 2000,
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
    """Test whether the genes of each module vary together in each group of some cells.

    A module's coherence is the mean correlation of all pairs of its genes. It is set against that of random sets with
    the same levels of expression. In the very cells that a module was found in, it is bound to pass.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    adata, groupby
        The cells to test in, as in :func:`fasjem_bio.infer`. Genes are matched by id or symbol, regardless of case.
    modules
        As in :func:`fasjem_bio.membership`; by default those of the networks.
    seed
        Seeds the random sets.
    groups, min_cells, sample, covariates, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude, fdr, n_factors, device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`. The random sets come from the chosen genes.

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
    selection, model, resources = read_options(locals())
    net, adata = result_and_cells(net, adata, key)
    genes = named_genes(adata, selection.gene_symbols)
    ours = completed(genes_in(net, adata, gene_names(adata)), net)
    found_genes = Members.find(net.modules() if modules is None else modules, genes, "adata", ours)
    members, wanted = found_genes.about, [genes["id"].to_numpy()[rows] for rows in found_genes.rows]
    selection = replace(selection, include=[*as_list(selection.include), *dict.fromkeys(chain(*wanted))])
    with open_cells(adata, selection, model, resources, screen=False) as reader:
        dataset = Dataset.of_chosen_genes(reader, model)
        dataset, fitted = fit_and_warn(dataset, model)
        tested = fitted.plain.along(dataset.cells.drift())
        sets = tuple(rows[rows >= 0] for rows in map(pd.Index(dataset.genes.ids).get_indexer, wanted))
        jobs = tested.jobs(sets, tested.gene_order, seed)
        found = np.stack(list(tested.machine.runner.map(coherence_in_group, jobs, label="Drawing sets")), axis=1)
    coherence, expected, z, score, n_genes = found.reshape(-1, 5).T
    columns = {
        "module": members["module"].to_numpy().repeat(len(tested.names)),
        "group": np.tile(np.array(tested.names, object), len(members)),
        "coherence": coherence,
        "z": z,
        "pvalue": special.ndtr(-score),
        "qvalue": benjamini_hochberg(special.ndtr(-score)),
        "expected": expected,
        "name": members["name"].to_numpy().repeat(len(tested.names)),
        "n_genes": n_genes.astype(np.int64),
    }
    return pd.DataFrame(columns)
