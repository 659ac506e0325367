"""Solve at a given sparsity, on a backward map whose strongest positions were scored anew.

The joint threshold costs an edge of one group much of its signal, and the ridge leaves traces of indirect pairs. A
second look at the plain correlations, given only the neighbours that could explain a pair, mends both.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .condensed import n_pairs
from .problem import Problem, Solution
from .settings import Model
from .stats.posterior import posterior_scores
from .stats.scores import scores_by_group
from .stats.significance import CANDIDATES_PER_GENE, Screen, combine
from .stats.weights import by_quality

#: A neighbour of one gene must reach the other gene by this many standard errors to be conditioned on.
_BYPASS_Z = 3.0
#: This much of the first estimate stays, which ranks the pairs that cannot be tested.
_KEPT = 0.02


class Ranking:
    """Keeps the scores of the last candidates, so that a path of sparsities costs little more than one."""

    def __init__(self, problem: Problem, prior: np.ndarray | None = None) -> None:
        self.problem, self.prior = problem, prior
        self._scored: tuple[tuple, Solution] | None = None
        #: How many of FASJEM's strongest pairs the last solution was chosen from.
        self.n_candidates = 0

    def solve(self, model: Model) -> Solution:
        """Solve at `n_edges` or `lam`, among at least twice as many candidates as stay."""
        if model.method == "paper" or model.sparsity_is_open:
            solution = self.problem.solve(model)
            self.n_candidates = len(solution.positions)
            return solution
        n_genes = self.problem.groups.n_genes
        self.n_candidates = CANDIDATES_PER_GENE * n_genes
        while True:
            everything = self.n_candidates >= n_pairs(n_genes)
            if everything or self.n_candidates >= 2 * (model.n_edges or 0):
                solution = self._solve_among(self._rescored(model), model)
                if everything or self.n_candidates >= 2 * len(solution.positions):
                    return solution
            self.n_candidates *= 2

    def _solve_among(self, candidates: Solution, model: Model) -> Solution:
        # λ is larger for a pair that few of the cells have, so that pairs enter in the order of their summed evidence.
        roots, sizes = np.sqrt(self.problem.groups.dof), np.linalg.norm(candidates.a, axis=1)
        breadth = np.abs(candidates.a) @ roots / np.linalg.norm(roots) / np.where(sizes > 0, sizes, 1)
        return self.problem.solve_at(candidates.positions, candidates.a, model, model.lam, breadth)

    def _rescored(self, model: Model) -> Solution:
        key = model.norm, model.epsilon, self.n_candidates
        if self._scored is None or self._scored[0] != key:
            problem, groups = self.problem, self.problem.groups
            screen = Screen.strongest(problem, replace(model, solver="exact"), groups, self.n_candidates)
            first, second = screen.candidates.first, screen.candidates.second
            scores = list(
                scores_by_group(groups, first, second, screen.neighborhoods, problem.machine, bypass_z=_BYPASS_Z)
            )
            weights = screen.weights(groups, combine(scores, len(first))[0], self.prior)
            z, dof = np.array([each.z for each in scores]).T, np.array([each.dof for each in scores]).T
            del scores
            odds = by_quality(groups, first, second) * np.sqrt(weights)
            z = posterior_scores(z, dof, odds, n_pairs(groups.n_genes))
            correlations = np.sign(z) * np.sqrt(-np.expm1(-z * z / np.maximum(dof, 1)))
            units = problem.backward.units.T
            a = (1 - _KEPT) * correlations * units[first] * units[second] + _KEPT * screen.candidates.a
            self._scored = key, replace(screen.candidates, a=a)
        return self._scored[1]
