"""Score the strongest positions of the backward map anew.

The joint threshold costs an edge of one group much of its signal, and the ridge leaves traces of indirect pairs. The
plain correlations, given only the neighbours that could explain a pair, mend both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .constants import CLEAR_Z, FIRST_ESTIMATE_KEPT, MOST_GAIN
from .fasjem.exact import entry_levels
from .fasjem.problem import Candidates, Problem, Solution
from .pairs import n_pairs
from .screen.pvalues import as_correlation
from .screen.scores import evidence
from .settings import Model
from .testing.posterior import posterior
from .testing.shortlist import Shortlist
from .testing.weights import by_quality


@dataclass(frozen=True)
class Rescoring:
    """The new values do not depend on the sparsity, so a path of solutions costs little more than one."""

    problem: Problem
    pairs: Candidates
    #: From 0 to 1. λ is divided by it, so that pairs enter in the order of their evidence summed over all cells.
    breadth: np.ndarray
    #: All other positions shrink by this, as the weakest of the pairs did.
    shrinking: float

    @classmethod
    def of(cls, problem: Problem, model: Model, prior: np.ndarray | None) -> Rescoring:
        """Score the pairs given the neighbours that could explain them. Those in `prior` are likelier beforehand."""
        groups, shortlist = problem.groups, Shortlist.first(problem, problem.groups, replace(model, fdr=None))
        before, first, second = shortlist.pairs, shortlist.pairs.first, shortlist.pairs.second
        if not len(first):
            return cls(problem, before, np.ones(0), 1.0)
        _, dof, z, pvalue, _ = evidence(groups, first, second, shortlist.neighbors, reach=CLEAR_Z)
        odds = by_quality(groups, first, second) * np.sqrt(shortlist.weights(groups, pvalue, prior))
        a = as_correlation(posterior(z, dof, odds, n_pairs(groups.n_genes)).score, dof).astype(np.float64)
        a *= (1 - FIRST_ESTIMATE_KEPT) * problem.backward.units.T[first] * problem.backward.units.T[second]
        a += FIRST_ESTIMATE_KEPT * before.a

        sizes = np.linalg.norm(a, axis=1)
        breadth = np.abs(a) @ np.sqrt(groups.dof / groups.dof.sum()) / sizes
        # The threshold takes more from the first estimate of a pair that few groups have.
        a *= np.minimum(MOST_GAIN * np.linalg.norm(before.a, axis=1) / np.sqrt(breadth) / sizes, 1)[:, None]
        weakest = before.weakest(max(shortlist.length // 10, 1))
        shrinking = np.median(entry_levels(a[weakest].T, model) * breadth[weakest] / before.level[weakest])
        return cls(problem, replace(before, a=a), breadth, float(shrinking))

    def diagonal(self) -> np.ndarray:
        """Give the backward map's diagonal, raised to what each gene's edges imply where the ridge hid them."""
        pairs, groups, units = self.pairs, self.problem.groups, self.problem.backward.units
        squares, ends = (
            np.square(pairs.a.T / units[:, pairs.first] / units[:, pairs.second]),
            [pairs.first, pairs.second],
        )
        added = np.array([np.bincount(np.ravel(ends), np.tile(each, 2), groups.n_genes) for each in squares])
        variance = np.where(groups.active, [group.moments.deviation**2 for group in groups], 1)
        # In a tight module the edges repeat each other, so they can at most double it.
        return np.maximum(self.problem.backward.diagonal, (1 + added.clip(max=1)) / variance)

    def solve(self, model: Model) -> Solution:
        """Solve at the model's `n_edges` or `lam`."""
        problem, positions, a, ease = self.problem, self.pairs.positions, self.pairs.a, self.breadth
        chosen = problem.select_among(positions, a, model, model.lam, ease)
        if chosen.lam < self.shrinking * self.pairs.lam:  # Pairs that were not scored anew could pass too.
            wider = (
                {"n_edges": len(positions) + model.n_edges} if model.n_edges else {"lam": chosen.lam / self.shrinking}
            )
            rest = problem.select(replace(model, **wider))
            positions, rows = np.unique(np.append(positions, rest.positions), return_index=True)
            a, ease = np.vstack([a, self.shrinking * rest.a])[rows], np.append(ease, np.ones(len(rest.a)))[rows]
            chosen = problem.select_among(positions, a, model, model.lam, ease)
        return problem.solve(chosen, model, ease[np.searchsorted(positions, chosen.positions)])
