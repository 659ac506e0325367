"""The strongest neighbours of each gene, which the tests of its pairs are conditioned on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Problem, Solution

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
