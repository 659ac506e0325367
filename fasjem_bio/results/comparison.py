"""The result of comparing conditions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._utils.annotations import group_name
from .._utils.messages import UnknownNameError
from ..core.conditions.changes import Changes
from ..genes.index import GeneIndex
from .comparison_base import ComparisonData
from .patterns import kinds

_SILENT, _NOISY = "too few samples detect the genes", "the genes are too faint to be correlated"


def gene_numbers(pairs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Give the (2, pairs) numbers of the pairs' genes, and their names."""
    numbers, names = pd.factorize(pairs[["source", "target"]].to_numpy(object).T.ravel())
    return numbers.reshape(2, -1), names


class Comparison(ComparisonData):
    """What differs between conditions, from :func:`fasjem_bio.compare` or :func:`fasjem_bio.get.comparison`.

    Attributes
    ----------
    groups : list of str
        The groups of cells, tested or not.
    params : dict
        The settings, and what was decided about the data. Lists of numbers follow ``params["inferred_groups"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.example_comparison().groups
    ['type 1', 'type 2']
    """

    @property
    def levels(self) -> list[str]:
        """The levels that were compared with the reference, or for a trend the name of the column.

        Among several traits, a level is named like ``"sex: male"``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_comparison().levels
        ['treated']
        """
        return self._effects["level"].tolist()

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

            Several traits add the columns ``trait`` and ``reference_level``. An interaction adds its levels as
            ``interaction`` and ``interaction_reference``, and the condition's own effect in each as
            ``effect_in_level`` and ``effect_in_reference``. The change is then the first less the second.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_comparison().activity().columns[:4])
        ['module', 'group', 'level', 'log2_fold_change']
        """
        table = self._module_table(self._of_activity, group)
        table.insert(3, "log2_fold_change", table.pop("effect"))
        return table.drop(columns=["weight_reference", "weight", "difference", "kind"], errors="ignore")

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
            **self._design(levels),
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
            covariance of relative expression, given no other gene; otherwise it is that of the partial correlation
            or, across bulk samples, of the correlation, on Fisher's scale. The weights show the same change, so
            ``difference`` has the sign of ``effect``. For a trend, changes are for one standard deviation of the
            condition. The ``kind`` of a significant change is ``"coupling"`` if the genes' correlation changed, and
            ``"spread"`` if they only vary more or less. With an interaction, the own effects of :meth:`activity` take
            the place of the weights and their difference.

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
            cells detect a gene. A sample with under three cells in a group has no rows there. Where each row of the
            data is a sample, the genes' logged expression stands in place of both, as ``source_value`` and
            ``target_value``. Several traits add the column ``trait``, and an interaction the column ``interaction``.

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
        rows = np.flatnonzero(chosen)
        if self.params["rows_are_samples"]:
            first, second = self._expression[gene_numbers(self._pairs)[0][:, rows]]
            return self._by_sample(ends.iloc[rows], group, source_value=first, target_value=second)
        return self._by_sample(
            ends.iloc[rows], group, weight=self._of_pairs.by_sample[rows], value=self._of_pairs.values[rows]
        )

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
        rows = np.flatnonzero(chosen[: len(values)])
        return self._by_sample(about.iloc[rows], group, activity=values[rows])

    def untested(self) -> pd.DataFrame:
        """List the groups and levels that could not be tested, or whose links could not.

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

    def _design(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Say what these levels compare, where the parameters cannot."""
        names = {"trait": "trait", "reference_level": "reference"} if self._has_several_traits else {}
        if self.params["interaction"]:
            names |= {"interaction": "within", "interaction_reference": "within_reference"}
        return {name: self._effects[column].to_numpy(object)[levels] for name, column in names.items()}

    def _module_table(self, changes: Changes, group: object) -> pd.DataFrame:
        about = self._about
        few = np.where(
            about["n_genes"] < (1 if changes is self._of_activity else 2), "too few of its genes are in the data", ""
        )
        return self._table(changes, about[["module"]], about[["name", "n_genes"]], few, group)

    def _by_sample(self, names: pd.DataFrame, group: object, **arrays: np.ndarray) -> pd.DataFrame:
        """Give a row to each of these names in each sample, with its entries of (names, groups, places) arrays."""
        table = self._samples
        groups, samples = np.nonzero((self._n_cells[:, table["place"]] > 0) & self._chosen_groups(group)[:, None])
        rows, groups, samples = (
            np.repeat(np.arange(len(names)), len(groups)),
            *(np.tile(each, len(names)) for each in (groups, samples)),
        )
        condition = table["condition"].astype(object).where(table["number"].isna(), table["number"]).infer_objects()
        shown = [
            "sample",
            *["trait"] * self._has_several_traits,
            "condition",
            *["interaction"] * bool(self.params["interaction"]),
            "paired",
        ]
        places = table["place"].to_numpy()[samples]
        columns = {
            **{name: values.to_numpy()[rows] for name, values in names.items()},
            "group": np.array(self.groups, object)[groups],
            **{name: values.to_numpy()[samples] for name, values in table.assign(condition=condition)[shown].items()},
            **{
                name: values[rows, groups, places] if len(rows) else np.empty(0, np.float32)
                for name, values in arrays.items()
            },
            "n_cells": self._n_cells[groups, places],
        }
        return pd.DataFrame(columns)

    def _table(
        self, changes: Changes, before: pd.DataFrame, after: pd.DataFrame, own_reasons: Any, group: object
    ) -> pd.DataFrame:
        at = rows, groups, levels = np.nonzero(
            np.ones(changes.pvalue.shape, bool) & self._chosen_groups(group)[:, None]
        )
        tested, of_group = np.isfinite(changes.pvalue[at]), self._reasons[groups, levels]
        own, silent = np.asarray(own_reasons, object)[rows], _NOISY if self.params["rows_are_samples"] else _SILENT
        if self.params["interaction"]:
            sides = {
                "effect_in_reference": changes.baseline[at],
                "effect_in_level": changes.baseline[at] + changes.effect[at],
            }
        else:
            sides = {"weight_reference": changes.weight_reference[at], "weight": changes.weight[at]}
            sides["difference"] = sides["weight"] - sides["weight_reference"]
        columns = {
            **{name: values.to_numpy()[rows] for name, values in before.items()},
            **self._names(groups, levels),
            **sides,
            "pvalue": changes.pvalue[at],
            "qvalue": changes.qvalue[at],
            "significant": (significant := changes.qvalue[at] <= self.params["fdr"]),
            "tested": tested,
            "reason": np.select([tested, own != "", of_group != ""], [np.array("", object), own, of_group], silent),
            **{name: values.to_numpy()[rows] for name, values in after.items()},
            "effect": changes.effect[at],
            "detectable": changes.detectable[at],
            "kind": kinds(significant, changes.coupling[at]),
            **self._design(levels),
        }
        return pd.DataFrame(columns).sort_values(["qvalue", "pvalue"], ignore_index=True)
