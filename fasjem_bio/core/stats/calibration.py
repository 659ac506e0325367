"""Make the tests keep their error rate: remove hidden factors, count the effective cells, or else withhold the tests.

``docs/method.md`` gives the rules and the evidence for them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backward.factors import Factors
from ..groups import Groups
from ..machine import Machine
from ..messages import listing, warn
from ..problem import Problem
from ..settings import CANDIDATES_PER_GENE, Model
from .checks import Check
from .deflation import MENDABLE_WIDTH, Stage, choose_stage, fixed_factors, is_spoiled
from .hubs import hub_widths, needs_hub_check
from .null import FEWEST_GENES, QUICK_SAMPLE, Null, measure_null
from .significance import Screen

#: Zeros are lost when this share of the genes is spiky, or the second share where most genes lean to the right.
_MANY_SPIKY, _SOME_SPIKY = 0.1, 0.01
#: Dependent cells are counted anew up to this width. Beyond it some pairs rest on a few clumps of cells.
_COUNTABLE_WIDTH = 1.2
#: Up to so many samples, what is left of a clump after the factors is too little to prove a pair.
_MANY_SAMPLES = 1000
_HOPELESS_TAIL = 0.015

_GIVE_COUNTS = (
    "Keep the original counts in a layer or in raw, as in adata.layers['counts'] = counts, and call "
    "infer(adata, groupby) without layer, use_raw or transform."
)


@dataclass(frozen=True)
class Calibration:
    """The problem to take edges from, the groups as they are to be tested, and the record of both."""

    problem: Problem
    groups: Groups
    factors: list[Factors]
    checks: list[Check]
    #: The first candidates, if they were needed on the way.
    screen: Screen | None = None
    #: The groups with any hidden factors still in them, kept only if they are residuals of counts.
    measured: Groups | None = None

    def heeding(self, witness: Calibration) -> Calibration:
        """Take over the faults that more genes of the same cells have shown."""
        if not (failed := {check.check for check in witness.checks if not check.passed}):
            return self
        pairs = zip(self.groups.summaries, witness.groups.summaries, strict=True)
        ratios = np.array([max(theirs.inflation / ours.inflation, 1) for ours, theirs in pairs])
        withheld = np.array([not summary.active.any() for summary in witness.groups.summaries])
        checks = [check for check in self.checks if check.check not in failed]
        checks += [check for check in witness.checks if check.check in failed]
        return replace(self, groups=self.groups.inflated(ratios).silenced(withheld), checks=checks)


def calibrate(groups: Groups, model: Model, names: Sequence[str], machine: Machine) -> Calibration:
    """Invert, and check that the tests would hold."""
    found = _calibrate_groups(groups, model, names, machine)
    if model.fdr is None or not needs_hub_check(found.groups):
        return found
    screen = found.screen or _first_screen(found.problem, model, found.groups)
    widths = hub_widths(found.groups, screen, machine)
    checks = [*found.checks, _check_hubs(widths)]
    return replace(found, groups=found.groups.inflated_by_gene(widths**2), checks=checks, screen=screen)


def _calibrate_groups(groups: Groups, model: Model, names: Sequence[str], machine: Machine) -> Calibration:
    problem, factors = invert(groups, model, machine)
    searched = model.n_factors == "auto"
    if not searched and (short := [names[k] for k, each in enumerate(factors) if len(each) != model.n_factors]):
        warn(f"{listing(short)} have too few cells or genes for {model.n_factors} factors, so fewer were removed.")
    zeros = _check_zeros(groups)
    if not zeros.passed:
        return Calibration(problem, problem.groups.silenced(np.ones(len(names), bool)), factors, [zeros])

    # Plain correlations cost next to nothing, and neighbours could only narrow their null.
    null, screen = measure_null(problem.groups, None, QUICK_SAMPLE, machine), None
    if is_spoiled(null).any():
        screen = _first_screen(problem, model, problem.groups)
        null = measure_null(problem.groups, screen.neighborhoods, QUICK_SAMPLE, machine)
    if screen is None or not is_spoiled(null).any():
        return Calibration(problem, problem.groups, factors, [zeros, *_null_checks(null, names, {})], screen)

    stage = Stage(problem, problem.groups, factors, screen)
    stage, copied = choose_stage(stage) if searched else (stage, stage.has_copies)
    # Edges that were asked for by number are ranked better with the factors in.
    if searched and any(stage.factors) and model.sparsity_is_open and model.method == "joint":
        problem = Problem(stage.groups, model, machine)
        stage = Stage(problem, problem.groups, stage.factors, _first_screen(problem, model, problem.groups))
    tested, faults = _mend(stage, copied, names, searched=searched)
    return Calibration(problem, tested, stage.factors, [zeros, *_null_checks(stage.null, names, faults)], stage.screen)


def invert(groups: Groups, model: Model, machine: Machine) -> tuple[Problem, list[Factors]]:
    """Remove the number of factors that the model fixes, if any, and invert."""
    n_groups = len(groups.summaries)
    fixed = fixed_factors(groups, [0 if model.n_factors == "auto" else model.n_factors] * n_groups, machine)
    factors = [fixed.get(k, Factors.none(groups.n_genes)) for k in range(n_groups)]
    return Problem(groups.without(fixed, machine), model, machine), factors


def _first_screen(problem: Problem, model: Model, groups: Groups) -> Screen:
    count = CANDIDATES_PER_GENE * groups.n_genes
    if model.fdr is None:  # No memory was set aside for tests.
        count = min(count, problem.machine.budget.most_positions(len(groups.summaries)) // 2)
    return Screen.strongest(problem, model, groups, count)


def _check_zeros(groups: Groups) -> Check:
    """Look for genes that rest on a few cells yet vary among the others, as when zeros were given other values."""
    active = np.array([summary.active for summary in groups.summaries])
    skewness = np.array([summary.skewness for summary in groups.summaries])
    spiky = np.array([summary.spiky & ~summary.floored for summary in groups.summaries]) & (skewness > 0)
    share = float(groups.dof @ spiky.sum(axis=1) / max(groups.dof @ active.sum(axis=1), 1))
    sparse_shape = share > _SOME_SPIKY and np.median(skewness[active]) > 1
    if spiky.any(axis=0).sum() < 3 or not (share > _MANY_SPIKY or sparse_shape):
        return Check("zeros", "", True, share)
    advice = (
        f"No edges were tested: {share:.0%} of the genes owe their variance to a handful of cells, yet have no zeros "
        "in the others. The likely cause is regress_out, scaling by batch, batch correction, residuals or denoising, "
        f"after which undetected genes correlate with each other. {_GIVE_COUNTS} "
        "If the values never were counts, try transform='rank'."
    )
    return Check("zeros", "", False, share, advice)


def _check_hubs(widths: np.ndarray) -> Check:
    """Record the correction. It never fails, since sound values that were normalised need it too."""
    count = int((widths > 1).any(axis=0).sum())
    remark = (
        f"The tests are stricter for {count} of the genes, which correlate negatively with many random partners. In "
        "single cells, normalising or denoising does that to dominant genes, and counts avoid it."
    )
    return Check("hubs", "", True, float(widths.max()), remark if count else "")


def _mend(best: Stage, copied: np.ndarray, names: Sequence[str], *, searched: bool) -> tuple[Groups, dict[int, str]]:
    """Rescale the null or withhold the tests. Also gives the advice for each entry of the null that fails."""
    null, deflated = best.null, any(best.factors)
    dependent = np.append(copied, False)
    explained = best.explained
    # Factors that absorb clumps of cells narrow the null, but leave the pairs that the clumps made.
    uncountable = (null.width > _COUNTABLE_WIDTH) | (deflated and best.groups.dof.sum() > _MANY_SAMPLES)
    withheld = explained | null.tail_heavier_than(_HOPELESS_TAIL) | (dependent & uncountable)
    failed = withheld | dependent | null.wider_throughout_than(MENDABLE_WIDTH)
    # What spoils most of the cells has not spared the rest, though a small group may be unable to show it.
    if np.average(withheld[:-1], weights=best.groups.dof) > 0.5 or (withheld[-1] and not withheld[:-1].any()):
        withheld[:] = failed[:] = True

    tested = best.rescaled(fully=deflated or failed.any()).silenced(withheld[:-1])
    if explained:
        cause = f"Hidden factors explain many genes entirely, as after denoising or imputation. {_GIVE_COUNTS}"
    elif dependent.any():
        cause = (
            "The cells are probably not independent, as after smoothing, imputation, resampling or pooling into "
            f"metacells that overlap. Use each measured cell once. {_GIVE_COUNTS}"
        )
    elif searched and null.tail_heavier_than(_HOPELESS_TAIL).any():
        cause = f"Many genes follow each other closely, as after regress_out or other corrections. {_GIVE_COUNTS}"
    elif not searched:
        cause = "The likely cause is hidden factors. Pass n_factors='auto', or name them in covariates."
    else:
        cause = (
            "The likely cause is a group that mixes cell types or batches, or values that were processed. Use finer "
            "groups, pass covariates= with the column of the batches, and give raw counts."
        )

    def where(marked: np.ndarray) -> str:
        return "" if marked[:-1].all() or not marked[:-1].any() else f" in {listing(np.array(names)[marked[:-1]])}"

    outcome = (
        f"No edges were tested{where(withheld)}"
        if withheld.any()
        else f"The tests were made stricter{where(failed)}, and their q-values are approximate"
    )
    advice = (
        f"{outcome}: random pairs of genes do not look null (their z scores are up to {null.widest:.2f} times as wide "
        f"as chance). {cause}"
    )
    return tested, dict.fromkeys(np.flatnonzero(failed).tolist(), advice)


def _null_checks(null: Null, names: Sequence[str], faults: dict[int, str]) -> Iterator[Check]:
    for k, (name, width) in enumerate(zip([*names, ""], null.width.tolist(), strict=True)):
        remark = (
            f"Not judged: that takes {FEWEST_GENES} detected genes and a sparse network." if np.isnan(width) else ""
        )
        yield Check("random_pairs", name, k not in faults, width, faults.get(k, remark))
