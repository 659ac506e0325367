"""Solve at a given sparsity, on a backward map whose strongest positions were scored anew.

The joint threshold costs an edge of one group much of its signal, and the ridge leaves traces of indirect pairs. A
second look at the plain correlations, given only the neighbours that could explain a pair, mends both.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .backends import to_host
from .condensed import n_pairs
from .groups import Groups
from .problem import Problem, Solution
from .settings import Model
from .solvers.exact import entry_levels
from .stats.posterior import posterior_scores
from .stats.pvalues import as_correlation
from .stats.scores import scores_by_group
from .stats.significance import Screen, combine
from .stats.variances import excess_variance, variances_were_measured
from .stats.weights import by_quality

#: A neighbour of one gene must reach the other gene by this many standard errors to be conditioned on.
_BYPASS_Z = 3.0
#: This much of the first estimate stays, which ranks the pairs that cannot be tested.
_KEPT = 0.02
#: A pair grows to at most this many times its first estimate, which alone is given all genes and so hidden factors.
_MOST_GAIN = 1.2
#: Past this a pair needs no further evidence, so the variances of its genes hardly change its weight.
_SURE_Z = 3.0


class _Rescored(NamedTuple):
    candidates: Solution
    #: From 0 to 1. λ is divided by it, so that pairs enter in the order of their evidence summed over all cells.
    breadth: np.ndarray
    #: All other positions shrink by this, as the weakest candidates did.
    shrinking: float
    #: The (genes, groups) log of the factor by which sampling seems to have raised each variance.
    excess: np.ndarray


class Ranking:
    """The new scores do not depend on the sparsity, so a path of solutions costs little more than one."""

    def __init__(self, problem: Problem, prior: np.ndarray | None = None) -> None:
        self.problem, self.prior = problem, prior
        self._known: tuple[tuple, _Rescored] | None = None

    def solve(self, model: Model) -> Solution:
        """Solve at the model's `n_edges` or `lam`."""
        problem = self.problem
        if not (count := model.n_rescored(problem.groups.n_genes, len(problem.groups.summaries))):
            return problem.solve(model)
        if self._known is None or self._known[0] != (model.norm, model.epsilon):
            self._known = (model.norm, model.epsilon), self._rescore(replace(model, solver="exact"), count)
        candidates, breadth, shrinking, _ = self._known[1]
        solution = problem.solve_at(candidates.positions, candidates.a, model, model.lam, breadth)
        if solution.lam >= shrinking * candidates.lam:
            return solution
        wider = replace(model, solver="exact", n_edges=None, lam=solution.lam / shrinking)
        rest = problem.solve(replace(wider, n_edges=count + model.n_edges, lam=None) if model.n_edges else wider)
        positions = np.union1d(candidates.positions, rest.positions)
        a, ease = np.empty((len(positions), rest.a.shape[1])), np.ones(len(positions))
        a[np.searchsorted(positions, rest.positions)] = shrinking * rest.a
        rows = np.searchsorted(positions, candidates.positions)
        a[rows], ease[rows] = candidates.a, breadth
        return problem.solve_at(positions, a, model, model.lam, ease)

    def diagonal(self) -> np.ndarray:
        """Give the diagonal of each precision matrix, moderated across groups if pairs were scored anew."""
        return self.problem.backward.diagonal * (1 if self._known is None else np.exp(self._known[1].excess.T))

    def _rescore(self, model: Model, count: int) -> _Rescored:
        problem, groups = self.problem, self.problem.groups
        screen = Screen.strongest(problem, model, groups, count)
        before, first, second = screen.candidates, screen.candidates.first, screen.candidates.second
        scores = list(scores_by_group(groups, first, second, screen.neighborhoods, problem.machine, bypass_z=_BYPASS_Z))
        backend = problem.machine.backend
        weights = screen.weights(groups, combine(scores, len(first), backend)[0], self.prior, backend)
        z = np.array([to_host(each.z) for each in scores], np.float32).T
        dof = np.array([to_host(each.dof) for each in scores]).T
        del scores
        odds = by_quality(groups, first, second) * np.sqrt(weights)
        excess = _excess_variance(groups, before, z, dof, odds)
        # Scaled by the variances that all groups suggest, a covariance has a z this much above the correlation's.
        shift = (z.clip(-_SURE_Z, _SURE_Z) * (excess[first] + excess[second]) / 2).astype(np.float32)
        first_sizes = np.linalg.norm(before.a + shift, axis=1)
        hints = np.multiply(shift, z.clip(-_SURE_Z, _SURE_Z), out=shift)
        z = posterior_scores(z, dof, odds, n_pairs(groups.n_genes), hints)
        del shift, hints
        a = as_correlation(z, dof)
        del z, dof
        units, roots = problem.backward.units.T, np.sqrt(groups.dof)
        a *= (1 - _KEPT) * units[first] * units[second]
        a += _KEPT * before.a
        sizes = np.linalg.norm(a, axis=1)
        breadth = np.abs(a) @ roots / np.linalg.norm(roots) / sizes
        # The threshold takes more from the first estimate of a pair that few groups have.
        most = _MOST_GAIN * first_sizes / np.sqrt(breadth)
        a *= np.minimum(most / sizes, 1)[:, None]
        weakest = np.argsort(before.level)[: max(count // 10, 1)]
        ratios = entry_levels(a[weakest].T, model) * breadth[weakest] / before.level[weakest]
        return _Rescored(replace(before, a=a), breadth, float(np.median(ratios)) if len(ratios) else 1.0, excess)


def _excess_variance(groups: Groups, pairs: Solution, z: np.ndarray, dof: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Compare variances once the likely edges are allowed for. The stronger half of the pairs holds nearly all."""
    if not len(z) or not variances_were_measured(groups):
        return np.zeros((groups.n_genes, z.shape[1]))
    rows = pairs.level >= np.median(pairs.level)
    links = as_correlation(posterior_scores(z[rows], dof[rows], odds[rows], n_pairs(groups.n_genes)), dof[rows])
    return excess_variance(links, pairs.first[rows], pairs.second[rows], groups)
