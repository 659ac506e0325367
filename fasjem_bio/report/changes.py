"""The figures and tables of what changes with a condition, or along a time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import pl
from .._utils.messages import some_of
from ..results import Comparison
from .contents import Contents
from .findings import outcome
from .parts import Block, Figure, Parts
from .pictures import LEADING_MODULES, MOST_MODULES

#: A screen has millions of tests, which no browser could hold. All that are significant are shown in any case.
_MOST_TESTS = 50_000
_FIRST_COLUMNS = ["name", "gene", "source", "target", "group", "level", "direction", "kind"]


def changes(contents: Contents, parts: Parts) -> list[Block]:
    """Give a block to each question, from the one that needs the fewest samples to the one that needs the most."""
    blocks = _of_comparison(contents, contents.comparison, parts) if contents.comparison else []
    if (trends := contents.trends) is not None:
        figures = [parts.figure("trends", pl.trends, contents.net)] if len(trends) else []
        table = parts.table("trends", trends, "Each pair, with the clearest trend first.")
        blocks.append(Block(figures, [table], "Which pairs change with time?", outcome(trends, "")))
    if contents.comparison and len(untested := contents.comparison.untested()):
        table = parts.table("untested", untested, "These groups and levels lack some or all of their tests.")
        blocks.append(Block([], [table], "What could not be tested?"))
    return blocks


def _of_comparison(contents: Contents, change: Comparison, parts: Parts) -> list[Block]:
    blocks = []

    def add(
        name: str, heading: str, table: pd.DataFrame, figures: list[Figure], quantity: str = change._link_change
    ) -> None:
        shown = _as_shown(table.head(max(_MOST_TESTS, table["significant"].sum())), change)
        caption = "Samples are the replicates, and the clearest change is first."
        if len(shown) < len(table):
            caption += (
                f" These are the first {some_of(len(shown), len(table), 'test')}; the comparison's {name}() has all."
            )
        blocks.append(
            Block(figures, [parts.table(f"changed-{name}", shown, caption)], heading, outcome(table, quantity))
        )

    if (activity := contents.activity) is not None:
        figures = []
        if not parts.has("activity") or len(change._about) > LEADING_MODULES:
            figures.append(parts.figure("activity", pl.activity, change, n=MOST_MODULES))
        for row in activity.query("significant").head(1).itertuples():
            figures.append(parts.figure("sample-activity", pl.activity, change, row.module, row.group))
        add("activity", "Which modules go up or down?", activity, figures, change._activity_change)
    figures = [parts.figure("comparison-modules", pl.comparison, change, modules=True)]
    add("modules", "Which modules are rewired?", contents.link_tests["modules"], figures)
    if change._of_genes:
        add("genes", "Around which genes do links change?", change.genes().dropna(subset="pvalue"), [])
    table, figures = contents.link_tests["edges"], [parts.figure("comparison-edges", pl.comparison, change)]
    for row in table.query("significant").head(1).itertuples():
        name = "pair-across" if change.params["rows_are_samples"] else "pair"
        figures.append(parts.figure(name, pl.pair, change, row.source, row.target, row.group))
    add("edges", "Which pairs change?", table, figures)
    return blocks


def _as_shown(table: pd.DataFrame, change: Comparison) -> pd.DataFrame:
    """Give each row one direction, which is that of its test."""
    size = "effect" if "effect" in table else "log2_fold_change"
    hidden = ["module", "tested", "reason", "difference", *["group"] * (change.params["groupby"] is None)]
    # Earlier releases stored weights of another quantity than they tested.
    if "difference" in table and (table["difference"] * table["effect"] < 0).any():
        hidden += ["weight_reference", "weight"]
    direction = np.select([~table["significant"], table[size] > 0], ["", "higher"], "lower").astype(object)
    table = table.assign(direction=direction).drop(columns=hidden, errors="ignore")
    first = [name for name in (*_FIRST_COLUMNS, size) if name in table]
    names = {"n_genes": "n_genes_tested", "weight": "weight_level"}
    names |= {} if change.params["activity_in_log2"] else {"log2_fold_change": "activity_difference"}
    return table[[*first, *table.columns.drop(first)]].rename(columns=names)
