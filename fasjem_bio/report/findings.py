"""The sentences with which the report and its sections open."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.messages import in_a_row, many, some_of
from ..results import Comparison
from .contents import Contents

_MOST_PROGRAMMES, _MOST_CHANGES, _MOST_LINKS, _MOST_NAMES = 4, 3, 5, 3


class Item(NamedTuple):
    """A finding: its subject, what is said of it, and the controls of the network that show it."""

    name: str
    text: str
    controls: dict[str, Any] | None


class Leading(NamedTuple):
    """The first items of a list, and words such as "4 of 40 modules"."""

    items: list[Item]
    extent: str


def failed_checks(contents: Contents) -> list[str]:
    """Give each advice once."""
    results = filter(None, [contents.net, contents.comparison])
    return list(dict.fromkeys(advice for each in results for advice in each.checks().query("not passed")["advice"]))


def passed_checks(contents: Contents) -> Iterator[str]:
    """Say whether there were checks, and what they made necessary."""
    if (checks := contents.net.checks()).empty:
        yield "This result was stored without checks. Run infer again to get them."
    elif not failed_checks(contents):
        yield "Every check passed."
    yield from checks.loc[checks["check"] == "remedy", "advice"]


def no_programmes(contents: Contents) -> str:
    """Say what the lack of modules means."""
    if all(contents.net.params["tests_withheld"]):
        return "The tests were withheld, so this report says nothing about programmes."
    return "No three genes or more could be shown to rise and fall together. More data may show what these cannot."


def main_programmes(contents: Contents) -> Leading:
    """Describe the modules of which most is known, and then the largest."""

    def known(each: dict[str, Any]) -> int:
        changes = any(row["significant"] for row in each["activity"])
        return sum(map(bool, [each["functions"], each["regulators"], changes])) - 2 * bool(each["caveat"])

    chosen = sorted(enumerate(contents.programmes), key=lambda item: -known(item[1]))[:_MOST_PROGRAMMES]
    items = [Item(each["name"], " ".join(_describe(contents, each)), {"module": at}) for at, each in chosen]
    return Leading(items, some_of(len(items), len(contents.programmes), "module"))


def _describe(contents: Contents, programme: dict[str, Any]) -> Iterator[str]:
    core = many(len(programme["core"]), "gene" if contents.has_own_sets else "core gene")
    yield f"has {core}" + f" and {many(len(programme['joined']), 'further member')}" * bool(programme["joined"]) + "."
    if programme["caveat"]:
        yield f"It may be technical ({programme['caveat']})."
    if programme.get("morans_i"):
        yield f"Its Moran's I on the tissue is {programme['morans_i']:.2f}."
    if sets := [each["name"] for each in programme["functions"] or ()]:
        yield f"It is enriched for {in_a_row(sets, 1)}."
    if names := [each["name"] for each in programme["regulators"] or ()]:
        yield f"It holds known targets of {in_a_row(names, _MOST_NAMES)}."
    if not sets and programme["active_in"] and len(contents.net.groups) > 1:
        yield f"It is active in {in_a_row(programme['active_in'].split('; '), _MOST_NAMES)}."


def second_factor(change: Comparison) -> str:
    """Say what is tested where there is an interaction."""
    if not (interaction := change.params["interaction"]):
        return ""
    return f"A change counts here only if its size differs with {interaction}. One that is alike throughout does not."


def activity_outcome(activity: pd.DataFrame, change: Comparison) -> str:
    """Count the modules that go up or down and, among many levels, those that move any."""
    if (passing := activity[activity["significant"]]).empty:
        return f"No module could be shown to go up or down. {_reach(activity, change._activity_change)}"
    text = f"Activity changes in {passing['module'].nunique():,} of {many(activity['module'].nunique(), 'module')}"
    if (n_levels := activity["level"].nunique()) > 1:
        kind = "levels and traits" if change._has_several_traits else "levels"
        text += f", for {passing['level'].nunique():,} of the {n_levels:,} {kind} that were tested"
    return f"{text}."


def main_changes(contents: Contents, activity: pd.DataFrame, change: Comparison) -> Leading:
    """Describe the clearest changes of activity. The levels of a trait that move a module one way are one change."""
    passing = activity[activity["significant"]].filter(["name", "group", "level", "log2_fold_change"])
    passing = passing.merge(change._effects, "left", "level").assign(up=lambda rows: rows["log2_fold_change"] > 0)
    changes = passing.groupby(["name", "trait", "within", "up"], sort=False)
    places = {each["activity"][0]["name"]: at for at, each in enumerate(contents.programmes) if each["activity"]}
    items = [
        Item(name, _describe_change(change, rows), {"module": places[name]} if name in places else None)
        for (name, *_), rows in islice(changes, _MOST_CHANGES)
    ]
    return Leading(items, some_of(len(items), changes.ngroups, "change"))


def _describe_change(change: Comparison, rows: pd.DataFrame) -> str:
    largest, params = rows.loc[rows["log2_fold_change"].abs().idxmax()], change.params
    trait, reference, side = largest["trait"], largest["reference"], "higher" if largest["up"] else "lower"
    levels, groups = (rows[name].unique().tolist() for name in ("value", "group"))
    if interaction := params["interaction"]:
        what = f"change from {reference} to {in_a_row(levels, _MOST_NAMES)}" if reference else f"slope on {trait}"
        sides = f"where {interaction} is {largest['within']} than where it is {largest['within_reference']}"
        text = f"has a {side} {what} {sides}"
    elif reference:
        first, second = (f"where {trait} is", "where it is") if change._has_several_traits else ("in", "in")
        text = f"is {side} {first} {in_a_row(levels, _MOST_NAMES)} than {second} {reference}"
    else:
        text = f"{'rises' if largest['up'] else 'falls'} with {trait}"
    if params["groupby"] is not None:
        text += f", in {some_of(len(groups), len(change.groups), 'group') if len(groups) > 1 else groups[0]}"
    if most := [largest["value"]] * (len(levels) > 1) + [largest["group"]] * (len(groups) > 1):
        text += f", and most in {' in '.join(most)}"
    size = abs(largest["log2_fold_change"])
    size = f"{2**size:.1f}-fold" if params["activity_in_log2"] else f"by {size:.2g} in the units of the data"
    return f"{text} ({size}{' per standard deviation' * (not reference)})."


def rewiring(contents: Contents) -> Iterator[str]:
    """Count the modules and the pairs whose links change."""
    tables = contents.link_tests.values()
    modules, edges = (each[each["significant"] & (each["kind"] != "spread")] for each in tables)
    counts = [
        (modules["module"].nunique(), "module"),
        (len(edges[["source", "target"]].drop_duplicates()), "gene pair"),
    ]
    if all(each.empty for each in tables):
        yield "No link could be tested for a change."
    elif found := [many(*each) for each in counts if each[0]]:
        yield f"Links change in {in_a_row(found)}."
    else:
        yield "No link could be shown to change, which rules out only large changes."
    if n_spread := sum(int((each["kind"] == "spread").sum()) for each in tables):
        yield f"In {many(n_spread, 'significant test')} of links, the genes only vary more or less."


def trends(table: pd.DataFrame) -> str:
    """Count the pairs whose link changes with time."""
    n_coupled, n_spread = (int((table["kind"] == kind).sum()) for kind in ("coupling", "spread"))
    spread = f" In {n_spread:,} more, the genes only vary more or less." * bool(n_spread)
    return f"Links could be shown to change with time in {n_coupled:,} of {many(len(table), 'gene pair')}.{spread}"


def between_groups(contents: Contents) -> str:
    """Count the pairs by their pattern."""
    if "pattern" not in (pairs := contents.pairs) or pairs.empty or len(contents.net.groups) < 2:
        return ""
    shared, differing = (pairs["pattern"].isin(each).sum() for each in (["shared"], ["specific", "differential"]))
    return (
        f"Between the groups, {many(differing, 'pair')} could be shown to differ and {shared:,} to be shared. "
        f"For the other {len(pairs) - shared - differing:,} the data cannot say."
    )


def links(contents: Contents) -> Iterator[str]:
    """Say how many pairs there are, and how far they can be trusted."""
    pairs, params = contents.pairs, contents.net.params
    found, fdr = many(len(pairs), "gene pair"), params["fdr"]
    rate = fdr and f"at a false discovery rate of {100 * fdr:g}%"
    if fdr and all(params["tests_withheld"]):
        yield "No pair was tested, so this report says nothing about which genes are linked."
    elif params["sparsity"] != "fdr":
        passing = f", and {(pairs['qvalue'] <= fdr).sum():,} pass the tests" if fdr else ""
        yield f"The network has {found}. They were chosen by {params['sparsity']} and not by a test{passing}."
    elif pairs.empty:
        yield "No pair of genes could be proved to be linked. More data may show links that these cannot."
    elif "direct" not in pairs:
        yield f"The network has {found}, {rate}."
        yield "This result is from a release that did not tell direct links from the others. Run infer again for that."
    else:
        n_direct = pairs["direct"].sum()
        count = f"{n_direct:,} {'is' if n_direct == 1 else 'are'}" if n_direct else "none could be shown to be"
        yield f"Of {found}, {count} direct, {rate}."
        if n_direct < len(pairs):
            yield "The others may only follow a programme."
    if n_marked := int((pairs["caveat"] != "").sum()):
        yield f"A caveat marks {many(n_marked, 'pair')} as possibly technical."


def main_links(contents: Contents) -> Leading:
    """Name the clearest direct links that have no caveat."""
    direct = contents.pairs[contents.pairs["direct"]] if "direct" in contents.pairs else contents.pairs[:0]
    items = [
        Item(f"{row.source}–{row.target}", " (negative)" * (row.weight < 0), {"gene": row.source, "direct": True})
        for row in direct[direct["caveat"] == ""].head(_MOST_LINKS).itertuples()
    ]
    return Leading(items, some_of(len(items), len(direct), "direct link"))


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


def outcome(table: pd.DataFrame, quantity: str) -> str:
    """Count the significant rows of a table or, if there are none, say what that does and does not mean."""
    if table.empty:
        return "Nothing could be tested, so nothing is known either way."
    if count := int(table["significant"].sum()):
        n_spread = int((table["kind"] == "spread").sum()) if "kind" in table else 0
        spread = f" In {n_spread:,} of those, the genes only vary more or less." * bool(n_spread)
        return f"Of {many(len(table), 'test')}, {count:,} {'is' if count == 1 else 'are'} significant.{spread}"
    return (
        f"Of {many(len(table), 'test')}, none is significant. That does not show that nothing changes, only that no "
        f"change stood out from the variation between these samples. {_reach(table, quantity)}"
    )


def _reach(table: pd.DataFrame, quantity: str) -> str:
    sizes = table["detectable"].dropna() if "detectable" in table else ()
    return f"A typical test would have shown {quantity} of {np.median(sizes):.2g}." if len(sizes) else ""
