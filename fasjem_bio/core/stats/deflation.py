"""Decide how many hidden factors to remove, by what each further step does to the null.

A real programme of genes is a factor too, and removing it takes its edges along. Programmes come as a long run of
factors that each narrow the null a little, whereas those that spoil the tests narrow it at a stroke.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ..backward.factors import Factors, fit_factors
from ..groups import Groups
from ..machine import Machine
from ..problem import Problem
from .hubs import hub_widths
from .null import FULL_SAMPLE, TOLERATED_WIDTH, Null, measure_null
from .significance import Screen, run_tests

#: Once factors go, they may go until the null is this narrow.
_AIMED_WIDTH = 1.02
#: Real programmes widen the null a little too. The correction fades in between these widths, so that it has no cliff.
_FADING = (1.1, 1.3)
#: Past these, the shape of the null is too far from normal to be mended by rescaling it.
MENDABLE_WIDTH, MENDABLE_TAIL = 1.7, 0.005
#: A step that narrows the null by this share has found factors that spoil the tests.
_SHARP_GAIN = 0.1
#: Once there are such factors, more of them go if that proves this many times the pairs.
_MORE_PAIRS = 1.1
#: The most steps, and the steps after which a null that can be mended as it is will be left with its factors.
_MOST_STEPS, _TRIAL_STEPS = 8, 2
_RESEMBLING, _CELLS_TO_COMPARE = 0.15, 40
_FEW_SAMPLES = 400
_MANY_EXPLAINED = 0.01


@dataclass(frozen=True)
class Stage:
    """The groups without some factors, the neighbours that they then have, and their null."""

    problem: Problem
    groups: Groups
    factors: list[Factors]
    screen: Screen

    @cached_property
    def null(self) -> Null:
        """The null given the neighbours."""
        return measure_null(self.groups, self.screen.neighborhoods, FULL_SAMPLE, self.problem.machine)

    @cached_property
    def hub_widths(self) -> np.ndarray:
        """The (groups, genes) widths of single genes' nulls over that of their group, where they call for factors."""
        if self.has_few_samples:  # There a further factor costs more pairs than stricter tests of a hub do.
            return np.ones((len(self.factors), self.groups.n_genes))
        groups = self.groups.inflated(np.fmax(self.null.width[:-1], 1) ** 2)
        return hub_widths(groups, self.screen, self.problem.machine)

    @property
    def mendable(self) -> bool:
        """Whether rescaling would make the null normal."""
        too_wide = self.null.wider_throughout_than(MENDABLE_WIDTH)[:-1]
        return not (too_wide.any() or self.null.tail_heavier_than(MENDABLE_TAIL).any())

    @property
    def has_copies(self) -> np.ndarray:
        """Mark the groups whose cells resemble their nearest neighbours more than a shared state accounts for."""
        resemblance, sizes = np.transpose([(each.resemblance, each.n_cells) for each in self.groups.summaries])
        return (resemblance > _RESEMBLING) & (sizes >= _CELLS_TO_COMPARE) & (not self.has_few_samples)

    @property
    def explained(self) -> bool:
        """Whether the factors leave nothing of many genes in some group, so that the values are a model's output."""
        return any(each.explained.sum() > max(_MANY_EXPLAINED * len(each.noise), 2) for each in self.factors)

    @property
    def has_few_samples(self) -> bool:
        """Whether these are probably bulk samples, in which replicates and hidden factors are the rule."""
        return sum(each.n_cells for each in self.groups.summaries) <= _FEW_SAMPLES

    def rescaled(self, *, fully: bool = True) -> Groups:
        """Count as many cells as each group's null shows, and then allow for what is left in their sum."""
        widths = np.fmax(self.null.width[:-1], 1)
        groups = self.groups.inflated((widths if fully else _faded(widths)) ** 2)
        pooled = measure_null(groups, self.screen.neighborhoods, FULL_SAMPLE, self.problem.machine).width[-1]
        return groups.inflated(_faded(np.full(len(widths), np.fmax(pooled, 1))) ** 2)

    @cached_property
    def n_proven(self) -> int:
        """The number of candidates that pass once the null is rescaled."""
        tests = run_tests(self.rescaled(), self.screen, 0.05, self.problem.machine)
        return int((tests.pair_qvalue <= 0.05).sum())


