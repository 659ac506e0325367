"""Make the tests keep their error rate: remove hidden factors, count the effective cells, or else withhold the tests.

``docs/method.md`` gives the rules and the evidence for them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.messages import listing
from ..checks import Check
from ..constants import (
    COUNTABLE_WIDTH,
    FEW_SAMPLES,
    FEWEST_GENES,
    HOPELESS_TAIL,
    MANY_GENES,
    MENDABLE_WIDTH,
    QUICK_SAMPLE,
    SOME_GENES,
)
from ..fasjem.problem import Problem
from ..moments.groups import Groups
from ..testing.shortlist import Shortlist
from .deflation import Stage
from .null import Null, hub_widths, measure_null, needs_hub_check

_GIVE_COUNTS = (
    "Keep the original counts in a layer or in raw, as in adata.layers['counts'] = counts, and call "
    "infer(adata, groupby) without layer, use_raw or transform."
)


class Calibration(NamedTuple):
    """The shortlist to take edges from, the groups with the verdicts on their tests, and the record of both."""

    shortlist: Shortlist
    groups: Groups
    checks: list[Check]

    def with_faults_of(self, control: Calibration) -> Calibration:
        """Take over the faults that more genes of the same cells have shown."""
        if not (failed := {check.check for check in control.checks if not check.passed}):
            return self
        pairs = list(zip(self.groups, control.groups, strict=True))
        groups = self.groups.judged(
            inflation=[max(theirs.inflation, ours.inflation) / ours.moments.inflation for ours, theirs in pairs],
            withheld=[ours.verdict.withheld or theirs.verdict.withheld for ours, theirs in pairs],
            distorted=[ours.verdict.distorted or theirs.verdict.distorted for ours, theirs in pairs],
        )
        checks = [check for check in self.checks if check.check not in failed]
        return Calibration(self.shortlist, groups, checks + [each for each in control.checks if each.check in failed])


def calibrate(shortlist: Shortlist, invert: Callable[[Groups], Problem], *, search: bool) -> Calibration:
    """Check that the tests would hold. With `search`, hidden factors are removed where they spoil them."""
    groups, model = shortlist.groups, shortlist.model
    if not (zeros := _check_zeros(groups)).passed:
        groups = groups.judged(withheld=["its zeros were lost"] * len(groups), distorted=[True] * len(groups))
        return Calibration(shortlist, groups, [zeros])
    # Plain correlations cost next to nothing, and neighbours could only narrow their null.
    null = measure_null(groups, (), QUICK_SAMPLE)
    faults: dict[int, str] = {}
    if null.spoiled.any() and (null := measure_null(groups, shortlist.neighbors, QUICK_SAMPLE)).spoiled.any():
        stage = Stage(shortlist)
        cleared = stage.cleared() if search else stage
        if search and stage.gives_way_to(cleared) and (cleared := stage.dug_out(cleared)).lacks_factors:
            problem = invert(cleared.groups) if model.solves_without_factors else shortlist.problem
            stage = cleared = Stage(replace(cleared.shortlist, problem=problem))
        shortlist, null, (groups, faults) = stage.shortlist, stage.null, _mend(stage, cleared)
    checks = [zeros, *_null_checks(null, groups.names, faults)]
    if model.fdr is not None and needs_hub_check(groups):
        widths = hub_widths(groups, shortlist)
        groups, checks = groups.judged(gene_inflation=widths**2), [*checks, _check_hubs(widths)]
    return Calibration(shortlist, groups, checks)


def _check_zeros(groups: Groups) -> Check:
    """Look for genes that rest on a few cells yet vary among the others, as when zeros were given other values."""
    active, skewness = groups.active, np.array([group.moments.skewness for group in groups])
    spiky = np.array([group.moments.spiky & ~group.symptoms.floored for group in groups]) & (skewness > 0)
    share = float(groups.dof @ spiky.sum(axis=1) / max(groups.dof @ active.sum(axis=1), 1))
    sparse_shape = share > SOME_GENES and np.median(skewness[active]) > 1
    if spiky.any(axis=0).sum() < 3 or not (share > MANY_GENES or sparse_shape):
        return Check("zeros", "", True, share)
    cause = (
        f"That is the shape of single cells whose zeros were changed, as by regress_out, scaling by batch, batch "
        f"correction or denoising, after which undetected genes correlate with each other. {_GIVE_COUNTS}"
        if sparse_shape and groups.dof.sum() > FEW_SAMPLES
        else "Such cells or samples would link these genes. Remove outlying ones, and give counts if there are any."
    )
    advice = (
        f"No edges were tested: {share:.0%} of the genes owe their variance to a handful of cells, yet have no zeros "
        f"in the others. {cause}"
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


def _mend(best: Stage, cleared: Stage) -> tuple[Groups, dict[int, str]]:
    """Rescale the null or withhold the tests. Also gives the advice for each entry of the null that fails.

    What the factors account for is no fault, so faults are sought without them, even if the tests keep them.
    """
    null, names, explained = best.null, best.groups.names, cleared.explained
    dependent, searched = np.append(cleared.has_copies, False), best.shortlist.model.n_factors == "auto"
    deflated = best.lacks_factors
    hopeless = null.tail_heavier_than(HOPELESS_TAIL) & cleared.null.tail_heavier_than(HOPELESS_TAIL)
    # Factors that absorb clumps of cells narrow the null, but leave the pairs that the clumps made.
    withheld = explained | hopeless | (dependent & (deflated | (null.width > COUNTABLE_WIDTH)))
    too_wide = null.wider_throughout_than(MENDABLE_WIDTH) & cleared.null.wider_throughout_than(MENDABLE_WIDTH)
    failed = withheld | dependent | too_wide
    # What spoils most of the cells has not spared the rest, though a small group may be unable to show it.
    if np.average(withheld[:-1], weights=best.groups.dof) > 0.5 or (withheld[-1] and not withheld[:-1].any()):
        withheld[:] = failed[:] = True

    reasons = ["random pairs of genes do not look null" * each for each in withheld[:-1].tolist()]
    distorted = (failed[:-1] & (explained or dependent.any())).tolist()
    tested = best.rescaled(fully=deflated or failed.any()).judged(withheld=reasons, distorted=distorted)
    counted = best.groups.counted
    give_counts = "" if counted else f" {_GIVE_COUNTS}"
    if explained:
        cause = f"Hidden factors explain many genes entirely, as after denoising or imputation.{give_counts}"
    elif dependent.any():
        cause = (
            "Many cells have near copies, so they are not independent, as after smoothing, imputation, resampling or "
            f"pooling into metacells that overlap. Use each measured cell once.{give_counts}"
        )
    elif not searched:
        cause = "The number of hidden factors was given, so no other was tried. Pass n_factors='auto'."
    else:
        cause = (
            "Removing hidden factors did not mend this, and the data do not show the cause. Try finer groups, and "
            f"name any batches in covariates. {'' if counted else 'If the values were processed, give raw counts.'}"
        ).strip()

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
