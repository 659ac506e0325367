"""The partial correlation of a pair given the strongest neighbours of its two genes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends import Array, Backend
from ..groups import Groups
from ..machine import Machine
from ..moments import GroupSummary
from ..problem import Problem, Solution

_LARGEST_CORRELATION = 1 - 1e-6
_EXACT = 0.999
#: A group's own evidence counts this much beside the mean over groups: enough to bring in its specific neighbours,
#: while similar groups are still conditioned on the same genes and can be compared.
_OWN_EVIDENCE = 0.25


@dataclass(frozen=True)
class Neighborhoods:
    """The pairs that make two genes neighbours, with their squared z scores as (pairs, groups)."""

    first: np.ndarray
    second: np.ndarray
    evidence: np.ndarray
    common_evidence: np.ndarray
    #: The most neighbours of one gene to condition on.
    width: int

    @classmethod
    def among(cls, problem: Problem, candidates: Solution, credible: np.ndarray) -> Neighborhoods:
        """Take the candidates that `credible` marks."""
        first, second = candidates.first[credible], candidates.second[credible]
        units, dof = problem.backward.units.T, problem.groups.dof
        evidence = np.square(candidates.a[credible] / units[first] / units[second]) * dof
        # With many cells, even a weak neighbour that is left out would make an indirect pair pass.
        return cls(first, second, evidence, evidence.mean(axis=1), 10 if np.median(dof) < 2000 else 16)

    def of(self, group: int, active: np.ndarray) -> np.ndarray:
        """List each gene's neighbours in one group, as :func:`strongest_neighbors` does."""
        usable = active[self.first] & active[self.second]
        strength = (_OWN_EVIDENCE * self.evidence[:, group] + self.common_evidence)[usable]
        return strongest_neighbors(self.first[usable], self.second[usable], strength, len(active), self.width)


def local_correlations(
    groups: Groups, first: np.ndarray, second: np.ndarray, given: Neighborhoods | None, machine: Machine
) -> tuple[np.ndarray, np.ndarray]:
    """Give partial correlations and their t statistics' degrees of freedom, as (pairs, groups); NaN and 0 if silent.

    With nothing `given`, the correlations are the plain ones.
    """
    partial, dof = np.empty((2, len(first), len(groups.summaries)), np.float32)
    for k, result in enumerate(correlations_by_group(groups, first, second, given, machine)):
        partial[:, k], dof[:, k] = result
        # Two genes may be twins, but several that are exact functions of each other were computed, not measured.
        if (exact := np.abs(result[0]) > _EXACT).any():
            computed = np.bincount(np.append(first[exact], second[exact]), minlength=groups.n_genes) > 1
            untested = computed[first] | computed[second]
            partial[untested, k], dof[untested, k] = np.nan, 0
    return partial, dof


def correlations_by_group(
    groups: Groups, first: np.ndarray, second: np.ndarray, given: Neighborhoods | None, machine: Machine
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each group's partial correlations and degrees of freedom, with those of computed genes left in."""
    nobody = np.full((groups.n_genes, 1), -1, np.int64)
    jobs = (
        (groups.correlations[k], each, first, second, given.of(k, each.active) if given else nobody, machine.backend)
        for k, each in enumerate(groups.summaries)
    )
    return machine.runner.map(_one_group, jobs, label="Testing", total=len(groups.summaries))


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
    testable = summary.testable[first] & summary.testable[second] & (summary.dof >= 3)
    limit = summary.dof // 3
    values, n_given = backend.partial_correlations(correlation, first[testable], second[testable], neighbors, limit)
    partial[testable] = np.clip(values, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    dof[testable] = np.maximum((summary.dof - n_given - 1) / summary.inflation, 1)
    return partial, dof
