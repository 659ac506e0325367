"""Plots of checks, validation and tuning."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._utils.annotations import group_name
from .._utils.messages import UnknownNameError
from ..get import networks_in
from ..results import Networks
from ..tl._tune import Tuning
from ._common import (
    ACCENT,
    MOST_NAMED_GROUPS,
    POSITIVE,
    Save,
    axes_for,
    check_table,
    finish,
    name_ticks,
    plain,
    say_empty,
    shorten,
)

_BASELINE = "#E69F00"


def checks(
    net: Networks | AnnData, *, key: str = "fasjem", ax: Axes | None = None, show: bool | None = None, save: Save = None
) -> Axes | None:
    """Show how wide the z scores of random pairs are in each group, and name the other checks that failed.

    Parameters
    ----------
    net, key
        The networks.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.checks(fb.datasets.example_networks(), show=False)
    """
    table = networks_in(net, key).checks()
    null, failed = table[table["check"] == "random_pairs"], table.loc[~table["passed"], "check"].unique()
    axes = axes_for(ax, 5.5, 1.5 + 0.2 * min(len(null), MOST_NAMED_GROUPS))
    outcome = f"Failed: {', '.join(failed)}" if len(failed) else "All checks passed" if len(table) else "Not checked"
    axes.set_title(outcome, fontsize=10, color=POSITIVE if len(failed) else "black")
    if null["value"].isna().all():
        say_empty(axes, "The null was not judged; see checks()")
    else:
        for rows, marker, color, label in (
            (null["passed"], "o", ACCENT, "passed"),
            (~null["passed"], "X", POSITIVE, "failed"),
        ):
            if rows.any():
                axes.plot(null["value"][rows], np.flatnonzero(rows), marker, color=color, label=label)
        axes.axvline(1, color="#707070", linestyle="--", linewidth=0.8, label="ideal")
        name_ticks(axes.yaxis, [name or "all together" for name in null["group"]])
        limits = min(0.8, null["value"].min() - 0.05), max(1.3, 1.05 * null["value"].max())
        axes.set(xlabel="Width of the z scores of random pairs", xlim=limits, ylim=(len(null) - 0.4, -0.6))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return finish("checks", axes, given=ax, show=show, save=save)


def validation(
    table: pd.DataFrame,
    reference: str | None = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show how enriched each group's edges are for known pairs, with the interval and the baselines.

    Parameters
    ----------
    table
        From :func:`fasjem_bio.validate`.
    reference
        The name of the reference; by default the first.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> table = fb.validate(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> ax = fb.pl.validation(table, show=False)
    """
    check_table(table, "n_known", "validate")
    rows, name = _select(table, "reference", reference, 0)
    axes, at = axes_for(ax, 6.5, 1.5 + 0.24 * min(len(rows), MOST_NAMED_GROUPS)), np.arange(len(rows))
    if not rows["n_testable"].any():
        say_empty(axes, "No edges that the reference can judge")
        return finish("validation", axes, given=ax, show=show, save=save)
    # Tables that were saved by an earlier release have no interval.
    axes.hlines(at, *(rows.get(f"enrichment_{end}", rows["enrichment"]) for end in ("low", "high")), color=ACCENT)
    axes.plot(rows["enrichment"], at, "o", color=ACCENT, label="these edges, with a 95% interval")
    if "correlation_enrichment" in rows:
        axes.plot(
            rows["correlation_enrichment"], at, "D", markersize=4, color=_BASELINE, label="as many top correlations"
        )
    if "degree_expected" in rows:
        rewired = rows["degree_expected"] / rows["expected"].where(rows["expected"] > 0)
        axes.plot(rewired, at, "|", markersize=9, color="black", label="the same genes, rewired")
    axes.axvline(1, color="#707070", linestyle="--", linewidth=0.8, label="random pairs")
    counts = [f"{shorten(row.group, 22)} ({row.n_known}/{row.n_testable})" for row in rows.itertuples()]
    name_ticks(axes.yaxis, counts)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Known pairs, times those of random pairs", ylim=(len(rows) - 0.4, -0.6))
    end = 1.3 * max(axes.get_xlim()[1], 2)
    steps = np.outer(10 ** np.arange(8), [1, 2, 5] if end < 300 else [1]).ravel()
    axes.set(xticks=[0, *steps[steps <= end]], xlim=(0, end))
    axes.set_title(f"{plain(name, 48)} (known/judged edges)", fontsize=9)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return finish("validation", axes, given=ax, show=show, save=save)


def precision(
    curve: pd.DataFrame,
    reference: str | None = None,
    group: object = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show the share of known pairs against rank.

    Parameters
    ----------
    curve
        From :func:`fasjem_bio.precision_curve`.
    reference
        The name of the reference; by default the first.
    group
        The group; by default the consensus.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> curve = fb.precision_curve(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> ax = fb.pl.precision(curve, show=False)
    """
    check_table(curve, "rank", "precision_curve")
    axes = axes_for(ax, 5, 3.2)
    if curve.empty:
        say_empty(axes, "No edges that the reference can judge")
    else:
        rows, name = _select(curve, "reference", reference, 0)
        rows, group = _select(rows, "group", group, -1)
        for method, line in rows.groupby("method", sort=False):
            label, color = ("FASJEM", ACCENT) if method == "fasjem" else ("correlation", _BASELINE)
            axes.plot(line["rank"], line["precision"], color=color, label=label, marker="." if len(line) < 30 else "")
        ours = rows[rows["method"] == rows["method"].iloc[0]]
        axes.plot(ours["rank"], ours["chance"], color="#707070", linestyle="--", label="chance")
        axes.set(xscale="log", xlabel="Rank", ylabel="Share known", ylim=(0, None))
        axes.set_title(f"{plain(name)}, {plain(group)}", fontsize=10)
        axes.legend(frameon=False, fontsize=8)
    return finish("precision", axes, given=ax, show=show, save=save)


def tuning(result: Tuning, *, ax: Axes | None = None, show: bool | None = None, save: Save = None) -> Axes | None:
    """Show the loss along the path, with a line for each v and ε and a ring on the best setting.

    Parameters
    ----------
    result
        From :func:`fasjem_bio.tune`.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> ax = fb.pl.tuning(fb.tune(adata, "cell_type", criterion="ebic"), show=False)
    """
    axes, table = axes_for(ax, 6, 3.4), result.table
    for (v, epsilon), line in table.sort_values("n_edges").groupby(["v", "epsilon"]):
        axes.errorbar(
            line["n_edges"], line["loss"], line.get("stderr"), marker=".", label=f"v = {v:g}, ε = {epsilon:g}"
        )
    best = table.loc[table["loss"].idxmin()]
    axes.plot(
        best["n_edges"],
        best["loss"],
        "o",
        color="black",
        fillstyle="none",
        markersize=11,
        label=f"best, λ = {best['lam']:.3g}",
    )
    axes.set_xscale("log" if table["n_edges"].min() > 0 else "symlog")
    axes.set(
        xlabel="Gene pairs", ylabel="Held-out log residual variance" if result.criterion == "cv" else "Extended BIC"
    )
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return finish("tuning", axes, given=ax, show=show, save=save)


def _select(table: pd.DataFrame, column: str, value: object, default: int) -> tuple[pd.DataFrame, str]:
    name = table[column].iloc[default] if value is None else group_name(value)
    if not (table[column] == name).any():
        raise UnknownNameError(f"{column} with edges named", name, table[column].unique())
    return table[table[column] == name], name
