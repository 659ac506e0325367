"""The tests of one table of a comparison, gathered over its groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .design import Design
from .errors import Budget
from .links import Compared
from .replicates import Effects
from .support import support


@dataclass(frozen=True)
class Changes:
    """Arrays of (rows, groups, levels), and `by_sample` of (rows, groups, samples).

    Where each row of the data is a sample, links have no values by sample.
    """

    weight_reference: np.ndarray
    weight: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    by_sample: np.ndarray
    #: What was tested: its change, the change that could have been seen, and its (rows, groups, samples) values.
    effect: np.ndarray
    detectable: np.ndarray
    values: np.ndarray
    #: Marks the changes that the spreads of the genes do not account for.
    coupling: np.ndarray
    #: What the effect is a change from. With an interaction, that is the condition's effect in the reference.
    baseline: np.ndarray


class Collected:
    """The results of all groups for one table, of which only the `known` rows are measured."""

    def __init__(self, known: np.ndarray, n_groups: int, n_levels: int, n_samples: int) -> None:
        self._rows = np.flatnonzero(known)
        self._effects, self._weights = (np.full((count, len(known), n_groups, n_levels), np.nan) for count in (5, 2))
        self._coupling = np.zeros((len(known), n_groups, n_levels), bool)
        self._by_sample = np.full((2, len(known), n_groups, n_samples), np.nan, np.float32)
        self.pvalue = Effects(*self._effects).pvalue

    def fill(self, group: int, samples: np.ndarray, effects: np.ndarray, found: Compared) -> None:
        """Take the results of one group for these samples and effects."""
        rows = self._rows[:, None]
        self._effects[:, rows, group, effects] = found.effects
        if found.weights is not None:
            self._coupling[rows, group, effects], self._weights[:, rows, group, effects] = found.coupling, found.weights
        for kept, values in zip(self._by_sample, (found.by_sample, found.values), strict=True):
            if values is not None:
                kept[rows, group, samples] = values

    def support(self, effects: np.ndarray, samples: np.ndarray, n_cells: np.ndarray, design: Design) -> np.ndarray:
        """Score these effects of one design by the other groups."""
        found = Effects(*self._effects[..., effects])
        return support(found, self._by_sample[1][..., samples], n_cells[:, samples], design)

    def finish(self, budget: Budget, fdr: float) -> Changes:
        """Correct for the number of tests."""
        found, (correlations, values) = Effects(*self._effects), self._by_sample
        detectable = budget.detectable(found.stderr, found.dof, fdr)
        (reference, weight), qvalue = self._weights, budget.qvalues(self.pvalue)
        tested = found.effect, detectable, values, self._coupling, found.baseline
        return Changes(reference, weight, self.pvalue, qvalue, correlations, *tested)
