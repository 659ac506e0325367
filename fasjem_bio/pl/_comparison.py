"""Plots of a comparison of conditions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from .._utils.annotations import group_name
from .._utils.arguments import check_count
from ..results import Comparison
from ._common import (
    ACCENT,
    NEGATIVE,
    NEUTRAL,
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
    change = comparison_of(change)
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
    axes.set(xlabel=f"{_quantity(change, modules=modules)}, {_contrast(change)}", ylabel="−log₁₀ p")
    axes.set(xlim=(-reach, reach), ylim=(0, 1.12 * max(table["evidence"].max(), 1)))
    axes.legend(loc="best", frameon=False, fontsize=8)
    top = table.head(n_labels)
    names = top["name"].map(plain) if modules else top["source"].map(plain) + "–" + top["target"].map(plain)
    if group is None and len(change.groups) > 1:
        names = names + " (" + top["group"].map(lambda name: plain(name, 16)) + ")" if len(top) else names
    label_points(axes, top[["effect", "evidence"]].to_numpy(), list(names))
    return finish("comparison", axes, given=ax, show=show, save=save)


def pair(
    change: Comparison | AnnData,
    source: str,
    target: str,
    group: object = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show what was tested of one pair, in each sample. Larger points have more cells, and lines join paired samples.

    Parameters
    ----------
    change
        From :func:`fasjem_bio.compare`, or an AnnData that holds it.
    source, target
        The genes, in either order.
    group
        The group; by default the one with the most evidence of a difference.
    ax, show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> ax = fb.pl.pair(fb.datasets.example_comparison(), "G54", "G55", show=False)
    """
    change = comparison_of(change)
    source, target = change._label_of(source), change._label_of(target)
    if source == target or change.samples(source, target).empty:
        raise ValueError(f"The pair {source!r} and {target!r} was not compared. Choose one from edges().")
    tests = change.edges(group)
    tests = tests[tests["source"].isin([source, target]) & tests["target"].isin([source, target])]
    samples, title = change.samples(source, target, tests["group"].iloc[0]), f"{plain(source)} – {plain(target)}"
    axes = _by_sample(ax, change, samples, tests.iloc[0], title, f"{_quantity(change)} in the sample")
    return finish("pair", axes, given=ax, show=show, save=save)


def activity(
    change: Comparison | AnnData,
    module: object = None,
    group: object = None,
    *,
    n: int = 25,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Show which modules go up or down in each group or, given one module, its activity in each sample.

    In the overview a dot marks a significant change. In one module's plot, lines join paired samples.

    Parameters
    ----------
    change
        From :func:`fasjem_bio.compare`, or an AnnData that holds it.
    module
        One module, by its number or name; by default all.
    group
        One group. By default the overview has all, and one module is shown where it changes most clearly.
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
    change = comparison_of(change)
    table, in_log2 = change.activity(group), change.params["activity_in_log2"]
    if module is not None and len(samples := change.sample_activity(module, group)):
        test = table[table["module"] == samples["module"].iloc[0]].iloc[0]
        samples = samples[(samples["module"] == test["module"]) & (samples["group"] == test["group"])]
        samples, scale = samples.rename(columns={"activity": "value"}), "Activity, log₂" if in_log2 else "Activity"
        axes = _by_sample(ax, change, samples, test, plain(test["name"]), scale)
        return finish("activity", axes, given=ax, show=show, save=save)
    names = table.groupby("module", sort=False)["name"].first().head(n)
    columns = pd.MultiIndex.from_product(
        [[each for each in change.groups if each in set(table["group"])], change.levels]
    )
    changes, qvalue = (
        table.pivot(index="module", columns=["group", "level"], values=name)
        .reindex(names.index, columns=columns)
        .to_numpy(float)
        for name in ("log2_fold_change", "qvalue")
    )
    labels = [name if len(change.levels) == 1 else f"{name}: {level}" for name, level in columns]
    title = f"Activity of modules (dot: q ≤ {change.params['fdr']:g}; grey: untested)"
    scale = f"{'log₂ fold change' if in_log2 else 'Difference'}, {_contrast(change)}"
    axes = grid(ax, changes, [plain(name, 28) for name in names], labels, title, scale)
    mark_passing(axes, qvalue <= change.params["fdr"])
    return finish("activity", axes, given=ax, show=show, save=save)


def _quantity(change: Comparison, *, modules: bool = False) -> str:
    if change.params["tested_quantity"] == "covariance":
        return "Mean covariance" if modules else "Covariance"
    return f"{'Coherence' if modules else 'Partial correlation'} (Fisher's z)"


def _contrast(change: Comparison) -> str:
    level = plain(change.levels[0]) if len(change.levels) == 1 else "each level"
    reference = change.params["reference"]
    return f"per standard deviation of {level}" if reference is None else f"{level} − {plain(reference)}"


def _by_sample(
    ax: Axes | None, change: Comparison, samples: pd.DataFrame, test: pd.Series, title: str, scale: str
) -> Axes:
    samples, axes = samples.dropna(subset="value"), axes_for(ax, 4.2, 3.4)
    evidence = f"q = {test['qvalue']:.2g}" if test["tested"] else "untested"
    evidence += f" for {plain(test['level'])}" * (len(change.levels) > 1)
    axes.set_title(f"{title} in {plain(test['group'])}\n{evidence}", fontsize=10)
    if samples.empty:
        say_empty(axes, "No sample has a value")
        return axes
    samples = samples.assign(x=samples["condition"])
    if change.params["reference"] is not None:
        levels = [change.params["reference"], *change.levels]
        unit = pd.factorize(samples["paired" if change.params["paired"] else "sample"])[0]
        samples["x"] = pd.Index(levels).get_indexer(samples["condition"]) + 0.24 * (unit * 0.618 % 1 - 0.5)
        axes.set_xticks(range(len(levels)), [plain(level, 16) for level in levels])
        axes.set_xlim(-0.5, len(levels) - 0.5)
    for _, rows in samples.sort_values("x").groupby("paired") if change.params["paired"] else ():
        axes.plot(rows["x"], rows["value"], color=NEUTRAL, linewidth=0.8, zorder=1)
    axes.axhline(0, color="#707070", linewidth=0.5, linestyle=":")
    sizes = 8 + 60 * samples["n_cells"] / samples["n_cells"].max()
    axes.scatter(samples["x"], samples["value"], s=sizes, color=ACCENT, edgecolors="white", linewidths=0.5, zorder=2)
    axes.set(xlabel=plain(change.params["condition"]), ylabel=scale)
    return axes


def comparison_of(source: Comparison | AnnData) -> Comparison:
    """Take a comparison, or fetch the one that an AnnData holds."""
    if not isinstance(source, Comparison | AnnData):
        raise TypeError(f"Expected a Comparison or an AnnData that holds one, not a {type(source).__name__}.")
    return get.comparison(source) if isinstance(source, AnnData) else source
