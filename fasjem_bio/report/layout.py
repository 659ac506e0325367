"""Place thousands of genes quickly: each module on a disc, and linked discs near each other."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, shortest_path

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
#: Neighbouring genes are about two units apart, and discs this much more.
_GAP = 1.0
_MOST_TO_ARRANGE = 600


def place(ends: np.ndarray, modules: np.ndarray) -> np.ndarray:
    """Give (genes, 2) positions, for (edges, 2) indices of genes and each gene's module, or -1."""
    graph = sparse.csr_matrix((np.ones(len(ends)), ends.T), (len(modules),) * 2)
    graph += graph.T
    disc = _discs(graph, modules)
    sizes = np.bincount(disc)
    members = sparse.csr_matrix((np.ones(len(disc)), (disc, np.arange(len(disc)))), (len(sizes), len(disc)))
    positions = _pack(np.sqrt(sizes) * 1.1 + _GAP, (members @ graph @ members.T).tocsr())[disc]
    for genes in np.split(members.indices, members.indptr[1:-1]):
        positions[genes] += _arrange(graph[genes][:, genes])
    return positions


def _discs(graph: sparse.csr_matrix, modules: np.ndarray) -> np.ndarray:
    """Let a lone gene join a partner's module, and give other components discs of their own."""
    free = np.flatnonzero(modules < 0)
    components, disc = connected_components(graph[free][:, free], directed=False)[1], modules.copy()
    disc[free] = modules.max(initial=-1) + 1 + components
    lone = free[np.bincount(components)[components] == 1]
    disc[lone] = modules[graph.indices[graph.indptr[lone]]]
    return np.unique(disc, return_inverse=True)[1]


def _sunflower(count: int) -> np.ndarray:
    rank = np.arange(count)
    return np.sqrt(rank + 0.5)[:, None] * np.column_stack([np.cos(rank * _GOLDEN_ANGLE), np.sin(rank * _GOLDEN_ANGLE)])


def _arrange(graph: sparse.csr_matrix) -> np.ndarray:
    """Deal even spots to the genes, by classical scaling of their distances in steps."""
    size = graph.shape[0]
    spots = 1.1 * _sunflower(size)
    if not 3 < size <= _MOST_TO_ARRANGE:
        return spots
    steps = shortest_path(graph, unweighted=True)
    squares = np.minimum(steps, steps[np.isfinite(steps)].max() + 1) ** 2
    values, vectors = np.linalg.eigh(squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares - squares.mean())
    return spots[linear_sum_assignment(-vectors[:, -2:] * np.sqrt(np.abs(values[-2:])) @ spots.T)[1]]


def _pack(radii: np.ndarray, links: sparse.csr_matrix) -> np.ndarray:
    """Set each disc, largest first, on the free spot nearest to the middle and to the discs that it is linked with."""
    spots = _sunflower(int(3 * np.square(radii).sum()) + 50) * [1.2, 0.85]
    clearance, centres, placed = np.full(len(spots), np.inf), np.zeros((len(radii), 2)), np.zeros(len(radii))
    for disc in np.argsort(-radii, kind="stable"):
        pull = links[disc].toarray()[0] * placed
        aim = 0.6 * pull @ centres / max(pull.sum(), 1)
        cost = np.hypot(*((spots - aim) / [1.2, 0.85]).T) + 1e3 * np.maximum(radii[disc] - clearance, 0)
        centres[disc], placed[disc] = spots[cost.argmin()], 1
        clearance = np.minimum(clearance, np.hypot(*(spots - centres[disc]).T) - radii[disc])
    return centres
