"""Read the labels, columns and colours that users give, for the layers on both sides of a result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .messages import UnknownNameError, listing

#: The entries of ``obsm`` that hold coordinates. Squidpy gives CosMx's whole slide under the first.
_PLACES = ("spatial_fov", "spatial", "x_spatial", "spatial3d", "spatial_3d")


def check_anndata(adata: object) -> None:
    """Raise unless this is an AnnData."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData, not a {type(adata).__name__}. For arrays use fasjem_bio.FASJEM.")


def column(frame: Any, name: object, table: str) -> pd.Series:
    """Read one column of ``obs`` or ``var``, also from a lazily opened AnnData."""
    if not isinstance(name, str):
        raise TypeError(f"Expected the name of a column of {table}, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise UnknownNameError(f"{table} column", name, frame.columns)
    if isinstance(frame, pd.DataFrame):
        return frame[name]
    # Before 0.12.7, anndata cannot select columns without the one that holds names which were not loaded.
    wanted = list({name, frame.true_index_dim} - {frame.index_dim})
    return frame[wanted].to_memory()[name].set_axis(row_names(frame))


def row_names(frame: Any) -> pd.Index:
    """Give the names of the cells or genes. ``read_lazy`` may have put numbers in their place."""
    return frame.index if isinstance(frame, pd.DataFrame) else frame.true_index


def gene_names(adata: AnnData) -> pd.Index:
    """Give ``var_names`` as text, and unique. Renaming genes after a fit often makes some of them repeat."""
    names = row_names(adata.var).astype(str)
    return names if names.is_unique else make_index_unique(names)


def check_gene_names(adata: AnnData) -> None:
    """Raise if a new result could not name its genes as `adata` does."""
    if not (names := row_names(adata.var)).is_unique:
        raise ValueError(
            f"The gene names of adata repeat: {listing(names[names.duplicated()].unique())}. "
            "Call adata.var_names_make_unique() first."
        )


def key_of_places(adata: AnnData) -> str | None:
    """Find the entry of ``obsm`` with the cells' coordinates, by its name."""
    keys = {str(key).lower(): key for key in adata.obsm}
    return next((keys[each] for each in _PLACES if each in keys), None)


def group_name(label: object) -> str:
    """Write a label as text. Whole numbers lose the ``.0`` that a missing value in their column gave them."""
    return str(int(label)) if isinstance(label, float | np.floating) and float(label).is_integer() else str(label)


def group_colors(adata: AnnData, groupby: object, names: list[str]) -> list[str]:
    """Give the colours that scanpy keeps for these groups, or none if any is lacking."""
    colors = adata.uns.get(f"{groupby}_colors")
    if colors is None or not isinstance(groupby, str) or groupby not in adata.obs.columns:
        return []
    categories = pd.Categorical(column(adata.obs, groupby, "obs")).categories
    by_name = dict(zip(map(group_name, categories), np.asarray(colors).tolist(), strict=False))
    return [by_name[name] for name in names] if all(isinstance(by_name.get(name), str) for name in names) else []
