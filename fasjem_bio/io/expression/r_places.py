"""The places of the cells in Seurat's images and in a SpatialExperiment."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ..rdata import RObject
from .places import axes_among
from .r_values import as_frame, as_matrix, as_names, is_empty


def add_images(adata: AnnData, images: dict[str, RObject]) -> None:
    """Join the images. If several have cells, ``obs`` says which each cell is in."""
    found = {name: places for name, each in images.items() if len(places := _places_in(each))}
    if not found:
        return
    # A crop repeats some cells of a larger image.
    table = pd.concat(dict(sorted(found.items(), key=lambda item: -len(item[1])))).dropna(axis=1, how="all")
    table = table.fillna({2: 0}).reset_index(level=0, names="image")
    table = table[~table.index.duplicated()].reindex(adata.obs_names)
    adata.obsm["spatial"] = table.drop(columns="image").to_numpy(np.float64)
    if table["image"].nunique() > 1:
        adata.obs[next(name for name in ("section", "image", "seurat_image") if name not in adata.obs)] = (
            pd.Categorical(table["image"])
        )


def add_spatial_coords(adata: AnnData, coordinates: RObject) -> None:
    """Take a SpatialExperiment's matrix, which has no columns if it is empty."""
    if not is_empty(coordinates) and len(values := as_matrix(coordinates).values) in (2, 3):
        adata.obsm["spatial"] = np.ascontiguousarray(values.T, np.float64)


def _places_in(image: RObject) -> pd.DataFrame:
    if image["coordinates"].value is not None:  # The first Visium, Slide-seq and STARmap.
        table = as_frame(image["coordinates"])
        return pd.DataFrame(table.iloc[:, axes_among(list(table.columns)) or []].to_numpy(), table.index).dropna(
            how="all"
        )
    boundaries = image["boundaries"].items().values()  # A field of view, as newer Visium's images are too.
    for each in (each for each in boundaries if not is_empty(each["coords"])):
        return pd.DataFrame(as_matrix(each["coords"]).values.T, as_names(each["cells"].value))
    outlines = [polygon for each in boundaries for polygon in each["polygons"].items().values()]
    return pd.DataFrame([each["labpt"].value for each in outlines], [each["ID"].value[0] for each in outlines])
