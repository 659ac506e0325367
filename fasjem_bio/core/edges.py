"""The rules that choose edges, and the table that they end in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .constants import PRESENT_PVALUE
from .fasjem.problem import Problem, Solution
from .moments.groups import Groups, gather
from .pairs import position_of
from .screen.scores import evidence
from .settings import Model
from .testing.counting import corrected_for_depth, share_reads
from .testing.direct import Direct
from .testing.rows import Rows
from .testing.shortlist import Shortlist
from .testing.significance import Proof, Tests


@dataclass(frozen=True)
class Estimate:
    """The pairs that were chosen, with ``first < second``. Matrices are (pairs, groups)."""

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
    #: The other reasons for which a row may be technical, as bits.
    caveats: np.ndarray | None = None
    #: Whether each pair passes with the programmes held constant too, and each row. None without tests.
    direct: np.ndarray | None = None
    direct_rows: np.ndarray | None = None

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


class Choice(NamedTuple):
    """FASJEM's solution at the pairs that a rule chose, and the (pairs, groups) rows that are edges."""

    solution: Solution
    present: np.ndarray
    #: Where the tests chose: what they made of these pairs.
    rows: Rows | None = None


def by_tests(proof: Proof, rows: Rows, model: Model, n_rows: int | None = None) -> Choice:
    """Take the pairs that pass in the groups that pass, or in so many of the best."""
    assert model.fdr is not None
    solution = proof.shortlist.problem.solve(proof.shortlist.pairs.take(rows.passing), model)
    level = model.fdr if n_rows is None else np.nanmax([0, *np.sort(rows.qvalue, axis=None)[:n_rows]])
    return Choice(solution, rows.qvalue <= level, rows)


def by_fasjem(problem: Problem, model: Model, groups: Groups | None) -> Choice:
    """Take what is not zero. Given `groups`, drop what neighbours explain there, of which the ridge leaves a trace."""
    solution = problem.solve(problem.select(model), model)
    present = solution.theta != 0
    if groups is not None:
        neighbors = Shortlist(problem, groups, model, max(len(present), 1)).neighbors
        present[evidence(groups, solution.first, solution.second, neighbors).pvalue > PRESENT_PVALUE] = False
    return Choice(solution, present)


def estimate(choice: Choice, problem: Problem, tests: Tests | None, model: Model) -> Estimate:
    """Weigh the chosen edges, and put the strongest pair first."""
    (solution, present, rows), dof, active = choice, problem.groups.dof, problem.groups.active.T
    if tests and rows:
        weight = np.nan_to_num(tests.partial).astype(np.float64)
        # Where a group cannot prove the pair alone, its own correlation is mostly noise, even in its sign.
        shown = np.where(rows.own_qvalue <= model.fdr, weight, rows.expected)
    else:
        units = problem.backward.units.T
        shown = weight = np.clip(solution.theta / units[solution.first] / units[solution.second], -1, 1)
    informative = np.maximum((active[solution.first] & active[solution.second]) @ dof, 1)
    result = Estimate(
        first=solution.first,
        second=solution.second,
        weight=np.where(present, shown, 0),
        # FASJEM may leave nothing of a row that the other groups lend.
        score=np.where(present, np.abs(np.where(solution.theta == 0, shown, solution.theta)), 0),
        pooled_weight=weight @ dof / informative,
        pooled_score=np.abs(solution.a @ (np.sqrt(dof) if model.method == "joint" else dof)) / np.sqrt(dof.sum()),
        tests=tests,
    )
    strongest_first = np.argsort(-result.pooled_score, kind="stable")
    # A pair can pass in all cells together, though no one group can be said to have it.
    return result.take(strongest_first if rows else strongest_first[present[strongest_first].any(axis=1)])


def with_plain_correlations(result: Estimate, measured: Groups, tested: Groups, *, whole_counts: bool) -> Estimate:
    """Add each pair's plain correlations, and what the noise of counting says of them."""
    first, second, tests = result.first, result.second, result.tests
    positions = position_of(first, second, measured.n_genes)
    plain = gather(measured.correlations, positions, measured.machine)
    flags = share_reads(plain, first, second, measured) if whole_counts else None
    if any(group.factors for group in tested):
        plain = gather(tested.correlations, positions, measured.machine)
    if tests and (found := corrected_for_depth(plain, first, second, tested)):
        values, stderr = (np.where(np.isnan(tests.partial), np.nan, each) for each in found)
        tests = replace(tests, corrected=values, corrected_stderr=stderr)
    plain = np.where(tested.active.T[first] & tested.active.T[second], plain, np.nan).astype(np.float32)
    return replace(result, tests=tests, shared_reads=flags, plain=plain)


def with_direct_links(result: Estimate, direct: Direct, n_genes: int) -> Estimate:
    """Mark the direct pairs and their rows, and put those pairs first."""
    positions, rows = position_of(result.first, result.second, n_genes), np.zeros(result.weight.shape, bool)
    marked = np.isin(positions, direct.positions)
    rows[marked] = direct.rows[np.searchsorted(direct.positions, positions[marked])]
    return replace(result, direct=marked, direct_rows=rows).take(np.argsort(~marked, kind="stable"))
