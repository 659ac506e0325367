"""The CPU: LAPACK for the cubic steps, Numba for the rest."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..condensed import n_pairs, spans
from ..settings import Norm
from . import cpu_kernels as kernels
from .arrays import to_host
from .base import Array

_ROWS_PER_TASK = 2048


@dataclass
class Cpu:
    """See :class:`.base.Backend`. LAPACK sees the transpose of a square, so its lower triangle is our upper one."""

    n_threads: int = numba.config.NUMBA_NUM_THREADS
    name: str = "cpu"
    span: int = 1 << 15

    @property
    def xp(self) -> Any:
        return np

    def to_device(self, array: Array) -> Array:
        return to_host(array)

    def matmul(self, left: Array, right: Array) -> Array:
        # NumPy ships a second BLAS, whose idle threads would spin against SciPy's.
        return get_blas_funcs("gemm", (left, right))(1.0, right.T, left.T).T

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        return members.astype(block.dtype) @ block

    def add_gram(self, square: Array | None, block: Array) -> Array:
        syrk = get_blas_funcs("syrk", (block,))
        if square is None:
            return syrk(1.0, block.T, lower=True).T
        return syrk(1.0, block.T, beta=1.0, c=square.T, lower=True, overwrite_c=True).T

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        out = np.empty(n_pairs(len(scale)), square.dtype)
        kernels.pack(square, scale.astype(square.dtype), out)
        return out

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        square = np.zeros((len(scale), len(scale)), condensed.dtype)
        kernels.unpack(condensed, scale.astype(condensed.dtype), square)
        np.fill_diagonal(square, diagonal)
        return square

    def multiply(self, square: Array, right: Array) -> Array:
        return get_blas_funcs("symv" if right.ndim == 1 else "symm", (square,))(1.0, square.T, right, lower=True)

    def cholesky(self, square: Array) -> Array | None:
        factor, info = get_lapack_funcs("potrf", (square,))(square.T, lower=True, clean=False, overwrite_a=True)
        return None if info else factor

    def inverse(self, factor: Array) -> Array:
        return get_lapack_funcs("potri", (factor,))(factor, lower=True, overwrite_c=True)[0].T

    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: Norm) -> np.ndarray:
        a = np.ascontiguousarray(a, dtype=np.float64)
        theta = np.zeros(a.shape)
        self._by_rows(kernels.solve_rows, (a, theta), float(lam), float(epsilon), norm == "group2")
        return theta

    def partial_correlations(
        self, correlation: Array, first: np.ndarray, second: np.ndarray, neighbors: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        partial, n_given = np.empty(len(first)), np.empty(len(first), np.int64)
        self._by_rows(kernels.partial_correlations, (first, second, partial, n_given), correlation, neighbors, limit)
        return partial, n_given

    def _by_rows(self, kernel: Callable[..., None], split: tuple[np.ndarray, ...], *shared: object) -> None:
        # Plain threads, unlike Numba's own pools, are safe after a fork and inside Dask's threads.
        def run(rows: slice) -> None:
            kernel(*(array[rows] for array in split), *shared)

        n_rows = len(split[0])
        if self.n_threads == 1 or n_rows <= _ROWS_PER_TASK:
            run(slice(None))
            return
        with ThreadPoolExecutor(self.n_threads) as pool:
            list(pool.map(run, spans(n_rows, max(_ROWS_PER_TASK, n_rows // (8 * self.n_threads)))))
