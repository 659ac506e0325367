"""Solve at a given sparsity, on a backward map whose strongest positions were scored anew."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .problem import Problem, Solution
from .second_look import SecondLook, look_again
from .settings import Model


class Ranking:
    """The new scores do not depend on the sparsity, so a path of solutions costs little more than one."""

    def __init__(self, problem: Problem, prior: np.ndarray | None = None) -> None:
        self.problem, self.prior = problem, prior
        self._known: tuple[tuple, SecondLook] | None = None

    def solve(self, model: Model) -> Solution:
        """Solve at the model's `n_edges` or `lam`."""
        problem = self.problem
        if (look := self._second_look(model)) is None:
            return problem.solve(problem.select(model), model)
        positions, a, ease = look.candidates.positions, look.candidates.a, look.breadth
        chosen = problem.select_among(positions, a, model, model.lam, ease)
        if chosen.lam < look.shrinking * look.candidates.lam:
            positions, a, ease = self._with_weaker_positions(look, model, chosen.lam)
            chosen = problem.select_among(positions, a, model, model.lam, ease)
        return problem.solve(chosen, model, ease[np.searchsorted(positions, chosen.positions)])

    def diagonal(self, model: Model) -> np.ndarray:
        """Give the (groups, genes) diagonal of each precision matrix, in the units of the data."""
        look = self._second_look(model)
        return self.problem.backward.diagonal if look is None else look.diagonal

    def _second_look(self, model: Model) -> SecondLook | None:
        if not (count := self._n_rescored(model)):
            return None
        if self._known is None or self._known[0] != (model.norm, model.epsilon):
            self._known = (model.norm, model.epsilon), look_again(self.problem, model, count, self.prior)
        return self._known[1]

    def _n_rescored(self, model: Model) -> int:
        return model.n_rescored(self.problem.groups.n_genes, len(self.problem.groups.summaries))

    def _with_weaker_positions(self, look: SecondLook, model: Model, lam: float) -> tuple[np.ndarray, ...]:
        """Give the positions, values and ease of the rescored pairs and of all others that could pass."""
        if model.n_edges:
            rest = self.problem.select(replace(model, n_edges=self._n_rescored(model) + model.n_edges))
        else:
            rest = self.problem.select(replace(model, lam=lam / look.shrinking))
        positions = np.union1d(look.candidates.positions, rest.positions)
        a, ease = np.empty((len(positions), rest.a.shape[1])), np.ones(len(positions))
        a[np.searchsorted(positions, rest.positions)] = look.shrinking * rest.a
        rows = np.searchsorted(positions, look.candidates.positions)
        a[rows], ease[rows] = look.candidates.a, look.breadth
        return positions, a, ease
