"""Put a comparison into a few lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._utils.messages import listing

if TYPE_CHECKING:
    from .comparison import Comparison

_MOST_LINES = 16


def summary(change: Comparison) -> str:
    """Give the design, the counts of findings, what was decided, and what a table without findings rules out."""
    checks = change._checks
    failed = (f"Failed check: {advice}" for advice in checks.loc[~checks["passed"], "advice"].unique())
    return "\n".join([headline(change), *_counts(change), *change.params["decisions"], *_limits(change), *failed])


def headline(change: Comparison) -> str:
    """Describe the design."""
    params, effects = change.params, change._effects
    what = f"{len(params['condition'])} traits"
    if not change._has_several_traits:
        against = "as a trend" if params["reference"] is None else f"against {params['reference']!r}"
        what = f"{params['condition']!r} {against}"
    if params["interaction"]:
        within, reference = listing(effects["within"].unique(), 4), effects["within_reference"].iloc[0]
        what += f", in {within} less that in {reference!r} of {params['interaction']!r},"
    pairing = f", paired by {params['paired']!r}" if params["paired"] else ""
    n_samples = change._samples["trait"].value_counts().max()
    return f"Comparison of {what} in {n_samples:,} samples{pairing} (fdr={params['fdr']:g})"


def _counts(change: Comparison) -> Iterator[str]:
    """Give a line to each group and level or, of many, to those with the most findings."""
    tables = {"activities": change._of_activity, "modules": change._of_modules, "edges": change._of_pairs}
    passing = {name: (each.qvalue <= change.params["fdr"]).sum(axis=0) for name, each in tables.items()}
    tested = {name: np.isfinite(each.qvalue).sum(axis=0) for name, each in tables.items()}
    findings = np.sum(list(passing.values()), axis=0).ravel()
    shown = np.arange(len(findings))
    if len(shown) > _MOST_LINES:
        shown = np.sort(
            np.lexsort([-findings, -passing["activities"].ravel()])[: min(_MOST_LINES, np.count_nonzero(findings))]
        )
    groups, levels = np.divmod(shown, len(names := change.levels))
    width = max((len(change.groups[k]) for k in groups), default=0)
    for at in zip(groups, levels, strict=True):
        reason = str(change._reasons[at])
        counts = [
            f"{passing[name][at]:,} of {tested[name][at]:,} {name}" for name in tables if tested[name][at] or not reason
        ]
        outcomes = [f"{', '.join(counts)} differ" * bool(counts), f"untested: {reason}" * bool(reason)]
        yield f"  {change.groups[at[0]]:<{width}}  {names[at[1]]}: {'; '.join(filter(None, outcomes))}"
    if n_left := len(findings) - len(shown):
        kind = "levels" if len(change.groups) == 1 else "groups" if len(names) == 1 else "groups and levels"
        n_untested = np.count_nonzero(np.delete(np.sum(list(tested.values()), axis=0), shown) == 0)
        count = f"and {n_left:,} more" if len(shown) else f"{n_left:,}"
        untested = f" and {n_untested:,} are untested" * bool(n_untested)
        yield f"  {count} {kind}, of which {np.count_nonzero(np.delete(findings, shown)):,} have findings{untested}"


def _limits(change: Comparison) -> Iterator[str]:
    """Say for each table without a finding what it could have shown."""
    params = change.params
    quantity, scale = params["tested_quantity"], "a log2 fold change" if params["activity_in_log2"] else "a difference"
    if change._about.empty:
        yield "The network has no modules, so no activity was tested. To test sets of genes, pass them as modules."
    for kind, changes, unit in (
        ("activity", change._of_activity, scale),
        ("module", change._of_modules, f"a change in {quantity}"),
        ("edge", change._of_pairs, f"a change in {quantity}"),
    ):
        if np.isfinite(changes.detectable).any() and not (changes.qvalue <= params["fdr"]).any():
            best, usual = np.nanquantile(changes.detectable, [0.1, 0.5])
            yield (
                f"No {kind} differs, which rules out only large effects: a typical test could have shown {unit} "
                f"of {usual:.2g}, and the best tenth one of {best:.2g}."
            )
