"""Score the modules of a network in each cell."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._utils.annotations import gene_names
from ..cells.obs import Obs
from ..cells.reader import Reader, open_cells
from ..cells.search import matrix_like_fit
from ..cells.selection import Selection
from ..compute import backends
from ..compute.machine import Resources
from ..core.settings import Model
from ..core.values.expression import gene_means, weighted_sums
from ..genes.names import all_names, named_genes
from ..results import Networks
from ..results.membership import Members
from ._common import result_and_cells
from ._pairing import completed, genes_in

_RECORD = "fasjem_scores"


def score_modules(
    net: Networks | AnnData,
    adata: AnnData | None = None,
    modules: Any = None,
    *,
    key: str = "fasjem",
    layer: str | None = None,
    use_raw: bool | None = None,
    prefix: str = "module_",
    seed: int = 0,
) -> list[str]:
    """Add a column to ``obs`` for each module, by the method of ``scanpy.tl.score_genes``.

    Counts are log-normalised on the way, so that scores do not follow depth.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    adata
        The cells to score; by default those of `net`. The two may come in either order.
    modules
        As in :func:`fasjem_bio.membership`; by default those of the networks. One that has no gene in `adata`
        is left out with a warning.
    layer, use_raw
        The values to read, as in :func:`fasjem_bio.infer`; by default those that the fit read.
    prefix
        Starts the name of each column, which ends with the module's number or name. A slash becomes an underscore,
        since h5ad and zarr would take it for a folder. The columns of an earlier call with this prefix are removed.
    seed
        Seeds the choice of control genes.

    Returns
    -------
    list of str
        The names of the new columns, ready for ``sc.pl.umap(adata, color=...)``.

    Examples
    --------
    >>> import scanpy as sc
    >>> import fasjem_bio as fb
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> net = fb.infer(adata, "bulk_labels", groups=["Dendritic", "CD19+ B"])
    >>> fb.score_modules(net, adata)[0]
    'module_0'
    """
    if net is not adata and all(isinstance(each, AnnData) and key in each.uns for each in (net, adata)):
        raise ValueError(
            "Both objects hold networks, so either could get the scores. Give one as fb.get.networks(...)."
        )
    net, adata = result_and_cells(net, adata, key)
    scores = module_scores(net, adata, net.modules() if modules is None else modules, layer, use_raw, seed)
    columns = _column_names(prefix, scores)
    _replace_columns(adata, prefix, dict(zip(columns, scores.values(), strict=True)))
    return list(columns)


def module_scores(
    net: Networks, adata: AnnData, modules: Any, layer: str | None = None, use_raw: bool | None = None, seed: int = 0
) -> dict[Any, np.ndarray]:
    """Give every cell's score for each module, without changing `adata`."""
    genes, names = named_genes(adata, net.params["gene_symbols"]), all_names(adata)
    if layer is None and use_raw is None:
        with suppress(ValueError):  # Other cells need not have the kind of values that the fit had.
            matrix = matrix_like_fit(
                adata, net.params, np.arange(adata.n_obs), lambda each: len(genes_in(net, adata, each))
            )
            layer, use_raw, names = matrix.layer, matrix.is_raw, matrix.var_names
    ours = completed(genes_in(net, adata, names), net)
    found = Members.find(modules, genes, "adata", ours)
    if not len(found.table):
        return {}
    with _open_everyone(adata, genes["id"].iloc[found.table["row"]], layer, use_raw, net.params["depth"]) as reader:
        values = reader.chunked(reader.all_obs.grouping), reader.preprocessing
        means = pd.Series(gene_means(*values), reader.chunks.var_names)
        # The matrix that is read may lack genes that raw has.
        table = found.table.assign(gene=genes["id"].to_numpy()[found.table["row"]])
        found = Members.find(table, genes.loc[means.index], "The matrix")
        # The choice of control genes goes by their names, so it takes those that they had in the fit.
        former = means.rename(dict(zip(ours["id"], ours["id_at_fit"], strict=True)))
        means = former if former.index.is_unique else means
        members = {str(at): means.index[rows].tolist() for at, rows in enumerate(found.rows)}
        return dict(zip(found.about["module"], weighted_sums(*values, _weights(means, members, seed)), strict=True))


def _open_everyone(
    adata: AnnData, ids: pd.Series, layer: str | None, use_raw: bool | None, depth: str | None
) -> AbstractContextManager[Reader]:
    """Those of `ids` that are other features than genes, such as antibodies, are kept."""
    asked = pd.Series(gene_names(adata).isin(ids), gene_names(adata))
    values: dict[str, Any] = {
        "layer": layer,
        "use_raw": use_raw,
        "depth": depth if depth in adata.obs.columns else "auto",
    }
    selection = Selection(
        groupby=None, n_top_genes=2, exclude=None, mask_var=asked if asked.sum() > 1 else None, **values
    )
    return open_cells(adata, selection, Model(fdr=None), Resources(device="cpu"), Obs.of_every_cell(adata.n_obs))


def _column_names(prefix: str, modules: Iterable[Any]) -> pd.Index:
    names = pd.Index([re.sub(r"[/\\]", "_", f"{prefix}{module}") for module in modules], dtype=object)
    return make_index_unique(names)


def _replace_columns(adata: AnnData, prefix: str, scores: dict[str, np.ndarray]) -> None:
    """Only columns on record are removed, so that a user's own, whatever their names, are safe."""
    record = adata.uns.get(_RECORD, {"columns": [], "prefixes": []})
    earlier = dict(zip(map(str, record["columns"]), map(str, record["prefixes"]), strict=True))
    kept = {name: each for name, each in earlier.items() if each != prefix} | dict.fromkeys(scores, prefix)
    for name, values in scores.items():
        adata.obs[name] = values
    for name in (earlier.keys() - kept.keys()) & set(adata.obs.columns):
        del adata.obs[name]
    if kept or earlier:
        adata.uns[_RECORD] = {"columns": np.array([*kept], object), "prefixes": np.array([*kept.values()], object)}


def _weights(means: pd.Series, members: dict[str, list[str]], seed: int) -> np.ndarray:
    """Give each gene's weight in each score, with the control genes that scanpy chooses.

    A score is linear in the cell, so scanpy's scores of unit vectors are the weights. Further rows give that stand-in
    the real means, which is all that the choice of controls looks at.
    """
    sc = backends.import_scanpy()
    units = sparse.identity(len(means), format="csr")
    rows = sparse.vstack([units, -units, sparse.csr_matrix(means.to_numpy() * (2 * len(means) + 1))], format="csr")
    stand_in = AnnData(rows, var=pd.DataFrame(index=means.index))
    for name, genes in members.items():
        sc.tl.score_genes(stand_in, genes, score_name=name, random_state=seed)
    return stand_in.obs[list(members)].to_numpy()[: len(means)].T
