"""What a comparison holds, and how it is put into a few lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import listing
from ..core.conditions.changes import Changes
from ..core.conditions.errors import GeneTests

_MOST_LINES = 16


@dataclass(repr=False, eq=False)
class ComparisonData:
    """The attributes are documented with :class:`Comparison`."""

    _pairs: pd.DataFrame
    _of_pairs: Changes
    _members: pd.DataFrame
    _of_modules: Changes
    #: The samples of each trait, with their ``place`` along the arrays.
    _samples: pd.DataFrame
    #: Groups by places.
    _n_cells: np.ndarray
    groups: list[str]
    #: A row for each ``level``: its ``trait``, the ``value`` and ``reference`` that it compares, and the same of any
    #: interaction as ``within`` and ``within_reference``.
    _effects: pd.DataFrame
    #: Groups by levels: why there is no test, or an empty string.
    _reasons: np.ndarray
    _checks: pd.DataFrame
    params: dict[str, Any]
    _about: pd.DataFrame
    _of_activity: Changes
    _of_genes: GeneTests
    #: Where each row is a sample: the genes of the pairs, by groups and places.
    _expression: np.ndarray

    def __repr__(self) -> str:
        return _summary(self)

    @property
    def _has_several_traits(self) -> bool:
        return not isinstance(self.params["condition"], str)

    @property
    def _activity_change(self) -> str:
        return "a log2 fold change" if self.params["activity_in_log2"] else "a difference"

    @property
    def _link_change(self) -> str:
        return "a change in covariance" if self.params["tested_quantity"] == "covariance" else "a change in Fisher's z"


def _summary(change: ComparisonData) -> str:
    """Give the design, the counts of findings, what was decided, and what a table without findings rules out."""
    checks = change._checks
    failed = (f"Failed check: {advice}" for advice in checks.loc[~checks["passed"], "advice"].unique())
    return "\n".join([_headline(change), *_counts(change), *change.params["decisions"], *_limits(change), *failed])


def _headline(change: ComparisonData) -> str:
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


def _counts(change: ComparisonData) -> Iterator[str]:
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
    groups, levels = np.divmod(shown, len(names := change._effects["level"].tolist()))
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


def _limits(change: ComparisonData) -> Iterator[str]:
    """Say for each table without a finding what it could have shown."""
    params = change.params
    if change._about.empty:
        yield "The network has no modules, so no activity was tested. To test sets of genes, pass them as modules."
    for kind, changes, unit in (
        ("activity", change._of_activity, change._activity_change),
        ("module", change._of_modules, change._link_change),
        ("edge", change._of_pairs, change._link_change),
    ):
        if np.isfinite(changes.detectable).any() and not (changes.qvalue <= params["fdr"]).any():
            best, usual = np.nanquantile(changes.detectable, [0.1, 0.5])
            yield (
                f"No {kind} differs, which rules out only large effects: a typical test could have shown {unit} "
                f"of {usual:.2g}, and the best tenth one of {best:.2g}."
            )
