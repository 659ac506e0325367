"""The baseline: the most correlated pairs, from the same cells, genes and residuals as the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.messages import listing
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..compute.backends import to_host
from ..compute.machine import Resources
from ..core.pairs import pairs_at
from ..core.settings import Model
from ..matrix.chunks import Matrix
from ..results import Networks
from ..tl._pairing import pair


def most_correlated(adata: AnnData, net: Networks, counts: Sequence[int]) -> list[pd.DataFrame]:
    """Give a ranked table for each group, and last for the pooled correlation, with these numbers of pairs."""
    selection, obs, found = pair(adata, net, net.groups)
    if len(lost := [gene for gene in net.genes if gene not in found.index]):
        raise ValueError(f"adata lacks {listing(lost)}. Pass the AnnData that the networks came from.")
    ids, names = found["id"][net.genes], Matrix.read(adata, selection.layer, raw=bool(selection.use_raw)).var_names
    selection = replace(selection, mask_var=names.isin(ids), gene_symbols=None)
    with open_cells(adata, selection, model := Model(fdr=None), Resources(), obs) as reader:
        dataset = Dataset.of_chosen_genes(reader, model)
        if dataset.cells.names != net.groups:
            raise ValueError("adata has too few cells in some groups. Pass the AnnData that the networks came from.")
        genes = pd.Series(ids.index, ids.to_numpy())[dataset.genes.ids].to_numpy()
        correlated = dataset.cells.groups
        tables = []
        pooled: Any = 0.0
        for handle, dof, count in zip(correlated.correlations, correlated.dof.tolist(), counts, strict=False):
            correlation = to_host(correlated.machine.runner.fetch(handle))
            pooled = pooled + dof * correlation
            tables.append(_strongest(correlation, count, genes))
    return [*tables, _strongest(pooled, counts[-1], genes)]


def _strongest(correlation: np.ndarray, count: int, genes: np.ndarray) -> pd.DataFrame:
    size = np.abs(correlation)
    top = np.argpartition(-size, max(count - 1, 0))[:count]
    first, second = pairs_at(top[np.argsort(-size[top])], len(genes))
    return pd.DataFrame({"source": genes[first], "target": genes[second]})
