"""Plots of modules: where their edges are strong, what they are, and where they hold."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._utils.arguments import check_count, check_number
from ..get import networks_in
from ..results import Networks
from ._common import Save, axes_for, check_table, finish, grid, mark_passing, note_cut, plain, say_empty
from ._palette import module_color

_SETS_PER_MODULE = 3


def modules(
    net: Networks | AnnData,
    group: object = None,
    *,
    key: str = "fasjem",
    n: int = 25,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show how closely each module's genes correlate in each group. Grey means that its genes are silent there.

    Parameters
    ----------
    net, key
        The networks.
    group
        Show only the modules that are active in this group.
    n
        The most modules to show, largest first.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.modules(fb.datasets.example_networks(), show=False)
    """
    check_count("n", n)
    net = networks_in(net, key)
    table = net.modules(group)
    rows = table.assign(n_genes=table.groupby("module")["gene"].transform("size")).drop_duplicates("module").head(n)
    values = rows[[f"coherence_{name}" for name in net.groups]].to_numpy(float)
    labels = [f"{plain(row.name, 28)} ({row.n_genes})" for row in rows.itertuples()]
    title = "Modules, with their numbers of core genes" + note_cut(
        "largest", len(rows), table["module"].nunique(), "module"
    )
    axes = grid(ax, values, labels, net.groups, title, "Mean correlation of its closest genes")
    return finish("modules", axes, given=ax, show=show, save=save)


def enrichment(
    table: pd.DataFrame,
    *,
    n: int = 20,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show up to three gene sets for each module that has any, with the number of genes that they share.

    Parameters
    ----------
    table
        From :func:`fasjem_bio.enrich`.
    n
        The most sets to show.
    fdr
        The largest q-value to show.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> table = fb.enrich(fb.datasets.example_networks(), {"first ten": [f"G{i}" for i in range(10)]})
    >>> ax = fb.pl.enrichment(table, show=False)
    """
    check_table(table, "set", "enrich")
    rows, cut = _best_rows(table, n, fdr)
    labels = [plain(name, 44) for name in rows["set"]]
    axes = _bars(ax, rows, labels, f"Gene sets in modules{cut}", f"No set passes q ≤ {fdr:g}")
    return finish("enrichment", axes, given=ax, show=show, save=save)


def regulators(
    table: pd.DataFrame,
    *,
    n: int = 24,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show up to three regulators for each module that has any, with the number of their targets in it.

    A filled dot marks a regulator that is itself in the module, and an open one a regulator that is expressed.

    Parameters
    ----------
    table
        From :func:`fasjem_bio.regulators`.
    n
        The most regulators to show.
    fdr
        The largest q-value to show.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> table = fb.regulators(fb.datasets.example_networks(), {"G0": [f"G{i}" for i in range(10)]})
    >>> ax = fb.pl.regulators(table, show=False)
    """
    check_table(table, "regulator", "regulators")
    rows, cut = _best_rows(table, n, fdr)
    marks = np.select([rows["member"], rows["expressed"]], [" ●", " ○"], "")
    labels = [plain(name, 24) + mark for name, mark in zip(rows["regulator"], marks, strict=True)]
    title = f"Known regulators of modules (● in the module, ○ expressed){cut}"
    axes = _bars(ax, rows, labels, title, f"No regulator passes q ≤ {fdr:g}")
    return finish("regulators", axes, given=ax, show=show, save=save)


def preservation(
    table: pd.DataFrame,
    *,
    n: int = 25,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show each module's coherence in each group beyond that of random sets. A dot marks where it holds.

    Parameters
    ----------
    table
        From :func:`fasjem_bio.preservation`.
    n
        The most modules to show.
    fdr
        The largest q-value that gets a dot.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=80, n_cells=[300, 300])
    >>> ax = fb.pl.preservation(fb.preservation(fb.infer(adata, "cell_type"), adata, "cell_type"), show=False)
    """
    check_table(table, "z", "preservation")
    check_count("n", n)
    check_number("fdr", fdr)
    names, groups = table.groupby("module", sort=False)["name"].first().head(n), table["group"].unique().tolist()
    excess, qvalue = (
        table.assign(value=values)
        .pivot(index="module", columns="group", values="value")
        .reindex(names.index, columns=groups)
        .to_numpy(float)
        for values in (table["coherence"] - table["expected"], table["qvalue"])
    )
    title = f"Preservation (dot: q ≤ {fdr:g}; grey: silent)"
    title += note_cut("first", len(names), table["module"].nunique(), "module")
    axes = grid(ax, excess, [plain(name, 28) for name in names], groups, title, "Coherence beyond random sets")
    mark_passing(axes, qvalue <= fdr)
    return finish("preservation", axes, given=ax, show=show, save=save)


def _best_rows(table: pd.DataFrame, n: int, fdr: float) -> tuple[pd.DataFrame, str]:
    check_count("n", n)
    check_number("fdr", fdr)
    passing = table[table["qvalue"] <= fdr].sort_values("pvalue", kind="stable")
    rows = passing.groupby("module", sort=False).head(_SETS_PER_MODULE).head(n)
    rows = rows.assign(rank=pd.factorize(rows["module"])[0]).sort_values("rank", kind="stable")
    return rows, note_cut("leading", len(rows), len(passing), "significant test")


def _bars(ax: Axes | None, rows: pd.DataFrame, labels: list[str], title: str, if_empty: str) -> Axes:
    axes = axes_for(ax, 7.2, 1.2 + 0.2 * len(rows))
    axes.set_title(title, fontsize=9)
    if rows.empty:
        say_empty(axes, if_empty)
        return axes
    evidence = -np.log10(rows["qvalue"].clip(lower=1e-300))
    numbers = rows["module" if pd.api.types.is_integer_dtype(rows["module"]) else "rank"]
    bars = axes.barh(range(len(rows)), evidence, color=list(map(module_color, numbers)))
    counts = [f"{row.overlap} in {plain(row.name, 24)}" for row in rows.itertuples()]
    axes.bar_label(bars, counts, padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xlabel="−log₁₀ q", ylim=(len(rows) - 0.4, -0.6), xlim=(0, 1.6 * max(evidence.max(), 1)))
    return axes
