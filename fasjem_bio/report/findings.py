"""The sentences with which the report and its sections open."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import many
from ..results import Comparison
from .contents import Contents

_MOST_PROGRAMMES, _MOST_CHANGES = 6, 3


def failed_checks(contents: Contents) -> list[str]:
    """Give each advice once."""
    results = filter(None, [contents.net, contents.comparison])
    return list(dict.fromkeys(advice for each in results for advice in each.checks().query("not passed")["advice"]))


def trust(contents: Contents) -> Iterator[str]:
    """Say how far the edges can be trusted."""
    net, pairs, params = contents.net, contents.pairs, contents.net.params
    if (checks := net.checks()).empty:
        yield "This result was stored without checks. Run infer again to get them."
    elif not failed_checks(contents):
        yield "Every check passed."
    yield from checks.loc[checks["check"] == "remedy", "advice"]
    found = f"{many(len(pairs), 'gene pair')} in {many(len(net.groups), 'group')}"
    if params["fdr"] and all(params["tests_withheld"]):
        yield "No pair was tested, so this report says nothing about which genes are linked."
    elif params["sparsity"] != "fdr":
        passing = f", and {(pairs['qvalue'] <= params['fdr']).sum():,} pass the tests" if params["fdr"] else ""
        yield f"The network has {found}. They were chosen by {params['sparsity']} and not by a test{passing}."
    elif pairs.empty:
        yield "No pair of genes could be proved to be linked. More cells may show links that these cannot."
    elif "direct" in pairs:
        yield (
            f"The network has {found}. The programmes leave {many(pairs['direct'].sum(), 'direct link')} among them, "
            f"of which about {100 * params['fdr']:g}% are expected to be false."
        )
    else:
        yield f"The network has {found}, of which about {100 * params['fdr']:g}% are expected to be false."
    if count := int((pairs["caveat"] != "").sum()):
        yield f"A caveat marks {count:,} of them as possibly technical."
    if "pattern" in pairs and len(pairs) and len(net.groups) > 1:
        shared, differing = (pairs["pattern"].isin(each).sum() for each in (["shared"], ["specific", "differential"]))
        yield (
            f"The groups share {many(shared, 'pair')} and differ in {differing:,}; for the other "
            f"{len(pairs) - shared - differing:,} the data cannot say."
        )


def known_pairs(validation: pd.DataFrame | None) -> Iterator[str]:
    """Say how many of the pairs each reference knows."""
    for row in () if validation is None else validation.drop_duplicates("reference", keep="last").itertuples():
        if not row.expected > 0:
            yield f"{row.reference} can judge none of the pairs."
            continue
        baseline = getattr(row, "correlation_enrichment", None)
        yield (
            f"{row.reference} knows {row.n_known:,} of the {row.n_testable:,} pairs that it can judge, which is "
            f"{row.enrichment:.3g} times chance (95% interval {row.enrichment_low:.3g} to {row.enrichment_high:.3g}). "
            f"The same genes, rewired, reach {row.degree_expected / row.expected:.3g}"
            + ("." if baseline is None else f", and as many of the strongest plain correlations {baseline:.3g}.")
        )


def main_programmes(contents: Contents) -> list[tuple[int, str, str]]:
    """Give the place, the name and a sentence for the modules of which most is known, and then for the largest."""

    def known(each: dict[str, Any]) -> int:
        return sum(
            map(bool, [each["functions"], each["regulators"], any(row["significant"] for row in each["activity"])])
        )

    chosen = sorted(enumerate(contents.programmes), key=lambda item: -known(item[1]))[:_MOST_PROGRAMMES]
    return [(at, each["name"], _describe(each)) for at, each in chosen]


def _describe(programme: dict[str, Any]) -> str:
    sentences = [f"has {many(len(programme['core']) + len(programme['joined']), 'gene')}."]
    if programme["caveat"]:
        sentences.append(f"It may be technical ({programme['caveat']}).")
    if programme["functions"]:
        best = programme["functions"][0]
        sentences.append(f"It is enriched for {best['name']} (q = {best['qvalue']:.1g}).")
    if programme["regulators"]:
        names = _in_a_row([each["name"] for each in programme["regulators"][:3]])
        sentences.append(f"It holds many known targets of {names}.")
    return " ".join(sentences)


def changes(change: Comparison) -> Iterator[str]:
    """Say what the condition changed: first the activities, and then the links."""
    if change._of_activity.pvalue.size:
        tested = change.activity().query("tested")
        passing = tested[tested["significant"]]
        yield f"Activity changes in {passing['module'].nunique():,} of the {tested['module'].nunique():,} modules."
        passing = passing.sort_values("log2_fold_change", key=abs, ascending=False)
        by_direction = passing.groupby(["name", "level", passing["log2_fold_change"] > 0], sort=False)
        for (name, level, up), rows in list(by_direction)[:_MOST_CHANGES]:
            effect = change._effects.iloc[change.levels.index(level)]
            group, size = rows[["group", "log2_fold_change"]].iloc[0]
            fold = f" ({2 ** abs(size):.1f}-fold{' per standard deviation' * (not effect['reference'])})"
            where = f" in {len(rows)} groups, most of all in {group}" if len(rows) > 1 else f" in {group}"
            where *= change.params["groupby"] is not None
            yield f"{_changed(change, name, effect, up=up)}{where}{fold * change.params['activity_in_log2']}."
    tables = [each[each["significant"]] for each in (change.modules(), change.edges())]
    modules, edges = (each[each["kind"] != "spread"] for each in tables)
    most = f", most of all in {edges['group'].mode()[0]}" if len(edges) and len(change.groups) > 1 else ""
    n_pairs = len(edges[["source", "target"]].drop_duplicates())
    n_modules = modules["module"].nunique()
    yield f"Links change within {many(n_modules, 'module')} and in {many(n_pairs, 'gene pair')}{most}."
    if n_spread := sum(int((each["kind"] == "spread").sum()) for each in tables):
        yield f"In {many(n_spread, 'further test')}, the genes only vary more or less."
    if modules.empty and edges.empty:
        yield "That rules out only large changes in links; the section on conditions says how large."


def _changed(change: Comparison, name: str, effect: pd.Series, *, up: bool) -> str:
    trait, level, reference = effect[["trait", "value", "reference"]]
    if interaction := change.params["interaction"]:
        what = f"change from {reference} to {level}" if reference else f"slope on {trait}"
        sides = f"where {interaction} is {effect['within']} than where it is {effect['within_reference']}"
        return f"The {what} of {name} is {'higher' if up else 'lower'} {sides}"
    if not reference:
        return f"{name} {'rises' if up else 'falls'} with {trait}"
    return f"{name} is {'higher' if up else 'lower'} in {effect['level']} than in {reference}"


def outcome(table: pd.DataFrame, quantity: str) -> str:
    """Count the significant rows of a table or, if there are none, say what that does and does not mean."""
    if table.empty:
        return "Nothing could be tested, so nothing is known either way."
    if count := int(table["significant"].sum()):
        return f"Of {many(len(table), 'test')}, {count:,} {'is' if count == 1 else 'are'} significant."
    sizes = table["detectable"].dropna()
    reach = f" A typical test would have shown {quantity} of {np.median(sizes):.2g}." if len(sizes) else ""
    return (
        f"None of the {len(table):,} tests is significant. That does not show that nothing changes, only that no "
        f"change stood out from the variation between these samples.{reach} Smaller changes need more samples."
    )


def _in_a_row(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
