"""The names of the genes of an AnnData, with those that only its raw has."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._utils.annotations import column, gene_names, row_names


def raw_names(adata: AnnData) -> pd.Index:
    """Name the genes of raw as ``adata.var_names`` does, also where they are numbered or were made unique later."""
    names = row_names(adata.raw.var).astype(str)
    if names.str.fullmatch(r"\d+").all():
        choices = [pd.Index(column(adata.raw.var, name, "var").astype(str)) for name in adata.raw.var.columns]
        names = max([names, *choices], key=lambda each: gene_names(adata).isin(each).sum()).rename(None)
    return names if names.is_unique else make_index_unique(names)


def all_names(adata: AnnData) -> pd.Index:
    """Give the names of the genes of the matrix, and those that only raw has."""
    names = gene_names(adata)
    return names if adata.raw is None else names.append(raw_names(adata)).unique()


def named_genes(adata: AnnData, gene_symbols: str | None) -> pd.DataFrame:
    """List the ``id`` and the ``symbol`` of all those genes, with the id for a symbol that is not known."""
    ids = all_names(adata)
    symbols = pd.Series(ids, ids, object)
    frames = [] if adata.raw is None else [(adata.raw.var, raw_names(adata))]
    for frame, names in [*frames, (adata.var, gene_names(adata))]:
        if gene_symbols in frame.columns:
            given = column(frame, gene_symbols, "var").astype("string").set_axis(names).dropna()
            symbols.update(given[~given.index.duplicated()].astype(object))
    return pd.DataFrame({"id": ids.to_numpy(object), "symbol": symbols.to_numpy(object)}, ids)
