"""Colours, text and the handling of figures."""

from __future__ import annotations

from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.patches import ConnectionPatch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox, offset_copy

from .. import get
from .._utils.annotations import group_colors, group_name
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, many, some_of
from ..compute import backends
from ..io.atomic import replacing
from ..results import Networks

#: From Okabe and Ito's palette, which colour-blind readers can tell apart.
POSITIVE, NEGATIVE, ACCENT = "#D55E00", "#0072B2", "#009E73"
UNTESTED = "#D9D9D9"
SIGNED = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "white", POSITIVE])
#: Beyond this many groups, their names cannot all be read along an axis.
MOST_NAMED_GROUPS = 40

Save = str | PathLike[str] | bool | None
Drawn = TypeVar("Drawn")


def networks_of(source: Networks | AnnData, key: str) -> tuple[Networks, dict[str, str]]:
    """Give the networks and the colour of each group."""
    net = get.networks_in(source, key)
    current = group_colors(source, net.params["groupby"], net.groups) if isinstance(source, AnnData) else []
    palette = colormaps["tab10" if len(net.groups) <= 10 else "tab20"]
    colors = current or net.params["group_colors"] or [to_hex(palette(k % palette.N)) for k in range(len(net.groups))]
    return net, dict(zip(net.groups, colors, strict=True))


def shorten(name: object, limit: int = 32) -> str:
    """Fit a name on one short line, keeping both ends."""
    text = "".join(filter(str.isprintable, " ".join(str(name).split())))
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"


