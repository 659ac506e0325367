"""The result of comparing conditions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.annotations import group_name
from .._utils.messages import UnknownNameError
from ..core.conditions.changes import Changes
from ..core.conditions.errors import GeneTests
from ..genes.index import GeneIndex
from .patterns import kinds

_SILENT = "too few samples detect the genes"
_MOST_LINES = 12


def gene_numbers(pairs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Give the (2, pairs) numbers of the pairs' genes, and their names."""
    numbers, names = pd.factorize(pairs[["source", "target"]].to_numpy(object).T.ravel())
    return numbers.reshape(2, -1), names


@dataclass(repr=False, eq=False)
class Comparison:
    """What differs between conditions, from :func:`fasjem_bio.compare` or :func:`fasjem_bio.get.comparison`.

    Attributes
    ----------
    groups : list of str
        The groups of cells, tested or not.
    levels : list of str
        The levels that were compared with ``params["reference"]``. For a trend, the name of the column.
    params : dict
        The settings, and what was decided about the data. Lists of numbers follow ``params["inferred_groups"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.example_comparison().levels
    ['treated']
    """

    _pairs: pd.DataFrame
    _of_pairs: Changes
    _members: pd.DataFrame
    _of_modules: Changes
    _samples: pd.DataFrame
    #: Groups by samples.
    _n_cells: np.ndarray
    groups: list[str]
    levels: list[str]
    #: Groups by levels: why there is no test, or an empty string.
    _reasons: np.ndarray
    _checks: pd.DataFrame
    params: dict[str, Any]
    _about: pd.DataFrame
    _of_activity: Changes
    _of_genes: GeneTests

    def __repr__(self) -> str:
        params, width = self.params, max(map(len, self.groups[:_MOST_LINES]))
        against = "as a trend" if params["reference"] is None else f"against {params['reference']!r}"
        pairing = f", paired by {params['paired']!r}" if params["paired"] else ""
        lines = [
            f"Comparison of {params['condition']!r} {against} in {len(self._samples):,} samples{pairing} "
            f"(fdr={params['fdr']:g})"
        ]
        tables = {"activities": self._of_activity, "modules": self._of_modules, "edges": self._of_pairs}
        for k, level in np.ndindex(min(len(self.groups), _MOST_LINES), len(self.levels)):
            qvalues = {name: each.qvalue[:, k, level] for name, each in tables.items()}
            counts = [
                f"{(each <= params['fdr']).sum():,} of {np.isfinite(each).sum():,} {name}"
                for name, each in qvalues.items()
                if np.isfinite(each).any() or not self._reasons[k, level]
            ]
            reason = str(self._reasons[k, level])
            outcomes = [f"{', '.join(counts)} differ" * bool(counts), f"untested: {reason}" * bool(reason)]
            lines.append(f"  {self.groups[k]:<{width}}  {self.levels[level]}: {'; '.join(filter(None, outcomes))}")
        if len(self.groups) > _MOST_LINES:
            lines.append(f"  and {len(self.groups) - _MOST_LINES} more groups")
        failed = self._checks.loc[~self._checks["passed"], "advice"].unique()
        return "\n".join(
            [*lines, *params["decisions"], *self._limits(), *(f"Failed check: {advice}" for advice in failed)]
        )

    def activity(self, group: object = None) -> pd.DataFrame:
        """List the test of each module for being expressed more or less, with the smallest q-value first.

        Parameters
        ----------
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            ``module``, ``group``, ``level``, the ``log2_fold_change`` from the reference, ``pvalue``, ``qvalue``,
            ``significant``, ``tested``, the ``reason`` if not, the module's ``name`` and ``n_genes``, and the size of
            change that was ``detectable``: one that would pass four times in five. For a trend, the change is for one
            standard deviation of the condition. Where ``params["activity_in_log2"]`` is false, the values are of no
            known scale, and the change is the difference of their means.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_comparison().activity().columns[:4])
        ['module', 'group', 'level', 'log2_fold_change']
        """
        table = self._module_table(self._of_activity, group)
        table.insert(3, "log2_fold_change", table.pop("effect"))
        return table.drop(columns=["weight_reference", "weight", "difference", "kind"])

    def genes(self, group: object = None) -> pd.DataFrame:
        """List the test of each gene for a change in any of its pairs, with the smallest q-value first.

        Parameters
        ----------
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            ``gene``, ``group``, ``level``, its number of tested ``pairs``, ``pvalue``, ``qvalue`` and ``significant``.
            Then the number of those pairs that ``changed`` by their own tests, and of the one with the most evidence
            the ``partner``, its ``effect`` and what was ``detectable``. A gene with no tested pair has no row.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> int(fb.datasets.example_comparison().genes()["gene"].iloc[0][1:]) >= 54
        True
        """
        (ends, names), pairs, found = gene_numbers(self._pairs), self._of_pairs, self._of_genes
        at = rows, groups, levels = np.nonzero((found.n_pairs > 0) & self._chosen_groups(group)[:, None])
        changed, best = np.zeros((len(names), *pairs.pvalue.shape[1:]), np.int64), found.best[at]
        for each in ends:
            np.add.at(changed, each, pairs.qvalue <= self.params["fdr"])
        columns = {
            "gene": names[rows],
            **self._names(groups, levels),
            "pairs": found.n_pairs[at],
            "pvalue": found.pvalue[at],
            "qvalue": found.qvalue[at],
            "significant": found.qvalue[at] <= self.params["fdr"],
            "changed": changed[at],
            "partner": names[ends[:, best].sum(axis=0) - rows],
            "effect": pairs.effect[best, groups, levels],
            "detectable": pairs.detectable[best, groups, levels],
        }
        return pd.DataFrame(columns).sort_values(["qvalue", "pvalue"], ignore_index=True)

    def edges(self, group: object = None) -> pd.DataFrame:
        """List the test of each pair, in each group and for each level, with the smallest q-value first.

        Parameters
        ----------
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``group``, ``level``, the correlations ``weight_reference`` and ``weight``, their
            ``difference``, ``pvalue``, ``qvalue``, ``significant``, ``tested``, the ``reason`` if not, and
            ``shared_reads``. Then come the ``effect`` that the p-value is about, and the size of it that was
            ``detectable``: one that would pass four times in five. In single cells the effect is the change in the
            covariance of relative expression, given no other gene; otherwise it is that of the partial correlation,
            on Fisher's scale. The weights show the same change, so ``difference`` has the sign of ``effect``. For a
            trend, changes are for one standard deviation of the condition. The ``kind`` of a significant change is
            ``"coupling"`` if the genes' correlation changed, and ``"spread"`` if they only vary more or less.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_comparison().edges().columns[:5])
        ['source', 'target', 'group', 'level', 'weight_reference']
        """
        pairs = self._pairs
        return self._table(self._of_pairs, pairs[["source", "target"]], pairs[["shared_reads"]], pairs["reason"], group)

    def modules(self, group: object = None) -> pd.DataFrame:
        """List the test of whether each module's genes vary together more or less.

        Parameters
        ----------
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            As :meth:`edges`, with ``module`` in place of the pair, and its ``name`` and ``n_genes`` in place of
            ``shared_reads``. The weights are its coherence, and the effect is a weighted mean over all of its pairs.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_comparison().modules().columns[:3])
        ['module', 'group', 'level']
        """
        return self._module_table(self._of_modules, group)

    def module_genes(self) -> pd.DataFrame:
        """List the genes of the modules: those given, or else those found without regard to the condition.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`Networks.modules`.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_comparison().module_genes().columns[:2])
        ['gene', 'module']
        """
        return self._members.infer_objects()

    def samples(self, source: str | None = None, target: str | None = None, group: object = None) -> pd.DataFrame:
        """List each pair's weight in each sample.

        Parameters
        ----------
        source, target
            Only the pairs with these genes, in either order; by default all.
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``group``, ``sample``, its ``condition``, the value of ``paired``, the ``weight``,
            the ``value`` that was tested, and ``n_cells``. Weight and value are NaN where too few of the sample's
            cells detect a gene. A sample with under five cells in a group has no rows there.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> change = fb.datasets.example_comparison()
        >>> source, target, group = change.edges().iloc[0, :3]
        >>> len(change.samples(source, target, group))
        16
        """
        ends, chosen = self._pairs[["source", "target"]], np.ones(len(self._pairs), bool)
        for gene in filter(None, (source, target)):
            chosen &= (ends == self._label_of(gene)).any(axis=1).to_numpy()
        return self._by_sample(ends, chosen, group, weight=self._of_pairs.by_sample, value=self._of_pairs.values)

    def sample_activity(self, module: object = None, group: object = None) -> pd.DataFrame:
        """List each module's activity in each sample.

        Parameters
        ----------
        module
            One module, by its number or name; by default all.
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            ``module``, ``name``, ``group``, ``sample``, its ``condition``, the value of ``paired``, the ``activity``
            and ``n_cells``. The activity is on the scale of :meth:`activity`, about the mean of the group's samples.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> len(fb.datasets.example_comparison().sample_activity(0, "type 1"))
        16
        """
        about, values = self._about[["module", "name"]], self._of_activity.values
        chosen = (about.astype(str) == group_name(module)).any(axis=1).to_numpy() | (module is None)
        if module is not None and not chosen.any():
            raise UnknownNameError("compared module", module, about["name"])
        return self._by_sample(about, chosen[: len(values)], group, activity=values)

    def untested(self) -> pd.DataFrame:
        """List the groups and levels that could not be tested.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``level`` and ``reason``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> len(fb.datasets.example_comparison().untested())
        0
        """
        groups, levels = np.nonzero(self._reasons != "")
        return pd.DataFrame({**self._names(groups, levels), "reason": self._reasons[groups, levels]})

    def checks(self) -> pd.DataFrame:
        """Give the checks of the network whose pairs were tested.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`Networks.checks`.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> bool(fb.datasets.example_comparison().checks()["passed"].all())
        True
        """
        return self._checks.copy()

    def _label_of(self, gene: str) -> str:
        names = gene_numbers(self._pairs)[1]
        return names[GeneIndex(names).require([gene], "compared gene")[0]]

    def _chosen_groups(self, group: object) -> np.ndarray:
        if group is not None and group_name(group) not in self.groups:
            raise UnknownNameError("group", group, self.groups)
        return np.array([group is None or name == group_name(group) for name in self.groups])

    def _names(self, groups: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
        return {"group": np.array(self.groups, object)[groups], "level": np.array(self.levels, object)[levels]}

    def _module_table(self, changes: Changes, group: object) -> pd.DataFrame:
        about = self._about
        few = np.where(
            about["n_genes"] < (1 if changes is self._of_activity else 2), "too few of its genes are in the data", ""
        )
        return self._table(changes, about[["module"]], about[["name", "n_genes"]], few, group)

    def _limits(self) -> Iterator[str]:
        """Say for each table without a finding what it could have shown."""
        quantity = self.params["tested_quantity"]
        scale = "a log2 fold change" if self.params["activity_in_log2"] else "a difference"
        for kind, changes, unit in (
            ("activity", self._of_activity, scale),
            ("module", self._of_modules, f"a change in {quantity}"),
            ("edge", self._of_pairs, f"a change in {quantity}"),
        ):
            if np.isfinite(changes.detectable).any() and not (changes.qvalue <= self.params["fdr"]).any():
                best, usual = np.nanquantile(changes.detectable, [0.1, 0.5])
                yield (
                    f"No {kind} differs, which rules out only large effects: a typical test could have shown {unit} "
                    f"of {usual:.2g}, and the best tenth one of {best:.2g}."
                )

    def _by_sample(self, names: pd.DataFrame, chosen: np.ndarray, group: object, **arrays: Any) -> pd.DataFrame:
        groups, samples = np.nonzero((self._n_cells > 0) & self._chosen_groups(group)[:, None])
        rows = np.flatnonzero(chosen)
        rows, groups, samples = np.repeat(rows, len(groups)), np.tile(groups, len(rows)), np.tile(samples, len(rows))
        columns = {
            **{name: values.to_numpy()[rows] for name, values in names.items()},
            "group": np.array(self.groups, object)[groups],
            **{name: values.to_numpy()[samples] for name, values in self._samples.items()},
            **{name: values[rows, groups, samples] for name, values in arrays.items()},
            "n_cells": self._n_cells[groups, samples],
        }
        return pd.DataFrame(columns)

    def _table(
        self, changes: Changes, before: pd.DataFrame, after: pd.DataFrame, own_reasons: Any, group: object
    ) -> pd.DataFrame:
        at = rows, groups, levels = np.nonzero(
            np.ones(changes.pvalue.shape, bool) & self._chosen_groups(group)[:, None]
        )
        tested, of_group = np.isfinite(changes.pvalue[at]), self._reasons[groups, levels]
        own = np.asarray(own_reasons, object)[rows]
        columns = {
            **{name: values.to_numpy()[rows] for name, values in before.items()},
            **self._names(groups, levels),
            "weight_reference": changes.weight_reference[at],
            "weight": changes.weight[at],
            "difference": changes.weight[at] - changes.weight_reference[at],
            "pvalue": changes.pvalue[at],
            "qvalue": changes.qvalue[at],
            "significant": (significant := changes.qvalue[at] <= self.params["fdr"]),
            "tested": tested,
            "reason": np.select([tested, own != "", of_group != ""], [np.array("", object), own, of_group], _SILENT),
            **{name: values.to_numpy()[rows] for name, values in after.items()},
            "effect": changes.effect[at],
            "detectable": changes.detectable[at],
            "kind": kinds(significant, changes.coupling[at]),
        }
        return pd.DataFrame(columns).sort_values(["qvalue", "pvalue"], ignore_index=True)
