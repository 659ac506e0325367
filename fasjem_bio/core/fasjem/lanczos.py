"""The smallest eigenvalue of a large symmetric matrix, from a few matrix-vector products."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from ...compute.backends import Array, Backend, all_to_host, to_host

_EXACT_UP_TO = 100


def smallest_eigenvalue(square: Array, backend: Backend, n_steps: int) -> float:
    """Estimate the smallest eigenvalue from above; it is exact for a small matrix."""
    if len(square) <= _EXACT_UP_TO:
        return float(linalg.eigvalsh(np.triu(to_host(square)).astype(np.float64), lower=False)[0])

    # A start that looks random but comes from the matrix gives the same answer for genes in any order.
    row_sums = to_host(backend.multiply(square, backend.to_device(np.ones(len(square), square.dtype)))).astype(
        np.float64
    )
    start = np.sin(1 + 7 * (row_sums - row_sums.mean()) / max(row_sums.std(), 1e-3))
    first = np.zeros((n_steps + 1, len(square)), square.dtype)
    first[0] = start / math.sqrt(np.square(start).sum())
    basis, found = backend.to_device(first), []
    for step in range(n_steps):
        product, done = backend.multiply(square, basis[step])[None], basis[: step + 1]
        along = backend.matmul(product, columns := done.T)
        backend.subtract_product(product, along, done)
        # Again, or rounding would bring these directions back, and the last bits of the matrix would then matter.
        backend.subtract_product(product, backend.matmul(product, columns), done)
        found += [along[0, step], backend.normalise(product[0], basis[step + 1])]
    diagonal, squares = np.array(all_to_host(*found), np.float64).reshape(-1, 2).T
    # Once nothing is left of a product, the steps that follow have only rounding error to go by.
    last = np.append(squares[:-1] < 1e-10, True).argmax()
    return float(linalg.eigvalsh_tridiagonal(diagonal[: last + 1], np.sqrt(squares[:last]))[0])
