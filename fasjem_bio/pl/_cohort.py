"""The activity of modules in each sample of a cohort."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from ..results import Networks
from ..tl._pairing import pair
from ..tl._sections import activities
from ._common import SIGNED, axes_for, finish, name_ticks, note_cut, shorten

#: In standard deviations.
_REACH = 2.5


def modules_by_sample(net: Networks, adata: AnnData, n: int, *, show: bool | None = None) -> Axes | None:
    """Draw the `n` largest modules of a single group in every sample, with alike samples side by side."""
    grouping, modules = pair(adata, net, net.groups)[1].grouping, [rows for _, rows in net.modules().groupby("module")]
    values = np.array(list(activities(net, adata, grouping, modules[:n])))
    values /= np.nanstd(values, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    order = _alike_together(np.nan_to_num(values).T, grouping.cells)
    axes = axes_for(None, 6, 1.2 + 0.18 * len(values))
    image = axes.imshow(values[:, order], SIGNED, vmin=-_REACH, vmax=_REACH, aspect="auto", interpolation="nearest")
    axes.set_title("Modules in each sample" + note_cut("largest", len(values), len(modules), "module"), fontsize=9)
    name_ticks(axes.yaxis, [shorten(each["name"].iloc[0], 28) for each in modules[:n]])
    axes.set(xticks=[], xlabel=f"{len(order):,} samples")
    axes.figure.colorbar(image, ax=axes, shrink=0.8, extend="both").set_label("Activity, z score", fontsize=8)
    return finish("cohort", axes, show=show, save=None)


def _alike_together(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Halve the rows along their first principal component, over and over. That needs no matrix of distances."""
    centred = values[rows] - values[rows].mean(axis=0)
    direction = np.linalg.svd(centred, full_matrices=False)[2][0]
    rows = rows[np.argsort(centred @ direction * np.copysign(1, direction.sum()), kind="stable")]
    return (
        rows if len(rows) <= 4 else np.concatenate([_alike_together(values, half) for half in np.array_split(rows, 2)])
    )
