"""From an inverted problem to the pairs of the network, their weights and their tests."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .condensed import position_of
from .groups import gather
from .messages import warn
from .problem import Problem, Solution
from .ranking import Ranking
from .settings import Model
from .stats.calibration import Calibration
from .stats.counting import corrected_for_depth, share_reads
from .stats.significance import Screen, Tests, pair_pvalues, screen_and_test, tests_of

#: A pair that FASJEM keeps is indirect if its neighbours leave it a p-value above this.
_INDIRECT = 0.01


@dataclass(frozen=True)
class Estimate:
    """The pairs that are an edge in some group, with ``first < second``. Matrices are (pairs, groups)."""

    first: np.ndarray
    second: np.ndarray
    #: The partial correlation, and zero where the group lacks the edge.
    weight: np.ndarray
    score: np.ndarray
    pooled_weight: np.ndarray
    pooled_score: np.ndarray
    tests: Tests | None
    #: None where there are no counts to judge by.
    shared_reads: np.ndarray | None = None
    #: The correlation given no other gene, and NaN where a gene is silent.
    plain: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Estimate:
        """Select pairs."""
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, tests=self.tests and self.tests.take(rows), **arrays)

    def adjacency(self, group: int, n_genes: int) -> sparse.csr_matrix:
        """Give one group's weights as a symmetric matrix."""
        present = self.weight[:, group] != 0
        first, second = self.first[present], self.second[present]
        ends = np.append(first, second), np.append(second, first)
        return sparse.csr_matrix((np.tile(self.weight[present, group], 2), ends), shape=(n_genes, n_genes))


def estimate(calibration: Calibration, model: Model, ranking: Ranking) -> tuple[Estimate, float]:
    """Choose the edges as the model asks, strongest pair first. Also gives the λ that was used."""
    problem, prior = calibration.problem, ranking.prior
    dof = problem.groups.dof
    tests = None
    if model.fdr is not None and model.tests_decide:
        screen, tests = screen_and_test(problem, model, calibration.groups, model.fdr, calibration.screen, prior)
        passing = np.flatnonzero(tests.pair_qvalue <= model.fdr)
        solution, tests = problem.solve(screen.candidates.take(passing), model), tests.take(passing)
        present = (solution.theta != 0) & (tests.qvalue <= model.fdr)
        weight = np.nan_to_num(tests.partial).astype(np.float64)
    else:
        if model.norm == "groupinf" and model.epsilon <= 1 and len(dof) > 1:
            warn(
                "With norm='groupinf' and epsilon ≤ 1 every group gets the same edges. "
                "Raise epsilon to let them differ."
            )
        solution = ranking.solve(model)
        present = solution.theta != 0
        weight = problem.as_partial_correlations(solution, solution.theta)
        if model.fdr is not None:
            tests = tests_of(solution, problem, model, calibration.groups, model.fdr, calibration.screen, prior)
        elif model.method == "joint" and model.sparsity_is_open:
            present[_explained_away(problem, solution)] = False

    active = np.stack([summary.active for summary in problem.groups.summaries], axis=1)
    informative = np.maximum((active[solution.first] & active[solution.second]) @ dof, 1)
    evidence = solution.a @ (np.sqrt(dof) if model.method == "joint" else dof)
    result = Estimate(
        first=solution.first,
        second=solution.second,
        weight=np.where(present, weight, 0),
        score=np.where(present, np.abs(solution.theta), 0),
        pooled_weight=weight @ dof / informative,
        pooled_score=np.abs(evidence) / np.sqrt(dof.sum()),
        tests=tests,
    )
    strongest_first = np.argsort(-result.pooled_score, kind="stable")
    return result.take(strongest_first[present.any(axis=1)[strongest_first]]), solution.lam


def with_plain_correlations(result: Estimate, calibration: Calibration, *, whole_counts: bool) -> Estimate:
    """Add each pair's plain correlations, and what the noise of counting says of them."""
    measured, tested, machine = (
        calibration.measured or calibration.groups,
        calibration.groups,
        calibration.problem.machine,
    )
    first, second, tests = result.first, result.second, result.tests
    positions = position_of(first, second, measured.n_genes)
    plain = gather(measured.correlations, positions, machine)
    flags = share_reads(plain, first, second, measured) if whole_counts else None
    if any(summary.n_factors for summary in tested.summaries):
        plain = gather(tested.correlations, positions, machine)
    if tests and (found := corrected_for_depth(plain, first, second, tested)):
        values, stderr = (np.where(np.isnan(tests.partial), np.nan, each) for each in found)
        tests = replace(tests, corrected=values, corrected_stderr=stderr)
    active = np.stack([summary.active for summary in tested.summaries], axis=1)
    plain = np.where(active[first] & active[second], plain, np.nan).astype(np.float32)
    return replace(result, tests=tests, shared_reads=flags, plain=plain)


def _explained_away(problem: Problem, solution: Solution) -> np.ndarray:
    """Mark indirect pairs. The ridge leaves a trace of them, which outgrows any λ for noise as cells get many."""
    neighborhoods = Screen.of(problem, problem.groups, solution, len(solution.positions)).neighborhoods
    return pair_pvalues(problem.groups, solution, neighborhoods, problem.machine) > _INDIRECT
