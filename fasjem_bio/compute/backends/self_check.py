"""A small problem on which a GPU must match the CPU before it is trusted."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .arrays import all_to_host, sum_by_level, to_host
from .base import Backend, CountModel, Side

#: Scales what is always in single precision to the tolerance of double.
_SINGLE = 1e-3


def tiny_problem(backend: Backend, dtype: type) -> list[np.ndarray]:
    """Run every operation of the backend once."""
    xp, rng = backend.xp, np.random.default_rng(0)
    counts: np.ndarray = rng.poisson(2, (64, 8)).astype(dtype)
    strata, ones = np.arange(64) % 2, np.ones(8)
    taken = backend.take_cells(sparse.csr_matrix(counts))
    taken = taken[np.arange(64)[::-1]].toarray()
    totals, detected, squares, cubes, fourth_powers = xp.zeros((2, 8)), *(xp.zeros(8) for _ in range(4))
    backend.tally(taken, strata, totals, detected)
    cells, noise = backend.pearson_residuals(taken, np.ones(64), (totals / 32).astype(dtype), strata, CountModel(10, 2))
    cells = xp.ascontiguousarray(cells)
    rounded = backend.pearson_residuals(
        taken, np.ones(64), (totals / 32).astype(dtype), strata, CountModel(10, 2, 60, 2)
    )[0]
    left = backend.as_bytes(xp.ascontiguousarray(rounded), np.arange(8))
    whole = backend.add_byte_products(backend.add_byte_products(None, left, left), left, left)
    side = Side(backend.to_device(np.arange(8, dtype=np.uint32)), *(xp.full(8, 0.01, np.float32) for _ in range(3)))
    tiles = xp.zeros((8, 8), np.float32), xp.zeros((8, 8), np.float32)
    largest = backend.add_evidence(whole.astype(np.float32), side, side, *tiles)
    backend.add_products(cells, strata, np.array([np.arange(8), np.arange(8) // 2]), totals)
    planes, basis = xp.zeros((2, 2, 8), dtype), counts[:, :2] / 32
    backend.add_by_patch(taken, strata, basis, planes)
    levelled = backend.less_by_patch(taken, strata, basis, planes)
    mixing = backend.to_device(rng.uniform(0, 0.1, (8, 8)).astype(dtype))
    backend.subtract_product(cells, backend.matmul(cells, mixing), mixing)
    backend.add_squares(cells, squares)
    backend.add_powers(cells, cubes, fourth_powers, norms := xp.zeros(1))

    gram = backend.add_gram(backend.add_gram(None, cells[:40]), cells[40:])
    correlation = backend.pack(gram, to_host(squares) ** -0.5)
    own, shared = (xp.zeros(len(correlation), dtype) for _ in range(2))
    energy = backend.add_weighted(correlation, 0.5, shared, own)
    thresholded, linked = backend.thresholded(correlation, own, shared, 0.1, ones / 2, 0.02)
    marked = np.arange(8) % 4 > 0
    thresholded = backend.put_block(
        thresholded, ones / 2, marked, backend.take_block(correlation, marked), ones[marked]
    )
    square = backend.unpack(correlation, ones, ones)
    products = backend.multiply(square, mixing), backend.multiply(square, mixing[0])
    inverse = backend.pack(backend.inverse(square), ones)
    refused = backend.cholesky(backend.unpack(correlation, ones, -ones)) is None
    neighbors = (np.arange(8)[:, None] + np.array([2, 3])) % 8
    by_stratum = backend.sum_rows(cells, sparse.csr_matrix([strata, 1 - strata]))
    by_level = sum_by_level(cells, strata, 2, dtype)
    partial = backend.partial_correlations(correlation, np.arange(7), np.arange(1, 8), neighbors, 4, 0.05)[0]
    length = backend.normalise(products[1], unit := xp.zeros(8, dtype))
    links = sparse.csr_matrix(np.corrcoef(counts[:5].T) * (1 - np.eye(8)))
    support = backend.own_support(links, np.array([np.arange(7), np.arange(1, 8)]), links.diagonal(1), 1, 50)
    paths = xp.sort(backend.path_strengths(sparse.csr_matrix(counts[:8] + counts[:8].T)))
    return [
        *all_to_host(totals, detected, noise, cubes, fourth_powers, by_stratum, by_level, *products, inverse),
        *map(to_host, (thresholded, linked, partial, support, paths, levelled, norms, energy, length, unit)),
        to_host(whole) % 64,  # Must be exact.
        *(np.log1p(np.abs(to_host(each))) * _SINGLE for each in (*tiles, *largest)),
        np.array([backend.sum_of_squares(correlation), refused]),
        *(backend.solve(counts - 2, 0.8, epsilon, "group2") for epsilon in (0.5, 2.0)),
        *(backend.solve(counts - 2, 0.8, epsilon, "groupinf") for epsilon in (0.5, 2.0)),
    ]
