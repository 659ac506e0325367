"""Bars and heat maps over groups."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy

from .._utils.annotations import group_name
from .._utils.arguments import check_count
from ..get import networks_in
from ..results import Networks
from ..results.patterns import PATTERNS
from ._common import (
    ACCENT,
    MOST_NAMED_GROUPS,
    SIGNED,
    UNTESTED,
    Save,
    axes_for,
    chosen_edges,
    finish,
    is_lent,
    name_ticks,
    networks_of,
    note_cut,
    note_shared_reads,
    plain,
    say_empty,
)
from ._palette import NEUTRAL

_PATTERN_COLORS = dict(zip(PATTERNS, ("#56B4E9", "#CC79A7", "#E69F00", NEUTRAL, UNTESTED), strict=True))


def sharing(
    net: Networks | AnnData,
    *,
    key: str = "fasjem",
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Count each group's edges by the ``pattern`` of the consensus table: shared, specific and so on.

    Edges that a group was only lent are hatched.

    Parameters
    ----------
    net, key
        The networks. Without tests every edge counts as untested.
    shared_reads
        Whether to count the pairs that share reads.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.sharing(fb.datasets.example_networks(), show=False)
    """
    net = networks_in(net, key)
    pairs = net.consensus()
    pairs = pairs if "pattern" in pairs else pairs.assign(pattern="untested")
    edges, n_left_out = net._without_shared_reads(
        net.edges().merge(pairs[["source", "target", "pattern"]]), keep=shared_reads
    )
    axes = axes_for(ax, 6, 1.2 + 0.22 * min(len(net.groups), MOST_NAMED_GROUPS))
    _title(axes, "Shared and specific edges", n_left_out)
    if edges.empty:
        say_empty(axes, "No edges to count")
    else:
        left = np.zeros(len(net.groups))
        lent, hatching = is_lent(edges, net.params["fdr"]), {"hatch": "/////", "edgecolor": "white", "linewidth": 0}
        for (pattern, color), helped in product(_PATTERN_COLORS.items(), (False, True)):
            rows = (edges["pattern"] == pattern) & (lent == helped)
            if rows.any():
                counts = edges.loc[rows, "group"].value_counts().reindex(net.groups, fill_value=0).to_numpy()
                style: dict[str, Any] = {"label": f"{pattern}, lent", **hatching} if helped else {"label": pattern}
                axes.barh(range(len(left)), counts, left=left, color=color, **style)
                left = left + counts
        name_ticks(axes.yaxis, net.groups)
        axes.set(xlabel="Edges", ylim=(len(left) - 0.4, -0.6))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return finish("sharing", axes, given=ax, show=show, save=save)


