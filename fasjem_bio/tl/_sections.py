"""The sections of an AnnData, and the activity of modules in their cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column, group_name
from ..cells.grouping import Grouping
from ..cells.tissue import Tissue
from ..results import Networks
from ._modules import module_scores
from ._pairing import pair


@dataclass(frozen=True)
class Sections:
    """A result and its cells."""

    net: Networks
    adata: AnnData
    grouping: Grouping
    #: Each cell's first two coordinates, and the rows of each section by its labels in ``obs``.
    points: np.ndarray
    cells: dict[str, np.ndarray]

    @classmethod
    def of(cls, net: Networks, adata: AnnData) -> Sections:
        """Read the cells as the fit did, but with their places in any case."""
        obs = pair(adata, net, net.groups)[1]
        if (tissue := obs.tissue or Tissue.read(adata, "auto", obs.samples, obs.grouping.cells)) is None:
            raise ValueError("adata has no coordinates. Put them in obsm['spatial'], with a row for each cell.")
        known = np.flatnonzero(~tissue.placeless)
        labels = [column(adata.obs, name, "obs").to_numpy() for name in tissue.columns]
        members = (known[each] for each in pd.Series(known).groupby(tissue.places.sections[known]).indices.values())
        cells = {", ".join(group_name(each[rows[0]]) for each in labels): rows for rows in members}
        return cls(net, adata, obs.grouping, tissue.places.points[:, :2], cells)


def activities(
    net: Networks, adata: AnnData, grouping: Grouping, modules: Sequence[pd.DataFrame], group: object = None
) -> Iterator[np.ndarray]:
    """Yield each module's score less the mean of its group: in this group or where it is active, and else NaN."""
    scores = module_scores(net, adata, pd.concat(modules))
    for table in modules:
        number = table["module"].iloc[0]
        active = net._modules(3, 1.0, False)[0].active[number] if group is None else net._group_indices(group)
        chosen = np.isin(grouping.names, np.array(net.groups, object)[active])
        values = pd.Series(scores[number]).where(np.append(chosen, False)[grouping.codes])
        yield (values - values.groupby(grouping.codes).transform("mean")).to_numpy()
