"""The method. A call that wants edges or programmes runs :func:`fit` on its cells, and takes them from the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._utils.messages import CalibrationWarning, listing, warn
from .calibration.calibrate import Calibration, calibrate
from .checks import Check, failures
from .constants import FEW_SAMPLES, REFERENCE_FDR
from .edges import Choice, Estimate, by_fasjem, by_tests, estimate
from .fasjem.joint import joint_backward_map
from .fasjem.paper import paper_backward_map
from .fasjem.problem import Problem
from .moments.cells import Cells
from .moments.group import Verdict
from .moments.groups import Groups
from .programmes.correlates import Correlates, best_correlates
from .rescoring import Rescoring
from .screen.threshold import joint_threshold
from .settings import Model
from .testing.direct import Direct, direct_pairs
from .testing.rows import Rows
from .testing.shortlist import Shortlist
from .testing.significance import Proof, prove, tests_of


def fit(
    cells: Cells,
    model: Model,
    prior: np.ndarray | None = None,
    n_factors: Sequence[int] = (),
    control: Cells | None = None,
) -> Fit:
    """Run the method up to the choice of edges. `n_factors` settles for each group what the model leaves open.

    Of many genes, `cells` holds only those that ``screen/genes.py`` let through, and knows how many there were. Of too
    few genes to be checked, `control` holds the same cells over more.
    """
    # Moments: each group's correlations, less the hidden factors that are given by number.
    measured = cells.groups
    counts = n_factors or [0 if model.n_factors == "auto" else model.n_factors] * len(measured)
    groups = measured.without(measured.hidden_factors({k: count for k, count in enumerate(counts) if count}))

    def invert(groups: Groups) -> Problem:
        if model.method == "paper":
            return Problem(groups, paper_backward_map(groups, model.v))
        # Screen: the evidence of all groups sets most correlations to zero, or near it.
        threshold = joint_threshold(groups, model.v)
        # FASJEM: the inverse of what is left ranks the pairs, given all other genes.
        return Problem(groups, joint_backward_map(groups, threshold, full=not model.tests_decide))

    # Tests: FASJEM's strongest pairs are to be tested, each given the neighbours of its genes.
    shortlist = Shortlist.first(invert(groups if model.solves_without_factors else measured), groups, model)
    # Checks: random pairs must look null in those tests. If not, factors go, or the tests are rescaled or withheld.
    calibration = calibrate(shortlist, invert, search=model.n_factors == "auto" and not n_factors)
    if control:
        calibration = calibration.with_faults_of(fit(control, Model()).calibration)
    return Fit(cells, calibration, list(calibration.checks), prior)


@dataclass(frozen=True)
class Fit:
    """What :func:`fit` found. Edges can be taken from it at any sparsity, and share the work."""

    cells: Cells
    calibration: Calibration
    checks: list[Check]
    #: The positions of the pairs that need less evidence.
    prior: np.ndarray | None
    _rescorings: dict[float, Rescoring] = field(default_factory=dict)
    _rows: dict[float, Rows] = field(default_factory=dict)
    _direct: dict[float, Direct] = field(default_factory=dict)

    def choose(self, model: Model, like: Choice | None = None) -> Choice:
        """Choose edges by the model's rule or, in the order of that rule, as many as another choice has."""
        if model.tests_decide:
            if like is None:
                return by_tests(self.proof, self.rows(model), model)
            best = np.sort(np.lexsort([self.proof.evidence.pvalue, self.proof.qvalue])[: len(like.present)])
            return by_tests(self.proof, self.proof.rows(best, self.tested), model, int(like.present.sum()))
        sized = model if like is None else replace(model, n_edges=len(like.present), lam=None)
        if not model.rescores:
            return by_fasjem(self.problem, sized, self.problem.groups if model.method == "joint" else None)
        solution = self.rescoring(model).solve(sized)
        return Choice(solution, solution.theta != 0)

    def estimate(self, choice: Choice, model: Model) -> Estimate:
        """Give the chosen edges their weights and, unless the model skips them, their tests."""
        tests = None if model.fdr is None else tests_of(choice.solution, self.proof, self.tested, self.rows(model))
        return estimate(choice, self.problem, tests, model)

    def rows(self, model: Model) -> Rows:
        """Say which groups have the pairs that pass."""
        if (fdr := model.fdr or REFERENCE_FDR) not in self._rows:
            self._rows[fdr] = self.proof.rows(np.flatnonzero(self.proof.qvalue <= fdr), self.tested)
        return self._rows[fdr]

    def direct(self, model: Model) -> Direct:
        """Say which pairs pass with the programmes held constant too."""
        if (fdr := model.fdr or REFERENCE_FDR) not in self._direct:
            self._direct[fdr] = direct_pairs(self.proof, self.tested, fdr)
        return self._direct[fdr]

    def rescoring(self, model: Model) -> Rescoring:
        """Give the strongest pairs scored anew, which serves every `n_edges` and `lam`."""
        if model.epsilon not in self._rescorings:
            self._rescorings[model.epsilon] = Rescoring.of(self.problem, model, self.prior)
        return self._rescorings[model.epsilon]

    def warn(self) -> None:
        """Warn once of all that the user should know before reading the edges."""
        model = self.calibration.shortlist.model
        short = [
            name for name, each in zip(self.tested.names, self.tested, strict=True) if each.n_factors != model.n_factors
        ]
        if short and model.n_factors != "auto":
            warn(f"{listing(short)} have too few cells or genes for {model.n_factors} factors, so fewer were removed.")
        if model.norm == "groupinf" and model.epsilon <= 1 and not model.tests_decide and len(self.tested) > 1:
            warn(
                "With norm='groupinf' and epsilon ≤ 1 every group gets the same edges. "
                "Raise epsilon to let them differ."
            )
        if advice := failures(self.checks):
            warn(" ".join(advice), CalibrationWarning)

    @property
    def withholds(self) -> bool:
        """Whether the tests of any group were withheld."""
        return any(bool(group.verdict.withheld) for group in self.tested)

    @property
    def is_sound(self) -> bool:
        """Whether the null is beyond doubt. Among many cells, factors could also be hiding what processing left."""
        hides = any(group.factors for group in self.tested) and self.tested.dof.sum() > FEW_SAMPLES
        return not hides and all(check.passed for check in self.calibration.checks)

    @property
    def problem(self) -> Problem:
        """FASJEM's backward map."""
        return self.calibration.shortlist.problem

    @property
    def measured(self) -> Groups:
        """The groups as they were read, with any hidden factors in them."""
        return self.cells.groups

    @cached_property
    def plain(self) -> Groups:
        """The groups as programmes take them: with any patterns, and less only the factors asked for by number."""
        if self.measured.on_section is None:
            return self._plain_without_patterns
        groups = self.measured.on_section[1]
        counts = {k: each.n_factors for k, each in enumerate(self._plain_without_patterns) if each.factors}
        return self._as_judged(groups.without(groups.hidden_factors(counts)))

    @cached_property
    def correlates(self) -> Correlates:
        """The links that modules are made of."""
        local = self._plain_without_patterns if self.measured.on_section else None
        return best_correlates(self.plain.along(self.cells.drift()), local)

    @property
    def tested(self) -> Groups:
        """The groups as the tests take them: without hidden factors, and with the verdicts of the checks."""
        return self.calibration.groups

    @cached_property
    def proof(self) -> Proof:
        """The tests of the shortlist."""
        shortlist = self.calibration.shortlist
        return prove(shortlist, self.tested, shortlist.model.fdr or REFERENCE_FDR, self.prior)

    @cached_property
    def _plain_without_patterns(self) -> Groups:
        return self._as_judged(self.measured if self.calibration.shortlist.model.n_factors == "auto" else self.tested)

    def _as_judged(self, groups: Groups) -> Groups:
        """Keep only the verdicts that blame the values or the cells."""
        verdicts = (each.verdict if each.verdict.distorted else Verdict() for each in self.tested)
        return replace(groups, each=[replace(each, verdict=v) for each, v in zip(groups, verdicts, strict=True)])
