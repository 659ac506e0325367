"""The strongest neighbours of each gene, which the tests of its pairs are conditioned on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._utils.slices import order_by, spans
from ...compute.backends import Array, Backend, to_host
from ..constants import CELLS_PER_TERM, MANY_CELLS, NEIGHBORS, NEIGHBORS_OF_MANY_CELLS, OWN_EVIDENCE
from ..fasjem.problem import Candidates, Problem
from ..moments.group import Group
from ..pairs import position_of

RIDGE = 1e-4


def neighbors_by_group(problem: Problem, pairs: Candidates) -> list[np.ndarray]:
    """List the neighbours that these pairs give each gene in each group."""
    groups, first, second, units = problem.groups, pairs.first, pairs.second, problem.backward.units.T
    evidence = (pairs.a / units[first] / units[second]) ** 2 * groups.dof
    common, lists = evidence.sum(axis=1) / len(groups), []
    width = NEIGHBORS if np.median(groups.dof) < MANY_CELLS else NEIGHBORS_OF_MANY_CELLS
    for k, active in enumerate(groups.active):
        usable = active[first] & active[second]
        strength = (OWN_EVIDENCE * evidence[:, k] + common)[usable]
        lists.append(strongest_neighbors(first[usable], second[usable], strength, groups.n_genes, width))
    return lists


def neighbors_in_network(first: np.ndarray, second: np.ndarray, strength: np.ndarray, group: Group) -> np.ndarray:
    """List as many of each gene's partners as one group's cells can bear."""
    active = group.moments.active
    usable, width = active[first] & active[second], np.clip(group.moments.dof // (2 * CELLS_PER_TERM), 1, NEIGHBORS)
    return strongest_neighbors(first[usable], second[usable], strength[usable], len(active), int(width))


def strongest_neighbors(
    first: np.ndarray, second: np.ndarray, strength: np.ndarray, n_genes: int, width: int
) -> np.ndarray:
    """List up to `width` partners of each gene, strongest first and padded with -1."""
    order = np.argsort(-strength)
    first, second = first[order], second[order]
    genes, partners = (np.stack(ends, axis=1).ravel() for ends in ([first, second], [second, first]))
    by_gene = order_by(genes)
    genes = genes[by_gene]
    rank = np.arange(len(genes)) - np.searchsorted(genes, np.arange(n_genes))[genes]
    kept, neighbors = np.flatnonzero(rank < width), np.full((n_genes, width), -1, np.int32)
    neighbors[genes[kept], rank[kept]] = partners[by_gene[kept]]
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