def plain(name: object, limit: int = 32) -> str:
    """Make a user's name safe to draw: dollar signs would start mathematics."""
    return shorten(name, limit).replace("$", r"\$")


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """Give the user's axes or new ones, sized in inches, without a grid or a frame on top and right."""
    ax = ax or plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_ticks(axis: Any, names: list[str], **style: Any) -> None:
    """Label an axis of groups, skipping some when there are too many to read."""
    step = -(-len(names) // MOST_NAMED_GROUPS)
    axis.set_ticks(range(0, len(names), step), [plain(name) for name in names[::step]], fontsize=8, **style)


def module_named(net: Networks, module: object) -> pd.DataFrame:
    """Give the rows of one module, by its number or its name."""
    table = net.modules()
    members = table[(table[["module", "name"]].astype(str) == group_name(module)).any(axis=1)]
    if members.empty:
        raise UnknownNameError("module", module, table["name"].unique())
    return members


def chosen_edges(net: Networks, edges: pd.DataFrame, genes: Any, module: object) -> tuple[pd.DataFrame, str]:
    """Keep the edges within a module and among some genes, or those of a single gene. Also names the choice."""
    names, ends = [], edges[["source", "target"]]
    if module is not None:
        members = module_named(net, module)
        edges, names = edges[ends.isin(set(members["gene"])).all(axis=1)], [f"module {plain(members['name'].iloc[0])}"]
    if genes is not None:
        if not (genes := net._labels_of(as_list(genes))):
            raise ValueError("genes is empty. Name at least one gene, or leave it unset.")
        inside = edges[["source", "target"]].isin(genes)
        edges = edges[inside.any(axis=1) if len(genes) == 1 else inside.all(axis=1)]
        names.append(plain(genes[0]) if len(genes) == 1 else f"{len(genes)} chosen genes")
    return edges, ", ".join(names)


def is_lent(edges: pd.DataFrame, fdr: float | None) -> np.ndarray:
    """Mark the edges that pass only with the help of other groups."""
    return (~edges["own"] & (edges["qvalue"] <= fdr)).to_numpy() if "own" in edges else np.zeros(len(edges), bool)


def note_shared_reads(count: int) -> str:
    """Say how many pairs a plot leaves out."""
    return f"{many(count, 'pair')} with shared reads left out" if count else ""


def note_cut(order: str, count: int, total: int, noun: str) -> str:
    """Give a further line for a title, if the plot shows only some of what there is."""
    return f"\nThe {order} {some_of(count, total, noun)}" * (count < total)


def check_table(table: object, column: str, maker: str) -> None:
    """Raise unless this is the table of that function."""
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise TypeError(f"Expected the table that fasjem_bio.{maker} returns.")


def label_points(ax: Axes, points: np.ndarray, names: list[str]) -> None:
    """Name points, in order, wherever a label fits inside the axes, clear of these points and earlier labels."""
    ax.figure.figure.draw_without_rendering()
    frame = ax.get_window_extent().padded(-4)  # Text is a little wider at other resolutions.
    radius = 3 * ax.figure.dpi / 72
    taken = [Bbox([centre, centre]).padded(radius) for centre in ax.transData.transform(points.reshape(-1, 2))]
    for point, name in zip(points, names, strict=True):
        for up, side in product((0, 8, -8, 16, -16), ("left", "right")):
            offset = (4 if side == "left" else -4, up)
            text = ax.annotate(name, point, offset, textcoords="offset points", fontsize=8, ha=side, va="center")
            text.set(in_layout=False, path_effects=[withStroke(linewidth=2, foreground="white")])
            box = text.get_window_extent()
            if all(frame.contains(*corner) for corner in box.corners()) and not box.count_overlaps(taken):
                taken.append(box)
                if up:  # Another point may be nearer to the label.
                    start = offset_copy(ax.transData, ax.figure.figure, *offset, units="points")
                    line = ConnectionPatch(point, point, start, ax.transData, color="dimgray", linewidth=0.5)
                    ax.add_artist(line).set_in_layout(False)
                break
            text.remove()


def say_empty(ax: Axes, message: str) -> None:
    """Write why there is nothing to draw."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="dimgray", fontsize=9)


def grid(
    ax: Axes | None, values: np.ndarray, labels: list[str], groups: list[str], title: str, scale: str, reach: float = 0
) -> Axes:
    """Draw signed values of (modules, groups), with grey for NaN. The colours go at least as far as `reach`."""
    axes = axes_for(ax, 3.8 + 0.25 * min(len(groups), MOST_NAMED_GROUPS), max(2 + 0.18 * len(labels), 3.4))
    axes.set_title(title, fontsize=9)
    if not np.isfinite(values).any():
        say_empty(axes, "No modules to show")
        return axes
    # One small group should not wash out all the others.
    limit = max(np.nanquantile(np.abs(values), 0.98), reach) or 1
    image = axes.imshow(
        values, SIGNED.with_extremes(bad=UNTESTED), vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    name_ticks(axes.xaxis, groups, rotation=90)
    axes.figure.colorbar(image, ax=axes, shrink=0.8, extend="both").set_label(scale, fontsize=8)
    return axes


def mark_passing(ax: Axes, passing: np.ndarray) -> None:
    """Put a dot on these cells of a :func:`grid`."""
    rows, columns = np.nonzero(passing)
    ax.scatter(columns, rows, s=8, color="black", linewidths=0)


def finish(name: str, drawn: Drawn, *, given: Axes | None = None, show: bool | None, save: Save) -> Drawn | None:
    """Save and show as asked."""
    axes: Any = drawn[0] if isinstance(drawn, list) else drawn
    if save:
        with replacing(_figure_path(name, save)) as (draft,):
            axes.figure.figure.savefig(draft, dpi=200, bbox_inches="tight")
    if show or (show is None and given is None and not save):
        plt.show()
        return None
    return drawn


def _figure_path(name: str, save: Any) -> Path:
    if save is True or (isinstance(save, str) and save.startswith((".", "_")) and Path(save).name == save):
        path = Path(backends.import_scanpy().settings.figdir, name + ("" if save is True else save))
    else:
        path = Path(save).expanduser()
    return path if path.suffix else path.with_suffix(".pdf")
