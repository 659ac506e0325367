"""The strongest neighbours of each gene, which the tests of its pairs are conditioned on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..backends import Array, Backend, namespace, to_host
from ..condensed import position_of, spans
from ..problem import Candidates, Problem

#: A group's own evidence counts this much beside the mean over groups: enough to bring in its specific neighbours,
#: while similar groups are still conditioned on the same genes and can be compared.
_OWN_EVIDENCE = 0.25
RIDGE = 1e-4


@dataclass(frozen=True)
class Neighborhoods:
    """The pairs that make two genes neighbours, with their squared z scores as (pairs, groups), on the device."""

    first: Array
    second: Array
    evidence: Array
    common_evidence: Array
    #: The most neighbours of one gene to condition on.
    width: int
    _lists: dict[tuple[int, bytes], Array] = field(default_factory=dict, repr=False)

    @classmethod
    def among(cls, problem: Problem, candidates: Candidates, credible: np.ndarray) -> Neighborhoods:
        """Take the candidates that `credible` marks."""
        first, second = candidates.first[credible], candidates.second[credible]
        move, dof = problem.machine.backend.to_device, problem.groups.dof
        first, second, units = move(first), move(second), move(problem.backward.units.T)
        evidence = (move(candidates.a[credible]) / units[first] / units[second]) ** 2 * move(dof)
        # With many cells, even a weak neighbour that is left out would make an indirect pair pass.
        width = 10 if np.median(dof) < 2000 else 16
        return cls(first, second, evidence, evidence.sum(axis=1) / len(dof), width)

    def of(self, group: int, active: np.ndarray) -> Array:
        """List each gene's neighbours in one group, as :func:`strongest_neighbors` does."""
        if (key := (group, active.tobytes())) not in self._lists:
            marks = namespace(self.first).asarray(active)
            usable = marks[self.first] & marks[self.second]
            strength = (_OWN_EVIDENCE * self.evidence[:, group] + self.common_evidence)[usable]
            found = strongest_neighbors(self.first[usable], self.second[usable], strength, len(active), self.width)
            self._lists[key] = found.astype(np.min_scalar_type(-len(active)))
        return self._lists[key].astype(np.int64)


def strongest_links(first: Array, second: Array, strength: Array, n_genes: int, width: int) -> tuple[Array, ...]:
    """Give up to `width` links of each gene, strongest first: the gene, its partner, the pair's row and its rank."""
    xp = namespace(first)
    rows = xp.argsort(-strength)
    ends = xp.stack([first, second], axis=1)[rows]
    genes, partners = ends.ravel(), ends[:, ::-1].ravel()
    by_gene = xp.argsort(genes.astype(np.min_scalar_type(n_genes)), kind="stable")  # Narrow integers sort by radix.
    genes = genes[by_gene]
    rank = xp.arange(len(genes)) - xp.searchsorted(genes, xp.arange(n_genes))[genes]
    kept = xp.flatnonzero(rank < width)
    return genes[kept], partners[by_gene[kept]], rows[by_gene[kept] // 2], rank[kept]


def strongest_neighbors(first: Array, second: Array, strength: Array, n_genes: int, width: int) -> Array:
    """List each gene's partners, strongest first and padded with -1."""
    genes, partners, _, rank = strongest_links(first, second, strength, n_genes, width)
    neighbors = namespace(first).full((n_genes, width), -1, np.int64)
    neighbors[genes, rank] = partners
    return neighbors


def regressions(correlation: Array, neighbors: np.ndarray, backend: Backend) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Regress genes on their neighbours. Yields rows of a gene followed by its neighbours, and their slopes."""
    degrees = (neighbors >= 0).sum(axis=1)
    for degree in np.unique(degrees[degrees > 0]):
        alike = np.flatnonzero(degrees == degree)
        for part in spans(len(alike), 256):
            genes = np.column_stack([alike[part], neighbors[alike[part], :degree]])
            among = submatrices(correlation, genes, len(neighbors), backend)
            yield genes, np.linalg.solve(among[:, 1:, 1:] + RIDGE * np.eye(degree), among[:, 1:, :1])[..., 0]


def slopes_on_neighbors(correlation: Array, neighbors: np.ndarray, backend: Backend) -> sparse.csr_matrix:
    """Give a row to each gene, with its slope on each of its neighbours."""
    slopes = np.zeros(neighbors.shape)
    for genes, found in regressions(correlation, neighbors, backend):
        slopes[genes[:, 0], : found.shape[1]] = found
    given = neighbors >= 0
    return sparse.csr_matrix((slopes[given], (given.nonzero()[0], neighbors[given])), (len(neighbors),) * 2)


def submatrices(correlation: Array, genes: np.ndarray, n_genes: int, backend: Backend) -> np.ndarray:
    """Give the correlation matrix of each row of genes."""
    rows, columns = genes[:, :, None], genes[:, None, :]
    positions = np.where(rows == columns, 0, position_of(rows, columns, n_genes))
    return np.where(rows == columns, 1.0, to_host(correlation[backend.to_device(positions)]).astype(np.float64))
