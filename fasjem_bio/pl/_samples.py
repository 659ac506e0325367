"""Draw the samples behind one test of a comparison."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.conditions.design import Term
from ..results import Comparison
from ._common import ACCENT, NEGATIVE, POSITIVE, axes_for, plain, say_empty
from ._palette import NEUTRAL, module_color

_MOST_LEVELS = 12


def contrast(change: Comparison) -> str:
    """Say what the effects are differences of."""
    params, levels = change.params, change._effects["value"].unique()
    if change._has_several_traits:
        text = "from the reference or per SD"
    elif params["reference"] is None:
        text = f"per standard deviation of {plain(params['condition'])}"
    else:
        text = f"{plain(levels[0]) if len(levels) == 1 else 'each level'} − {plain(params['reference'])}"
    return f"{text}, by {plain(params['interaction'])}" if params["interaction"] else text


def by_sample(
    ax: Axes | None, change: Comparison, samples: pd.DataFrame, tests: pd.DataFrame, title: str, scale: str
) -> Axes:
    """Draw each sample's ``value`` for the first of these tests. Of many levels, the clearest ones are shown."""
    axes, samples, effect = _prepared(ax, change, samples.dropna(subset="value"), tests, title)
    if samples.empty:
        return axes
    effects = change._effects[change._effects["trait"] == effect["trait"]].set_index("level")
    own, is_trend = (
        tests[(tests["group"] == tests["group"].iloc[0]) & tests["level"].isin(effects.index)],
        not effect["reference"],
    )
    samples, label = samples.assign(x=samples["condition"]), plain(effect["trait"])
    if not is_trend:
        values = effects["value"].unique()
        clearest = set(effects.loc[own["level"], "value"].unique()[:_MOST_LEVELS])
        levels = pd.Index([effect["reference"], *(each for each in values if each in clearest)])
        samples = samples[samples["condition"].isin(levels)]
        unit = pd.factorize(samples["paired" if effect["paired"] else "sample"])[0]
        samples = samples.assign(x=levels.get_indexer(samples["condition"]) + 0.24 * (unit * 0.618 % 1 - 0.5))
        axes.set_xticks(range(len(levels)), [plain(level, 16) for level in levels], rotation=90 * (len(levels) > 4))
        axes.set_xlim(-0.5, len(levels) - 0.5)
        n_asked = effects.loc[own["level"], "value"].nunique()
        label += f" (the clearest {len(clearest)} of {n_asked:,})" * (len(clearest) < n_asked)
    samples = samples.astype({"x": float}).assign(size=_sizes(change, samples))
    names = [effect["within_reference"], *effects["within"].unique()] if change.params["interaction"] else [""]
    for name, color in zip(names, _colors(len(names)), strict=True):
        rows = samples[samples["interaction"] == name] if name else samples
        for _, donor in rows.sort_values("x").groupby("paired") if effect["paired"] else ():
            axes.plot(
                donor["x"],
                donor["value"],
                color=color if name else NEUTRAL,
                alpha=0.4 if name else 1,
                linewidth=0.8,
                zorder=1,
            )
        axes.scatter(
            rows["x"], rows["value"], s=rows["size"], color=color, edgecolors="white", linewidths=0.5, zorder=2
        )
        if is_trend:
            _fitted_line(axes, rows["x"], rows["value"], color)
        elif name:
            means = rows.groupby(rows["x"].round())["value"].mean()
            axes.plot(means.index, means, color=color, linewidth=2, zorder=3)
    if change.params["interaction"]:
        _legend(axes, names, change.params["interaction"])
    axes.axhline(0, color="#707070", linewidth=0.5, linestyle=":")
    axes.set(xlabel=label, ylabel=scale)
    return axes


def genes_in_samples(
    ax: Axes | None, change: Comparison, samples: pd.DataFrame, tests: pd.DataFrame, title: str
) -> Axes:
    """Draw one gene against the other, on each side of the first of these tests."""
    axes, samples, effect = _prepared(ax, change, samples.dropna(subset=["source_value", "target_value"]), tests, title)
    if samples.empty:
        return axes
    names, side = [effect["reference"], effect["value"]], samples["condition"]
    if not effect["reference"]:
        names = ["lower half", "upper half"]
        side = pd.Series(np.array(names)[Term.of_trend(side.to_numpy(float)).codes], side.index)
    if change.params["interaction"]:
        names = [f"{name} in {within}" for within in effect[["within_reference", "within"]] for name in names]
        side = side + " in " + samples["interaction"]
    for name, color in zip(names, _colors(len(names)), strict=True):
        x, y = (samples.loc[side == name, each] for each in ("source_value", "target_value"))
        axes.scatter(x, y, s=18, color=color, edgecolors="white", linewidths=0.5)
        _fitted_line(axes, x, y, color)
    _legend(axes, names, effect["trait"])
    axes.set(xlabel=plain(samples["source"].iloc[0]), ylabel=plain(samples["target"].iloc[0]))
    return axes


def _prepared(
    ax: Axes | None, change: Comparison, samples: pd.DataFrame, tests: pd.DataFrame, title: str
) -> tuple[Axes, pd.DataFrame, pd.Series]:
    """Give axes with a title, and the samples and the effect of the first test."""
    axes, test = axes_for(ax, 4.2, 3.4), tests.iloc[0]
    effect = change._effects.iloc[change.levels.index(test["level"])]
    evidence = f"q = {test['qvalue']:.2g}" if test["tested"] else "untested"
    evidence += f" for {plain(test['level'])}" * (len(change.levels) > 1)
    evidence += f", that the effect differs with {plain(change.params['interaction'], 16)}" * bool(
        change.params["interaction"]
    )
    place = f" in {plain(test['group'])}" * (change.params["groupby"] is not None)
    axes.set_title(f"{title}{place}\n{evidence}", fontsize=10)
    if change._has_several_traits:
        samples = samples[samples["trait"] == effect["trait"]]
    if samples.empty:
        say_empty(axes, "No sample has a value")
    return axes, samples, effect


def _sizes(change: Comparison, samples: pd.DataFrame) -> pd.Series | int:
    return 18 if change.params["rows_are_samples"] else 8 + 60 * samples["n_cells"] / samples["n_cells"].max()


def _colors(count: int) -> list[str]:
    return [ACCENT] if count == 1 else [NEGATIVE, POSITIVE, *map(module_color, range(4, count + 2))]


def _fitted_line(axes: Axes, x: pd.Series, y: pd.Series, color: str) -> None:
    if x.nunique() > 1:
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, y.mean() + x.cov(y) / x.var() * (ends - x.mean()), color=color, linewidth=1.5, zorder=3)


def _legend(axes: Axes, names: list[str], title: str) -> None:
    # Labels that start with an underscore would be left out unless they are passed.
    handles = axes.collections[-len(names) :]
    axes.legend(handles, map(plain, names), title=plain(title), frameon=False, fontsize=8, title_fontsize=8)
