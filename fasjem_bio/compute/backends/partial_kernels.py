"""Numba kernels for the partial correlations of many pairs. ``cuda/`` has their GPU twin.

One pair's steps wait for each other, so pairs with like numbers of neighbours go side by side. The last axis of each
array runs over these lanes. A lane's rows are its neighbours, any padding, and then the two genes of its pair.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import inner, kernel

#: A variance left after conditioning that is this small is rounding error in single precision.
_COLLINEAR = 1e-4
#: Whole vectors, but no power of two, so that the rows of a matrix do not evict each other from the cache.
_LANES = 96


def partial_correlations(
    first: np.ndarray,
    second: np.ndarray,
    partial: np.ndarray,
    n_given: np.ndarray,
    correlation: np.ndarray,
    neighbors: np.ndarray,
    limit: int,
    least: float,
) -> None:
    """Eliminate the neighbours one at a time, in the precision of the correlations."""
    # What NumPy can do is left to it, since that would take Numba seconds to compile.
    degree, most = (neighbors >= 0).sum(axis=1, dtype=np.int16), 2 * neighbors.shape[1] + 2
    order = np.argsort(degree[first] + degree[second], kind="stable")
    matrix, genes = np.zeros((most + 2, most, _LANES), correlation.dtype), np.zeros((most + 2, _LANES), np.int32)
    room = matrix[:most], matrix[most], matrix[-1, 0], np.zeros(most * _LANES, np.uintp), genes[:most], *genes[most:]
    listed = np.full(len(neighbors) + 1, -1)
    _in_lanes(first, second, partial, n_given, correlation, neighbors, limit, least, order, listed, *room)


@kernel
def _in_lanes(
    first: np.ndarray,
    second: np.ndarray,
    partial: np.ndarray,
    n_given: np.ndarray,
    correlation: np.ndarray,
    neighbors: np.ndarray,
    limit: int,
    least: float,
    order: np.ndarray,
    listed: np.ndarray,
    matrix: np.ndarray,
    scaled: np.ndarray,
    inverse: np.ndarray,
    places: np.ndarray,
    genes: np.ndarray,
    counts: np.ndarray,
    used: np.ndarray,
) -> None:
    for start in range(0, len(order), _LANES):
        batch = order[start : start + _LANES]
        i = _list_neighbors(first, second, batch, correlation, neighbors, least, listed, genes, counts)
        j = i + 1
        for lane, pair in enumerate(batch):
            for row in range(counts[lane], j):
                genes[row, lane] = first[pair]
            genes[j, lane] = second[pair]
        _fetch(correlation, len(neighbors), genes[: j + 1], places, matrix)
        _eliminate(matrix, i, counts, limit, used, scaled, inverse)
        for lane, pair in enumerate(batch):
            partial[pair] = matrix[j, i, lane] / math.sqrt(np.float64(matrix[i, i, lane]) * matrix[j, j, lane])
            n_given[pair] = used[lane]


@inner
def _position(n_genes: int, i: int, j: int) -> np.uintp:
    """Give an unsigned position, which spares the checks for negatives. A gene with itself gets some other pair's."""
    row, column = min(i, j), max(i, j)
    return np.uintp(max((row * (2 * n_genes - row - 3) >> 1) + column - 1, 0))


@inner
def _list_neighbors(
    first: np.ndarray,
    second: np.ndarray,
    batch: np.ndarray,
    correlation: np.ndarray,
    neighbors: np.ndarray,
    least: float,
    listed: np.ndarray,
    genes: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write each pair's distinct neighbours, taking turns between its genes, and their count. Gives the largest count.

    `listed` has the last pair that took each gene, after an entry for the -1 that pads the lists.
    """
    n_genes, most = len(neighbors), 0
    for lane, pair in enumerate(batch):
        i, j, count = first[pair], second[pair], np.uintp(0)
        listed[0] = listed[i + 1] = listed[j + 1] = pair
        for rank in range(neighbors.shape[1]):
            for own, other in ((i, j), (j, i)):
                gene = neighbors[np.uintp(own), rank]
                if least > 0 and gene >= 0:
                    through = np.float64(correlation[_position(n_genes, gene, own)])
                    through *= correlation[_position(n_genes, i, j)]
                    if abs(correlation[_position(n_genes, gene, other)] - through) < least:
                        continue
                genes[count, lane] = gene  # The next one overwrites a repeat, which is quicker than a branch.
                count += np.uintp(listed[np.uintp(gene + 1)] != pair)
                listed[np.uintp(gene + 1)] = pair
        counts[lane] = count
        most = max(most, counts[lane])
    return most


@inner
def _fetch(correlation: np.ndarray, n_genes: int, genes: np.ndarray, places: np.ndarray, matrix: np.ndarray) -> None:
    """Fill the lower triangle of each lane."""
    n_lanes = genes.shape[1]
    for a in range(len(genes)):
        for b in range(a):
            row = places[b * n_lanes :]
            for lane in range(n_lanes):
                row[lane] = _position(n_genes, genes[a, lane], genes[b, lane])
        for b in range(a):
            row, target = places[b * n_lanes :], matrix[a, b]
            for lane in range(n_lanes):
                target[lane] = correlation[row[lane]]
        for lane in range(n_lanes):
            matrix[a, a, lane] = 1


@inner
def _eliminate(
    matrix: np.ndarray,
    n_rows: int,
    counts: np.ndarray,
    limit: int,
    used: np.ndarray,
    scaled: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Take the first rows out of the later ones, but for those that would leave a gene without variance."""
    zero, one, collinear = matrix.dtype.type(0), matrix.dtype.type(1), matrix.dtype.type(_COLLINEAR)
    n_lanes, i, j = len(used), n_rows, n_rows + 1
    for lane in range(n_lanes):
        used[lane] = 0
    for k in range(n_rows):
        for lane in range(n_lanes):
            pivot, with_i, with_j = matrix[k, k, lane], matrix[i, k, lane], matrix[j, k, lane]
            reciprocal = one / pivot
            left = min(matrix[i, i, lane] - with_i**2 * reciprocal, matrix[j, j, lane] - with_j**2 * reciprocal)
            usable = (k < counts[lane]) & (used[lane] < limit) & (pivot >= collinear) & (left >= collinear)
            inverse[lane] = reciprocal if usable else zero
            used[lane] += usable
        for a in range(np.uintp(k + 1), np.uintp(j + 1)):
            for lane in range(n_lanes):
                scaled[a, lane] = matrix[a, k, lane] * inverse[lane]
            for b in range(np.uintp(k + 1), a + np.uintp(1)):
                for lane in range(n_lanes):
                    matrix[a, b, lane] -= matrix[a, k, lane] * scaled[b, lane]