def _faded(widths: np.ndarray) -> np.ndarray:
    return np.where(widths < _FADING[1], np.interp(widths, _FADING, (1, _FADING[1])), widths)


def is_spoiled(null: Null, width: float = TOLERATED_WIDTH) -> np.ndarray:
    """Mark where the null is too wide or its tail too heavy."""
    return null.wider_than(width) | null.tail_heavier_than(MENDABLE_TAIL)


def choose_stage(start: Stage) -> tuple[Stage, np.ndarray]:
    """Give the stage to test at, and mark the groups whose cells turned out to have near copies."""
    best, best_step, found = start, 0, start.has_few_samples
    copied = np.zeros(len(start.factors), bool)
    for step, stage in enumerate(islice(_stages(start), _MOST_STEPS), start=1):
        found |= math.log(start.null.bulk / stage.null.bulk) >= _SHARP_GAIN * step
        gain = math.log(best.null.bulk / stage.null.bulk)
        # Many factors blur copies, but only a null that they have mended clears the cells.
        copied = stage.has_copies | (copied & is_spoiled(stage.null).any())
        if stage.explained:
            return stage, copied
        if not best.mendable:
            better = stage.mendable or gain > 0
        else:
            if found:  # A factor that rests on a few genes shows only in their own nulls.
                gain = max(gain, math.log(best.hub_widths.max() / stage.hub_widths.max()))
            sharp = gain >= _SHARP_GAIN * (step - best_step)
            better = found and stage.mendable and (sharp or stage.n_proven > _MORE_PAIRS * best.n_proven)
        if better:
            best, best_step = stage, step
        if not found and step >= _TRIAL_STEPS and (best.mendable or copied.any()):
            break
    # Enough factors would hide copies too, and with them the network.
    return (start if copied.any() and not found else best), copied


def fixed_factors(groups: Groups, counts: Sequence[int], machine: Machine) -> dict[int, Factors]:
    """Fit so many factors in each group, or as many as it can bear."""
    none = Factors.none(groups.n_genes)
    return _more_factors(groups, {k: (none, count) for k, count in enumerate(counts) if count}, machine)


def _more_factors(
    groups: Groups, asked: Mapping[int, tuple[Factors, int | None]], machine: Machine
) -> dict[int, Factors]:
    """Call :func:`.factors.fit_factors` for some groups, and leave out those that have no more."""
    jobs = [(groups.correlations[k], groups.summaries[k], *asked[k], groups.gene_order, machine.backend) for k in asked]
    fitted = machine.runner.map(fit_factors, jobs, label="Finding hidden factors" * bool(jobs), total=len(jobs))
    return {k: each for k, each in zip(asked, fitted, strict=True) if len(each) > len(asked[k][0])}


def _stages(stage: Stage) -> Iterator[Stage]:
    """Remove ever more factors from the groups whose null or hubs are spoiled, or from all if only their sum is."""
    problem = stage.problem
    hopeful = np.ones(len(stage.factors), bool)
    while True:
        spoiled = is_spoiled(stage.null, _AIMED_WIDTH)
        spoiled[:-1] |= (stage.hub_widths > 1).any(axis=1)
        chosen = np.flatnonzero(hopeful & (spoiled[:-1] if (hopeful & spoiled[:-1]).any() else spoiled[-1])).tolist()
        if not chosen:
            return
        more = _more_factors(problem.groups, {k: (stage.factors[k], None) for k in chosen}, problem.machine)
        hopeful[chosen] = [k in more for k in chosen]
        if more:
            groups = stage.groups.taking(problem.groups.without(more, problem.machine), list(more))
            screen = Screen.of(problem, groups, stage.screen.candidates, stage.screen.count)
            factors = [more.get(k, each) for k, each in enumerate(stage.factors)]
            stage = Stage(problem, groups, factors, screen)
            yield stage
