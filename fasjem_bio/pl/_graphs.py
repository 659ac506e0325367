"""Networks drawn as labels joined by lines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._utils.annotations import group_name
from .._utils.arguments import as_list, check_choice, check_count
from .._utils.messages import many
from ..get import networks_in
from ..results import Networks
from ._common import (
    NEGATIVE,
    POSITIVE,
    Save,
    axes_for,
    chosen_edges,
    finish,
    label_points,
    networks_of,
    note_shared_reads,
    plain,
    say_empty,
)
from ._drawing import Style, add_key, draw, fit_to_page, grid
from ._layout import lay_out
from ._palette import NEUTRAL, module_color

_MOST_PANELS, _MOST_LABELS = 12, 10
#: Leaves labels of five points, the least that journals take.
_SMALLEST_SCALE = 0.63
_SIGNS = ("positive partial correlation", "negative partial correlation")


def network(
    net: Networks | AnnData,
    group: object = None,
    *,
    key: str = "fasjem",
    genes: str | Sequence[str] | None = None,
    module: object = None,
    n_edges: int = 50,
    seed: int = 0,
    color: Literal["module", "group"] = "module",
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the leading edges of one group, which are the direct ones and then the strongest.

    Thicker lines have larger weights. Pale ones are not direct, dashed ones did not pass, and those with dashes
    and dots were lent by other groups.

    Parameters
    ----------
    net, key
        The networks.
    group
        The group; by default the consensus.
    genes
        Draw only the edges among these genes or, if it is a single gene, the edges of that gene.
    module
        Draw only the edges within this module, given by its number or name.
    n_edges
        The most edges to draw.
    seed
        Seeds the layout.
    color
        Colours the genes by their module, or with scanpy's colour of the group.
    shared_reads
        Whether to draw the pairs that share reads. Otherwise the key says how many were left out.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.network(fb.datasets.example_networks(), "A", show=False)
    """
    check_count("n_edges", n_edges)
    net, colors = networks_of(net, key)
    edges, choice = chosen_edges(net, net._one_network(group), genes, module)
    edges, n_left_out = net._without_shared_reads(edges, keep=shared_reads)
    name = group_name(group) if "group" in edges else "Consensus"
    title, top = (
        f"{plain(name)}{f', {choice}' * bool(choice)}: {_count(len(edges), n_edges, 'edge')}",
        edges.head(n_edges),
    )
    style = _style(net, top, None, color, shared_reads)
    drawn = _single(top, title, colors.get(name, NEUTRAL), style, note_shared_reads(n_left_out), seed, ax)
    return finish("network", drawn, given=ax, show=show, save=save)


