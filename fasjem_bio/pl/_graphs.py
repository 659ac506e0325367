"""Networks drawn as labels joined by lines."""

from __future__ import annotations

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from .._annotations import as_list, group_name
from ..core.messages import check_count
from ..networks import Networks
from ._common import NEGATIVE, NEUTRAL, POSITIVE, Save, finish, networks_of, plain, say_empty
from ._layout import FONT_SIZE, LABEL_LIMIT, Layout, lay_out

_MOST_PANELS = 12
_WIDEST_FIGURE = 1400
#: Points kept above each network for its title, and below the figure for the legend.
_TITLE_ROOM, _LEGEND_ROOM = 26, 22
_SIGNS = ("positive partial correlation", "negative")


def network(
    net: Networks | AnnData,
    group: object = None,
    *,
    n_edges: int = 50,
    seed: int = 0,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the strongest edges of one group. Thicker lines have larger weights.

    Parameters
    ----------
    net
        The networks.
    group
        The group; by default the consensus.
    n_edges
        The most edges to draw.
    seed
        Seeds the layout.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.network(fb.datasets.example_networks(), "A", show=False)
    """
    check_count("n_edges", n_edges)
    net, colors = networks_of(net)
    if group is None:
        edges, name, color = net.consensus(), "Consensus", NEUTRAL
    else:
        edges, name, color = net.edges(group), plain(group_name(group)), colors[group_name(group)]
    title = f"{name}: {_count(len(edges), n_edges, 'edge')}"
    return finish(
        "network", _single(edges.head(n_edges), title, color, _SIGNS, seed, ax), given=ax, show=show, save=save
    )


def differential(
    net: Networks | AnnData,
    a: object,
    b: object = None,
    *,
    n_edges: int = 50,
    seed: int = 0,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the pairs whose partial correlation differs significantly between two groups.

    Parameters
    ----------
    net
        The networks.
    a, b
        The groups; by default `a` against the rest.
    n_edges, seed
        As in :func:`network`.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.differential(fb.datasets.example_networks(), "A", "B", show=False)
    """
    check_count("n_edges", n_edges)
    table = networks_of(net)[0].differential(a, b)
    changed = table[table["significant"]].rename(columns={"difference": "weight"})
    left, right = plain(group_name(a)), "the rest" if b is None else plain(group_name(b))
    title = f"{left} against {right}: {_count(len(changed), n_edges, 'difference')}"
    drawn = _single(changed.head(n_edges), title, NEUTRAL, (f"higher in {left}", f"higher in {right}"), seed, ax)
    return finish("differential", drawn, given=ax, show=show, save=save)


def panel(
    net: Networks | AnnData,
    groups: Sequence[object] | None = None,
    *,
    n_edges: int = 20,
    n_columns: int | None = None,
    seed: int = 0,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw several groups on one layout. A gene with no edge in a group is faded there.

    Parameters
    ----------
    net
        The networks.
    groups
        The groups; by default the twelve largest.
    n_edges
        The most gene pairs in the layout, chosen by their best score in any of the groups.
    n_columns
        The number of panels in a row.
    seed
        Seeds the layout.
    show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> len(fb.pl.panel(fb.datasets.example_networks(), show=False))
    3
    """
    net, colors = networks_of(net)
    drawn = _panels(net, colors, net.edges(), groups, n_edges, n_columns, seed)
    return finish("panel", drawn, show=show, save=save)


def neighborhood(
    net: Networks | AnnData,
    gene: str,
    groups: Sequence[object] | None = None,
    *,
    n_edges: int = 12,
    n_columns: int | None = None,
    seed: int = 0,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw one gene's partners in several groups, on one layout.

    Parameters
    ----------
    net
        The networks.
    gene
        The gene in the middle.
    groups, n_edges, n_columns, seed
        As in :func:`panel`.
    show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> axes = fb.pl.neighborhood(fb.datasets.example_networks(), "G12", show=False)
    """
    net, colors = networks_of(net)
    drawn = _panels(net, colors, net.neighbors(gene), groups, n_edges, n_columns, seed)
    return finish("neighborhood", drawn, show=show, save=save)


def _count(total: int, limit: int, noun: str) -> str:
    return f"the {limit} strongest of {total:,} {noun}s" if total > limit else f"{total} {noun}{'s' * (total != 1)}"


def _single(edges: pd.DataFrame, title: str, color: str, signs: tuple[str, str], seed: int, ax: Axes | None) -> Axes:
    layout = lay_out(edges, seed)
    ax = ax or _grid(layout, 1, 1)[0]
    _draw(ax, edges, layout, title, color, edges["weight"].abs().max())
    if len(edges):
        ax.legend(
            *_legend(signs), loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=FONT_SIZE
        )
    return ax


def _panels(
    net: Networks,
    colors: dict[str, str],
    edges: pd.DataFrame,
    groups: Sequence[object] | None,
    n_edges: int,
    n_columns: int | None,
    seed: int,
) -> list[Axes]:
    check_count("n_edges", n_edges)
    largest = np.sort(np.argsort(-np.array(net.params["n_cells"]), kind="stable")[:_MOST_PANELS])
    names = [str(net.degree(group).name) for group in as_list(groups)] or [net.groups[k] for k in largest]
    edges = edges[edges["group"].isin(names)]
    pairs = edges[["source", "target"]].drop_duplicates().head(n_edges)
    edges, layout = edges.merge(pairs), lay_out(pairs, seed)
    if n_columns is None:
        n_columns = min(len(names), math.ceil(math.sqrt(len(names) + 2)), max(1, int(_WIDEST_FIGURE / layout.width)))
    check_count("n_columns", n_columns)
    axes = _grid(layout, len(names), n_columns)
    for ax, name in zip(axes, names, strict=True):
        _draw(ax, edges[edges["group"] == name], layout, plain(name), colors[name], edges["weight"].abs().max())
    note = (
        f"The {len(names)} largest of {len(net.groups)} groups"
        if groups is None and len(names) < len(net.groups)
        else ""
    )
    figure = axes[0].figure
    figure.legend(*_legend(_SIGNS), loc="lower center", ncols=2, frameon=False, fontsize=FONT_SIZE, borderaxespad=0)
    figure.text(0.005, 0.005, note, fontsize=FONT_SIZE, color="dimgray")
    return axes


def _grid(layout: Layout, count: int, n_columns: int) -> list[Axes]:
    """Make axes of exactly the layout's size, so that labels need not shrink."""
    n_rows = math.ceil(count / n_columns)
    cell_width, cell_height = layout.width + 20, layout.height + _TITLE_ROOM
    width, height = n_columns * cell_width, n_rows * cell_height + _LEGEND_ROOM
    figure = plt.figure(figsize=(width / 72, height / 72), layout="none")
    corners = [(k % n_columns * cell_width + 10, height - (k // n_columns + 1) * cell_height) for k in range(count)]
    return [figure.add_axes((x / width, y / height, layout.width / width, layout.height / height)) for x, y in corners]


def _legend(signs: tuple[str, str]) -> tuple[list[Line2D], tuple[str, str]]:
    return [Line2D([], [], color=POSITIVE, lw=2), Line2D([], [], color=NEGATIVE, lw=2)], signs


def _draw(ax: Axes, edges: pd.DataFrame, layout: Layout, title: str, color: str, largest: float) -> None:
    ax.set_title(title, fontsize=10)
    if not layout.centres:
        say_empty(ax, "No edges to draw")
        return
    ax.set(xlim=(0, layout.width), ylim=(layout.height, 0), xticks=[], yticks=[])
    ax.spines[:].set_color("#E0E0E0")
    box, points_per_pixel = ax.get_window_extent(), 72 / ax.figure.dpi
    scale = min(1.4, box.width * points_per_pixel / layout.width, box.height * points_per_pixel / layout.height)
    ends = [
        (layout.centres[source], layout.centres[target]) for source, target in edges[["source", "target"]].to_numpy()
    ]
    if ends:
        weights = edges["weight"].to_numpy()
        line_colors = np.where(weights > 0, POSITIVE, NEGATIVE).tolist()
        ax.add_collection(
            LineCollection(ends, colors=line_colors, linewidths=scale * (0.7 + 3 * np.abs(weights) / largest))
        )
    linked, tint = {*edges["source"], *edges["target"]}, tuple(0.8 + 0.2 * part for part in to_rgb(color))
    for gene, (x, y) in layout.centres.items():
        face, edge, ink = (tint, color, "black") if gene in linked else ("white", "none", "#A8A8A8")
        frame = {"boxstyle": "round,pad=0.25", "facecolor": face, "edgecolor": edge, "linewidth": 0.6}
        ax.text(
            x, y, plain(gene, LABEL_LIMIT), ha="center", va="center", fontsize=FONT_SIZE * scale, color=ink, bbox=frame
        )
