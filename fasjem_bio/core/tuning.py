"""Score a network by how well each gene's neighbours predict it.

The estimate need not be positive definite, so it has no Gaussian likelihood. This pseudo-likelihood, with the
coefficients refitted on the chosen neighbours, is valid for any set of edges and is not swayed by shrinkage.
"""

from __future__ import annotations

import math

import numpy as np

from .backends import Array, Backend
from .groups import Groups
from .machine import Machine
from .problem import Solution
from .stats.neighborhoods import RIDGE, regressions, strongest_neighbors, submatrices

_MOST_PREDICTORS = 32
#: The weight of the size of the model space in the extended BIC; Foygel and Drton's usual choice.
_EBIC_GAMMA = 0.5


def held_out_loss(solution: Solution, train: Groups, test: Groups, machine: Machine) -> float:
    """Give the mean log residual variance of a gene in held-out cells; zero for an empty network, lower is better."""
    return float(_log_variances(solution, train, test, machine) @ test.dof / test.dof.sum() / test.n_genes)


def extended_bic(solution: Solution, groups: Groups, machine: Machine) -> float:
    """Give the extended BIC relative to the empty network; lower is better."""
    deviance = _log_variances(solution, groups, groups, machine) @ groups.dof / 2  # Each edge is in two regressions.
    parameters = np.count_nonzero(solution.theta, axis=0) @ np.log(groups.dof)
    return float(deviance + parameters + 4 * _EBIC_GAMMA * len(solution.positions) * math.log(groups.n_genes))


def _log_variances(solution: Solution, train: Groups, test: Groups, machine: Machine) -> np.ndarray:
    def neighbors(k: int) -> np.ndarray:
        strength = np.abs(solution.theta[:, k])
        present = strength > 0
        width = int(np.clip(train.dof[k] // 2, 1, _MOST_PREDICTORS))
        return strongest_neighbors(
            solution.first[present], solution.second[present], strength[present], train.n_genes, width
        )

    jobs = ((train.correlations[k], test.correlations[k], neighbors(k), machine.backend) for k in range(len(train.dof)))
    return np.array(list(machine.runner.map(_sum_of_log_variances, jobs)))


def _sum_of_log_variances(train: Array, test: Array, neighbors: np.ndarray, backend: Backend) -> float:
    total = 0.0
    for genes, slopes in regressions(train, neighbors, backend):
        residual = np.column_stack([np.ones(len(genes)), -slopes])
        variances = np.einsum("gi,gij,gj->g", residual, submatrices(test, genes, len(neighbors), backend), residual)
        total += np.log(np.maximum(variances, RIDGE)).sum()
    return total