def differential(
    net: Networks | AnnData,
    a: object,
    b: object = None,
    *,
    key: str = "fasjem",
    n_edges: int = 50,
    seed: int = 0,
    kind: Literal["scatter", "network"] = "scatter",
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Plot the partial correlations of two groups against each other, and name the pairs that differ.

    Parameters
    ----------
    net, key
        The networks.
    a, b
        The groups; by default `a` against the rest.
    n_edges, seed, shared_reads
        As in :func:`network`.
    kind
        ``"network"`` draws only the pairs that differ, as a network.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.differential(fb.datasets.example_networks(), "A", "B", show=False)
    """
    check_count("n_edges", n_edges)
    check_choice("kind", kind, ("scatter", "network"))
    net = networks_in(net, key)
    table, n_left_out = net._without_shared_reads(net.differential(a, b), keep=shared_reads)
    sides, note = (
        (plain(group_name(a)), "the rest" if b is None else plain(group_name(b))),
        note_shared_reads(n_left_out),
    )
    if kind == "scatter":
        drawn = _scatter(table, sides, min(n_edges, _MOST_LABELS), note, ax)
    else:
        changed = table[table["significant"]].rename(columns={"difference": "weight"})
        title, top = f"{' against '.join(sides)}: {_count(len(changed), n_edges, 'difference')}", changed.head(n_edges)
        style = Style((f"higher in {sides[0]}", f"higher in {sides[1]}"), top["weight"].abs().max(), None, {})
        drawn = _single(top, title, NEUTRAL, style, note, seed, ax)
    return finish("differential", drawn, given=ax, show=show, save=save)


def panel(
    net: Networks | AnnData,
    groups: Sequence[object] | None = None,
    *,
    key: str = "fasjem",
    genes: str | Sequence[str] | None = None,
    module: object = None,
    n_edges: int = 20,
    n_columns: int | None = None,
    seed: int = 0,
    color: Literal["module", "group"] = "module",
    shared_reads: bool = False,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw several groups on one layout, within a journal's page. A gene with no edge in a group is faded there.

    Parameters
    ----------
    net, key
        The networks.
    groups
        The groups; by default the twelve largest.
    genes, module
        As in :func:`network`.
    n_edges
        The most gene pairs in the layout, chosen by their best rank in any of the groups. Fewer are drawn if the
        labels would fall under five points.
    n_columns
        The number of panels in a row.
    seed, color, shared_reads
        As in :func:`network`.
    show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> len(fb.pl.panel(fb.datasets.example_networks(), show=False))
    3
    """
    net, colors = networks_of(net, key)
    edges, _ = chosen_edges(net, net.edges(), genes, module)
    drawn = _panels(net, colors, edges, groups, n_edges, n_columns, seed, color, shared_reads)
    return finish("panel", drawn, show=show, save=save)


def neighborhood(
    net: Networks | AnnData,
    gene: str,
    groups: Sequence[object] | None = None,
    *,
    key: str = "fasjem",
    n_edges: int = 12,
    n_columns: int | None = None,
    seed: int = 0,
    color: Literal["module", "group"] = "module",
    shared_reads: bool = False,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw one gene's partners in several groups, on one layout.

    Parameters
    ----------
    net, key
        The networks.
    gene
        The gene in the middle.
    groups, n_edges, n_columns, seed, color, shared_reads
        As in :func:`panel`.
    show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> axes = fb.pl.neighborhood(fb.datasets.example_networks(), "G12", show=False)
    """
    net, colors = networks_of(net, key)
    drawn = _panels(net, colors, net.neighbors(gene), groups, n_edges, n_columns, seed, color, shared_reads)
    return finish("neighborhood", drawn, show=show, save=save)


def _count(total: int, limit: int, noun: str) -> str:
    return f"the first {limit} of {many(total, noun)}" if total > limit else many(total, noun)


def _style(net: Networks, edges: pd.DataFrame, group: object, color: str, shared_reads: bool) -> Style:
    check_choice("color", color, ("module", "group"))
    table = net.modules(group, shared_reads=shared_reads) if color == "module" else pd.DataFrame()
    modules = {row.gene: (row.name, module_color(row.module)) for row in table.itertuples()}
    return Style(_SIGNS, edges["weight"].abs().max(), net.params["fdr"], modules)


def _single(edges: pd.DataFrame, title: str, color: str, style: Style, note: str, seed: int, ax: Axes | None) -> Axes:
    layout = lay_out(edges, seed)
    if ax is None:
        (ax,) = grid(layout, 1, 1, 1, style.key(edges), note)
    else:
        add_key(ax, style.key(edges), note, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0))
    draw(ax, edges, layout, title, color, style)
    return ax


def _panels(
    net: Networks,
    colors: dict[str, str],
    edges: pd.DataFrame,
    groups: Sequence[object] | None,
    n_edges: int,
    n_columns: int | None,
    seed: int,
    color: str,
    shared_reads: bool,
) -> list[Axes]:
    check_count("n_edges", n_edges)
    check_count("n_columns", 1 if n_columns is None else n_columns)
    largest = np.sort(np.argsort(-np.array(net.params["n_cells"]), kind="stable")[:_MOST_PANELS])
    names = [net.groups[net._group_index(group)] for group in as_list(groups)] or [net.groups[k] for k in largest]
    edges, n_left_out = net._without_shared_reads(edges[edges["group"].isin(names)], keep=shared_reads)
    ranked = (every := edges[["source", "target"]].drop_duplicates()).head(n_edges)
    style, count = _style(net, edges.merge(ranked), None, color, shared_reads), len(ranked)
    while True:
        shown, layout = edges.merge(ranked.head(count)), lay_out(ranked.head(count), seed)
        columns, scale = fit_to_page(layout, len(names), len(style.key(shown)), n_columns)
        if scale >= _SMALLEST_SCALE or count <= 4:
            break
        count = int(0.85 * count)
    notes = [
        f"the {len(names)} largest of {len(net.groups)} groups" * (groups is None and len(names) < len(net.groups)),
        f"{_count(len(every), count, 'pair')}{', to fit the page' * (count < len(ranked))}" * (count < len(every)),
        note_shared_reads(n_left_out),
    ]
    axes = grid(layout, len(names), columns, scale, style.key(shown, scale), "; ".join(filter(None, notes)))
    for ax, name in zip(axes, names, strict=True):
        draw(ax, shown[shown["group"] == name], layout, plain(name), colors[name], style)
    return axes


def _scatter(table: pd.DataFrame, sides: tuple[str, str], n_labels: int, note: str, ax: Axes | None) -> Axes:
    ax, table = axes_for(ax, 4.8, 4.8), table[table["tested"]]
    ax.set_title(f"{table['significant'].sum():,} of {len(table):,} pairs differ", fontsize=10)
    if table.empty:
        say_empty(ax, "No pair could be tested on both sides")
        return ax
    higher = table["difference"] > 0
    for rows, color, label in (
        (~table["significant"], NEUTRAL, "not significant"),
        (table["significant"] & higher, POSITIVE, f"higher in {sides[0]}"),
        (table["significant"] & ~higher, NEGATIVE, f"higher in {sides[1]}"),
    ):
        if rows.any():
            ax.scatter(table["weight_b"][rows], table["weight_a"][rows], s=12, color=color, linewidths=0, label=label)
    points = table[["weight_b", "weight_a"]].to_numpy()
    limits = min(points.min(), 0) - 0.08, max(points.max(), 0) + 0.08
    ax.axline((0, 0), slope=1, color="#707070", linewidth=0.6, linestyle="--", zorder=0)
    ax.set(
        xlim=limits,
        ylim=limits,
        xlabel=f"Partial correlation in {sides[1]}",
        ylabel=f"Partial correlation in {sides[0]}",
    )
    add_key(ax, ax.get_legend_handles_labels()[0], note, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    top = table[table["significant"]].head(n_labels)
    label_points(ax, points[: len(top)], [f"{plain(a)}–{plain(b)}" for a, b in top[["source", "target"]].to_numpy()])
    return ax
