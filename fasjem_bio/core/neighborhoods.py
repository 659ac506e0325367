"""The partial correlation of a pair given the strongest neighbours of its two genes."""

from __future__ import annotations

import numpy as np

from .backends import Array, Backend
from .moments import GroupSummary
from .problem import Problem, Solution

_LARGEST_CORRELATION = 1 - 1e-6
#: A group's own evidence counts this much beside the mean over groups: enough to bring in its specific neighbours,
#: while similar groups are still conditioned on the same genes and can be compared.
_OWN_EVIDENCE = 0.25


def local_correlations(
    problem: Problem, candidates: Solution, credible: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give partial correlations and their t statistics' degrees of freedom, as (pairs, groups); NaN and 0 if silent.

    `credible` marks the pairs that make two genes neighbours. Without it, the correlations are the plain ones.
    """
    groups, machine = problem.groups, problem.machine
    # With many cells, even a weak neighbour that is left out would make an indirect pair pass.
    width = 10 if np.median(groups.dof) < 2000 else 16
    rows = np.empty(0, np.intp) if credible is None else np.flatnonzero(credible)
    first, second = candidates.first[rows], candidates.second[rows]
    units = problem.backward.units.T
    evidence = np.square(candidates.a[rows] / units[first] / units[second]) * groups.dof
    common = evidence.mean(axis=1)

    def neighbors(k: int) -> np.ndarray:
        active = groups.summaries[k].active
        usable = active[first] & active[second]
        strength = (_OWN_EVIDENCE * evidence[:, k] + common)[usable]
        return strongest_neighbors(first[usable], second[usable], strength, groups.n_genes, width)

    jobs = (
        (groups.correlations[k], summary, candidates.first, candidates.second, neighbors(k), machine.backend)
        for k, summary in enumerate(groups.summaries)
    )
    partial, dof = np.empty((2, *candidates.a.shape), np.float32)
    for k, result in enumerate(machine.runner.map(_one_group, jobs, label="Testing", total=len(groups.dof))):
        partial[:, k], dof[:, k] = result
    return partial, dof


def strongest_neighbors(
    first: np.ndarray, second: np.ndarray, strength: np.ndarray, n_genes: int, width: int
) -> np.ndarray:
    """List each gene's partners, strongest first and padded with -1."""
    ends = np.stack([first, second], axis=1)[np.argsort(-strength)]
    genes, partners = ends.ravel(), ends[:, ::-1].ravel()
    by_gene = np.argsort(genes.astype(np.min_scalar_type(n_genes)), kind="stable")  # Narrow integers sort by radix.
    genes, partners = genes[by_gene], partners[by_gene]
    rank = np.arange(len(genes)) - np.searchsorted(genes, np.arange(n_genes))[genes]
    neighbors = np.full((n_genes, width), -1, np.int64)
    kept = rank < width
    neighbors[genes[kept], rank[kept]] = partners[kept]
    return neighbors


def _one_group(
    correlation: Array,
    summary: GroupSummary,
    first: np.ndarray,
    second: np.ndarray,
    neighbors: np.ndarray,
    backend: Backend,
) -> tuple[np.ndarray, np.ndarray]:
    partial, dof = np.full(len(first), np.nan), np.zeros(len(first))
    testable = summary.active[first] & summary.active[second] & (summary.dof >= 3)
    limit = summary.dof // 3
    values, n_given = backend.partial_correlations(correlation, first[testable], second[testable], neighbors, limit)
    partial[testable] = np.clip(values, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    dof[testable] = np.maximum((summary.dof - n_given - 1) / summary.inflation, 1)
    return partial, dof
