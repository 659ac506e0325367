"""Plots of a comparison of conditions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from .._utils.annotations import group_name
from .._utils.arguments import check_count
from .._utils.messages import UnknownNameError
from ..results import Comparison
from ._common import (
    MOST_NAMED_GROUPS,
    NEGATIVE,
    POSITIVE,
    Save,
    axes_for,
    finish,
    grid,
    label_points,
    mark_passing,
    plain,
    say_empty,
)
from ._palette import NEUTRAL
from ._samples import by_sample, contrast, genes_in_samples

_LINEAR_REACH = 10


def comparison(
    change: Comparison | AnnData,
    group: object = None,
    *,
    modules: bool = False,
    n_labels: int = 8,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show each test's effect against its evidence. Those that pass are coloured, and the strongest are named.

    Parameters
    ----------
    change
        From :func:`fasjem_bio.compare`, or an AnnData that holds it.
    group
        One group; by default all.
    modules
        Whether to show the modules in place of the edges.
    n_labels
        The most points to name.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.comparison(fb.datasets.example_comparison(), show=False)
    """
    check_count("n_labels", n_labels, minimum=0)
    change = get.comparison_in(change)
    table = change.modules(group) if modules else change.edges(group)
    table, axes = table[table["tested"]], axes_for(ax, 5.5, 4)
    params, passing = change.params, table[table["significant"]]
    scope = "" if group is None else f" in {plain(group_name(group))}"
    axes.set_title(
        f"{len(passing):,} of {len(table):,} {'module' if modules else 'edge'} tests pass{scope}", fontsize=10
    )
    if table.empty:
        say_empty(axes, "Nothing could be tested")
        return finish("comparison", axes, given=ax, show=show, save=save)
    table = table.assign(evidence=-np.log10(table["pvalue"].clip(lower=1e-300)))
    for rows, color, label in (
        (~table["significant"], NEUTRAL, f"q > {params['fdr']:g}"),
        (table["significant"] & (table["effect"] > 0), POSITIVE, "higher"),
        (table["significant"] & (table["effect"] < 0), NEGATIVE, "lower"),
    ):
        if rows.any():
            x, y = table.loc[rows, ["effect", "evidence"]].to_numpy().T
            axes.scatter(x, y, s=12, color=color, linewidths=0, label=label, rasterized=rows.sum() > 2000)
    reach = 1.3 * table["effect"].abs().max() or 1
    if reach > _LINEAR_REACH:  # The covariances of rare genes are vast, and would squeeze all others into a line.
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=f"{_quantity(change, modules=modules)}, {contrast(change)}", ylabel="−log₁₀ p")
    axes.set(xlim=(-reach, reach), ylim=(0, 1.12 * max(table["evidence"].max(), 1)))
    axes.legend(loc="best", frameon=False, fontsize=8)
    top = table.head(n_labels)
    names = top["name"].map(plain) if modules else top["source"].map(plain) + "–" + top["target"].map(plain)
    for column, is_needed in (("group", group is None and len(change.groups) > 1), ("level", len(change.levels) > 1)):
        if is_needed and len(top):
            names = names + " (" + top[column].map(lambda name: plain(name, 16)) + ")"
    label_points(axes, top[["effect", "evidence"]].to_numpy(), list(names))
    return finish("comparison", axes, given=ax, show=show, save=save)


