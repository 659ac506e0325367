"""A module's activity on the sections."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._utils.annotations import group_name
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing
from ..core.places.neighbours import Places
from ..results import Networks
from ..tl._common import result_and_cells
from ..tl._sections import Sections, activities
from ._common import UNTESTED, Save, finish, module_named, plain

_MOST_PANELS = 36
_INCHES, _SPACED_CELLS = 5.0, 2000


def spatial(
    net: Networks | AnnData,
    adata: AnnData | None = None,
    module: object = None,
    *,
    key: str = "fasjem",
    group: object = None,
    sections: Any = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw a module's activity on the tissue, with a panel for each section and one scale for all.

    The activity is the score of :func:`fasjem_bio.score_modules`, less its mean in the cell's group. Cells of the
    groups in which the module is not active are grey. Of three coordinates, the first two are drawn.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    adata
        The cells, with their coordinates; by default those of `net`. They are not changed.
    module
        A number or a name from :meth:`fasjem_bio.Networks.modules`; by default the one with the largest Moran's I.
    group
        Colour only the cells of this group.
    sections
        Draw only these, by the titles of their panels. At most 36 fit in a figure.
    ax, show, save
        See :mod:`fasjem_bio.pl`. `ax` takes one section. Of several, a list of axes is returned.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.section(n_cells=1500)
    >>> ax = fb.pl.spatial(fb.infer(adata, "cell_type"), adata, module=0, show=False)
    """
    net, adata = result_and_cells(net, adata, key)
    sheet = Sections.of(net, adata)
    for name in (names := list(map(group_name, as_list(sections)))):
        if name not in sheet.cells:
            raise UnknownNameError("section", name, sheet.cells)
    names = names or list(sheet.cells)
    if len(names) > (most := _MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"There is room for {most} of the {len(names)} sections. Choose among {listing(names)} in sections."
        )
    if module is None:
        if (table := net.modules()).empty:
            raise ValueError("The result has no modules, so there is nothing to draw.")
        module = table["module"][table.get("morans_i", table["strength"]).idxmax()]
    (axes,) = draw_modules(sheet, [module], names, group, ax)
    return finish("spatial", axes if len(axes) > 1 else axes[0], given=ax, show=show, save=save)


def draw_modules(
    sheet: Sections, modules: list, names: list[str], group: object = None, ax: Axes | None = None
) -> Iterator[list[Axes]]:
    """Yield the panels of each module, for the sections with these names."""
    tables = [module_named(sheet.net, module) for module in modules]
    for table, values in zip(tables, activities(sheet.net, sheet.adata, sheet.grouping, tables, group), strict=True):
        yield _panels(sheet, values, names, f"Activity of {plain(table['name'].iloc[0], 40)}", ax)


def _panels(sheet: Sections, values: np.ndarray, names: list[str], label: str, ax: Axes | None) -> list[Axes]:
    n_columns = math.ceil(len(names) ** 0.5)
    n_rows, inches = -(-len(names) // n_columns), max(_INCHES / n_columns**0.75, 2)
    figure = ax.figure if ax else plt.figure(figsize=(n_columns * inches + 1, n_rows * inches), layout="constrained")
    axes = [ax] if ax else [figure.add_subplot(n_rows, n_columns, at + 1) for at in range(len(names))]
    low, high = np.nanquantile(values, [0.02, 0.98])
    colors = {"cmap": plt.get_cmap("viridis").with_extremes(bad=UNTESTED), "vmin": low, "vmax": high}
    style: dict[str, Any] = {"linewidths": 0, "rasterized": True, "plotnonfinite": True, **colors}
    for panel, name in zip(axes, names, strict=True):
        rows = sheet.cells[name][np.argsort(np.isfinite(values[sheet.cells[name]]), kind="stable")]
        points, side = sheet.points[rows], 60 * (min(ax.bbox.size) / figure.dpi if ax else inches)
        size = (side * _spacing(points) / max(np.ptp(points, axis=0).max(), 1)) ** 2
        dots = panel.scatter(points[:, 0], points[:, 1], np.clip(size, 0.1, 400), values[rows], **style)
        panel.set(aspect="equal", xticks=[], yticks=[])
        panel.yaxis.set_inverted(True)  # As in the images that the coordinates come from.
        panel.spines[:].set_visible(False)
        panel.set_title(plain(name), fontsize=9)
    bar = figure.colorbar(dots, ax=axes, shrink=0.7 / n_rows**0.5, extend="both")
    bar.set_label(label, fontsize=8)
    bar.ax.tick_params(labelsize=8)
    return axes


def _spacing(points: np.ndarray) -> float:
    """Give the width at which dots about touch."""
    places = Places(points, np.zeros(len(points), np.intp))
    near = places.take(places.sample(_SPACED_CELLS, _SPACED_CELLS / 10)).nearest(3)
    return float(np.median(near.distance[near.rank == near.rank.max()])) if len(near.rank) else 1.0