def heatmap(
    net: Networks | AnnData,
    *,
    key: str = "fasjem",
    genes: str | Sequence[str] | None = None,
    module: object = None,
    n_edges: int = 30,
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show the weight of the strongest pairs in every group.

    A dot marks a pair that was tested there and did not pass, which is no proof of absence. Grey means not tested.
    A ring marks an edge that the group was only lent.

    Parameters
    ----------
    net, key
        The networks.
    genes, module
        As in :func:`network`.
    n_edges
        The most pairs to show, by their best score in any group.
    shared_reads
        Whether to show the pairs that share reads.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.heatmap(fb.datasets.example_networks(), show=False)
    """
    check_count("n_edges", n_edges)
    net = networks_in(net, key)
    edges, choice = chosen_edges(net, net.edges(), genes, module)
    edges, n_left_out = net._without_shared_reads(edges, keep=shared_reads)
    pairs = (every := edges[["source", "target"]].drop_duplicates()).head(n_edges)
    axes = axes_for(ax, 3.8 + 0.25 * min(len(net.groups), MOST_NAMED_GROUPS), 2.4 + 0.16 * len(pairs))
    cut = note_cut("first", len(pairs), len(every), "pair")
    _title(axes, "Strongest edges by group" + f"\n{choice}" * bool(choice) + cut, n_left_out)
    if pairs.empty:
        say_empty(axes, "No edge joins these genes" if choice else "No edges to show")
    else:
        shown = edges.merge(pairs.assign(row=range(len(pairs))))
        places = shown["row"].to_numpy(), pd.Index(net.groups).get_indexer(shown["group"])
        weights = np.full((len(pairs), len(net.groups)), np.nan)
        weights[places] = shown["weight"]
        limit = np.nanmax(np.abs(weights))
        absent = np.isnan(weights) & net._was_tested(pairs)
        image = axes.imshow(
            np.where(absent, 0, weights),
            SIGNED.with_extremes(bad=UNTESTED),
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="nearest",
        )
        axes.set_yticks(
            range(len(pairs)), [f"{plain(a, 20)} – {plain(b, 20)}" for a, b in pairs.to_numpy()], fontsize=8
        )
        name_ticks(axes.xaxis, net.groups, rotation=90)
        axes.figure.colorbar(image, ax=axes, shrink=0.6, label="Partial correlation")
        rows, columns = np.nonzero(absent)
        dots = axes.scatter(columns, rows, s=2, color="dimgray", linewidths=0, label="tested, no edge")
        grey = Patch(color=UNTESTED, label="not tested" if net.params["fdr"] else "no edge; nothing was tested")
        marks: list[Any] = [dots, grey]
        if (lent := is_lent(shown, net.params["fdr"])).any():
            ring: dict[str, Any] = {"s": 14, "facecolors": "none", "edgecolors": "black", "linewidths": 0.6}
            marks.insert(0, axes.scatter(places[1][lent], places[0][lent], **ring, label="lent"))
        axes.legend(handles=marks, loc="upper left", bbox_to_anchor=(1, 0), frameon=False, fontsize=8, markerscale=1.5)
    return finish("heatmap", axes, given=ax, show=show, save=save)


def similarity(
    net: Networks | AnnData,
    *,
    key: str = "fasjem",
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show the cosine similarity of the groups' edge weights, with similar groups side by side.

    A small group has few edges, and so looks less like any other.

    Parameters
    ----------
    net, key
        The networks.
    shared_reads
        Whether to count the pairs that share reads, which are alike in all groups.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.similarity(fb.datasets.example_networks(), show=False)
    """
    net = networks_in(net, key)
    edges, n_left_out = net._without_shared_reads(net.edges(), keep=shared_reads)
    side = 2.8 + 0.16 * min(len(net.groups), MOST_NAMED_GROUPS)
    axes = axes_for(ax, side + 1, side)
    _title(axes, "Similarity between groups", n_left_out)
    if edges.empty:
        say_empty(axes, "No edges to compare")
    else:
        table = edges.pivot(index="group", columns=["source", "target"], values="weight")
        weights = table.reindex(net.groups).fillna(0).to_numpy()
        directions = weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
        order = hierarchy.leaves_list(hierarchy.linkage(directions, "average")) if len(weights) > 1 else [0]
        cosines = directions[order] @ directions[order].T
        image = axes.imshow(cosines, "viridis", vmin=min(0, cosines.min()), vmax=1, interpolation="nearest")
        name_ticks(axes.xaxis, [net.groups[k] for k in order], rotation=90)
        name_ticks(axes.yaxis, [net.groups[k] for k in order])
        axes.figure.colorbar(image, ax=axes, shrink=0.7, label="Cosine of edge weights")
    return finish("similarity", axes, given=ax, show=show, save=save)


def hubs(
    net: Networks | AnnData,
    group: object = None,
    *,
    key: str = "fasjem",
    n: int = 15,
    by: Literal["degree", "excess"] = "degree",
    direct: bool = False,
    shared_reads: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show the genes with the most partners.

    Parameters
    ----------
    net, key
        The networks.
    group
        The group; by default the consensus.
    n
        The most genes to show.
    by, direct, shared_reads
        As in :meth:`.Networks.hubs`. With ``"excess"``, a tick marks the partners of equally abundant genes.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.hubs(fb.datasets.example_networks(), "A", show=False)
    """
    net, colors = networks_of(net, key)
    check_count("n", n)
    table = (every := net.hubs(group, len(net.genes), by=by, direct=direct, shared_reads=shared_reads)).head(n)
    axes = axes_for(ax, 4.5, 1.2 + 0.18 * len(table))
    name = None if group is None or net._means_consensus(group) else group_name(group)
    cut = note_cut("first", len(table), len(every), "linked gene")
    _title(axes, f"Hubs of {plain(name or 'the consensus')}{cut}", every.attrs["n_shared_reads"])
    if table.empty:
        say_empty(axes, "No gene has an edge")
    else:
        axes.barh(range(len(table)), table["degree"], color=ACCENT if name is None else colors[name])
        if by == "excess":
            axes.plot(table["expected"], range(len(table)), "|", color="black", label="expected at its abundance")
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, frameon=False, fontsize=8)
        axes.set_yticks(range(len(table)), map(plain, table["gene"]), fontsize=8)
        axes.set(xlabel="Direct partners" if direct else "Partners", ylim=(len(table) - 0.4, -0.6))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish("hubs", axes, given=ax, show=show, save=save)


def _title(axes: Axes, title: str, n_left_out: int) -> None:
    axes.set_title(title + f"\n({note_shared_reads(n_left_out)})" * bool(n_left_out), fontsize=9)