def pair(
    change: Comparison | AnnData,
    source: str,
    target: str,
    group: object = None,
    *,
    level: object = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show what was tested of one pair, in each sample. Larger points have more cells, and lines join paired samples.

    Where each row of the data is a sample, one gene is drawn against the other, with a line for each condition.

    Parameters
    ----------
    change
        From :func:`fasjem_bio.compare`, or an AnnData that holds it.
    source, target
        The genes, in either order.
    group, level
        The group and the level or trait; by default those with the most evidence of a difference.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.pair(fb.datasets.example_comparison(), "G54", "G55", show=False)
    """
    change = get.comparison_in(change)
    source, target = change._label_of(source), change._label_of(target)
    if source == target or change.samples(source, target).empty:
        raise ValueError(f"The pair {source!r} and {target!r} was not compared. Choose one from edges().")
    tests = _of_level(change, change.edges(group), level)
    tests = tests[tests["source"].isin([source, target]) & tests["target"].isin([source, target])]
    samples, title = change.samples(source, target, tests["group"].iloc[0]), f"{plain(source)} – {plain(target)}"
    if change.params["rows_are_samples"]:
        axes = genes_in_samples(ax, change, samples, tests, title)
    else:
        axes = by_sample(ax, change, samples, tests, title, f"{_quantity(change)} in the sample")
    return finish("pair", axes, given=ax, show=show, save=save)


def activity(
    change: Comparison | AnnData,
    module: object = None,
    group: object = None,
    *,
    level: object = None,
    n: int = 25,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show which modules go up or down in each group or, given one module, its activity in each sample.

    The overview is a map of modules by groups, levels or traits, in which a dot marks a significant change. Of over
    40 columns it has those with the most evidence. With an interaction, each difference follows the two effects that
    it compares. In one module's plot, lines join paired samples.

    Parameters
    ----------
    change
        From :func:`fasjem_bio.compare`, or an AnnData that holds it.
    module
        One module, by its number or name; by default all.
    group
        One group. By default the overview has all, and one module is shown where it changes most clearly.
    level
        One of :attr:`fasjem_bio.Comparison.levels`, with the same default.
    n
        The most modules in the overview, those with the most evidence first.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.activity(fb.datasets.example_comparison(), show=False)
    >>> ax = fb.pl.activity(fb.datasets.example_comparison(), 0, show=False)
    """
    check_count("n", n)
    change = get.comparison_in(change)
    table, in_log2 = _of_level(change, change.activity(group), level), change.params["activity_in_log2"]
    if module is not None and len(samples := change.sample_activity(module, group)):
        tests = table[table["module"] == samples["module"].iloc[0]]
        samples = samples[(samples["module"] == tests["module"].iloc[0]) & (samples["group"] == tests["group"].iloc[0])]
        samples, scale = samples.rename(columns={"activity": "value"}), "Activity, log₂" if in_log2 else "Activity"
        axes = by_sample(ax, change, samples, tests, plain(tests["name"].iloc[0]), scale)
    else:
        axes = _map(ax, change, table, n, f"{'log₂ fold change' if in_log2 else 'Difference'}, {contrast(change)}")
    return finish("activity", axes, given=ax, show=show, save=save)


def _map(ax: Axes | None, change: Comparison, table: pd.DataFrame, n: int, scale: str) -> Axes:
    """Draw the modules and the columns that come first in this table, the columns in their own order."""
    names, every = table.groupby("module", sort=False)["name"].first(), table.drop_duplicates(["group", "level"])
    sides = ["effect_in_reference", "effect_in_level"] * bool(change.params["interaction"])
    columns = every.head(MOST_NAMED_GROUPS // (1 + len(sides)))
    places = [pd.Index(getattr(change, f"{name}s")).get_indexer(columns[name]) for name in ("level", "group")]
    columns = columns.iloc[np.lexsort(places)]
    cells = pd.MultiIndex.from_tuples(
        [(module, *each) for module in names.index[:n] for each in columns[["group", "level"]].to_numpy()],
        names=["module", "group", "level"],
    )
    shown = table.set_index(cells.names).reindex(cells)
    shape = len(names[:n]), len(columns) * (1 + len(sides))
    passing = np.pad(shown[["significant"]].to_numpy(bool), ((0, 0), (len(sides), 0))).reshape(shape)
    labels = []
    for row in columns.itertuples():
        parts = [row.group] * (len(change.groups) > 1) + [row.level] * (
            len(change.levels) > 1 or len(change.groups) == 1
        )
        kinds = [f"in {row.interaction_reference}", f"in {row.interaction}", "difference"] if sides else [""]
        labels += [": ".join(filter(None, [*parts, kind])) for kind in kinds]
    title = f"Activity of modules (dot: q ≤ {change.params['fdr']:g}; grey: untested)"
    what = "groups" if len(change.levels) == 1 else "levels" if len(change.groups) == 1 else "groups and levels"
    cuts = [
        f"{count:,} of {total:,} {kind}"
        for count, total, kind in ((shape[0], len(names), "modules"), (len(columns), len(every), what))
        if count < total
    ]
    title += f"\nThe clearest {' and '.join(cuts)}" * bool(cuts)
    values = shown[[*sides, "log2_fold_change"]].to_numpy(float).reshape(shape)
    # The few hits of a screen would otherwise look like its noise.
    reach = float(np.median(np.abs(values[passing]))) if passing.any() else 0
    axes = grid(ax, values, [plain(name, 28) for name in names[:n]], labels, title, scale, reach)
    mark_passing(axes, passing)
    for gap in range(3, shape[1], 3) if sides else ():
        axes.axvline(gap - 0.5, color="black", linewidth=0.6)
    return axes


def _of_level(change: Comparison, table: pd.DataFrame, level: object) -> pd.DataFrame:
    if level is not None and group_name(level) not in change.levels:
        raise UnknownNameError("level", level, change.levels)
    return table if level is None else table[table["level"] == group_name(level)]


def _quantity(change: Comparison, *, modules: bool = False) -> str:
    if change.params["tested_quantity"] == "covariance":
        return "Mean covariance" if modules else "Covariance"
    pairs = "Correlation" if change.params["rows_are_samples"] else "Partial correlation"
    return f"{'Coherence' if modules else pairs} (Fisher's z)"
