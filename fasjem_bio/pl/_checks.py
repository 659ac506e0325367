"""Plots of validation and tuning."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._annotations import group_name
from ..core.messages import UnknownNameError
from ..tl._tune import Tuning
from ._common import ACCENT, MOST_NAMED_GROUPS, NEUTRAL, Save, axes_for, finish, name_ticks, plain, say_empty

_BARS = {
    "n_known": ("FASJEM", ACCENT),
    "correlation_n_known": ("correlation", "#E69F00"),
    "degree_expected": ("chance, same degrees", "#707070"),
    "expected": ("chance, uniform", NEUTRAL),
}


def validation(
    table: pd.DataFrame,
    reference: str | None = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show the known pairs among each group's edges, beside what chance would give.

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
    _check_table(table, "n_known", "validate")
    rows, name = _select(table, "reference", reference, 0)
    columns = [column for column in _BARS if column in rows]
    axes = axes_for(ax, 6.5, 1.4 + min(0.1 * len(columns) * len(rows), 0.22 * MOST_NAMED_GROUPS))
    for number, column in enumerate(columns):
        height = 0.8 / len(columns)
        at = np.arange(len(rows)) - 0.4 + (number + 0.5) * height
        axes.barh(at, rows[column], height, color=_BARS[column][1], label=_BARS[column][0])
    name_ticks(axes.yaxis, rows["group"].tolist())
    axes.set(xlabel="Known pairs among the edges", ylim=(len(rows) - 0.4, -0.6), xlim=(0, max(axes.get_xlim()[1], 1)))
    axes.set_title(plain(name, 48), fontsize=10)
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
    _check_table(curve, "rank", "precision_curve")
    axes = axes_for(ax, 5, 3.2)
    if curve.empty:
        say_empty(axes, "No edges that the reference can judge")
    else:
        rows, name = _select(curve, "reference", reference, 0)
        rows, group = _select(rows, "group", group, -1)
        for method, line in rows.groupby("method", sort=False):
            label, color = _BARS["n_known" if method == "fasjem" else "correlation_n_known"]
            axes.plot(line["rank"], line["precision"], color=color, label=label, marker="." if len(line) < 30 else "")
        axes.axhline(rows["chance"].iloc[0], color="#707070", linestyle="--", label="chance")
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


def _check_table(table: object, column: str, maker: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise TypeError(f"Expected the table that fasjem_bio.{maker} returns.")


def _select(table: pd.DataFrame, column: str, value: object, default: int) -> tuple[pd.DataFrame, str]:
    name = table[column].iloc[default] if value is None else group_name(value)
    if not (table[column] == name).any():
        raise UnknownNameError(f"{column} with edges named", name, table[column].unique())
    return table[table[column] == name], name
