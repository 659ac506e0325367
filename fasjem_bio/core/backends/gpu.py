"""A CUDA device through CuPy, with the kernels of ``kernels.cu``."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import cupy
import cupyx
import numpy as np
from scipy import sparse

from ..condensed import n_pairs, spans
from ..settings import Norm
from .arrays import sum_by_level
from .base import Array

_THREADS_PER_BLOCK = 128


class Gpu:
    """See :class:`.base.Backend`. Squares are valid on both sides of the diagonal here."""

    name = "gpu"
    span = 1 << 22

    def __init__(self) -> None:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("CUDA reports no device")
        self._module = cupy.RawModule(code=files(__package__).joinpath("kernels.cu").read_text("utf-8"))

    @property
    def xp(self) -> Any:
        return cupy

    def free_bytes(self) -> int:
        """Count the device memory that this process can still use."""
        free, pool = cupy.cuda.runtime.memGetInfo()[0], cupy.get_default_memory_pool()
        if id(getattr(cupy.cuda.get_allocator(), "__self__", None)) != id(pool):
            return free + _idle_in_rmm()
        limit = pool.get_limit() or math.inf
        return int(min(free + pool.free_bytes(), limit - pool.used_bytes()))

    def to_device(self, array: Array) -> Array:
        return cupy.asarray(array)

    def take_cells(self, chunk: Any) -> Array:
        if sparse.issparse(chunk):
            from cupyx.scipy.sparse import csr_matrix  # Loads cuSPARSE, which a machine without a GPU may lack.

            # Only the stored values cross to the device, whose sparse matrices have no integers.
            chunk = chunk.tocsr()
            values, indices, offsets = map(cupy.asarray, (chunk.data, chunk.indices, chunk.indptr))
            values = values.astype(np.promote_types(chunk.dtype, np.float32), copy=False)
            chunk = csr_matrix((values, indices, offsets), shape=chunk.shape)
        return cupy.asarray(chunk.toarray() if hasattr(chunk, "format") else chunk)

    def for_each_span(self, function: Callable[[slice], Any], length: int) -> list[Any]:
        return list(map(function, spans(length, self.span)))

    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        totals += sum_by_level(counts, strata, len(totals), np.float64)
        detected += (counts > 0).sum(axis=0)

    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, theta: float, clip: float
    ) -> tuple[Array, Array]:
        mean = rates[cupy.asarray(strata)] * cupy.asarray(depth, dtype=rates.dtype)[:, None]
        counts, step = counts.astype(rates.dtype), 1 / cupy.sqrt(mean + mean * mean / theta)
        residuals, lower, lowest = (cupy.clip((counts - less - mean) * step, -clip, clip) for less in range(3))
        rise, bend = residuals - lower, residuals - 2 * lower + lowest
        return residuals, (counts * (rise * rise - (counts - 1) / 2 * bend * bend)).sum(axis=0, dtype=np.float64)

    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        for part in spans(pairs.shape[1], block.shape[1]):
            first, second = (block.take(cupy.asarray(columns), axis=1) for columns in pairs[:, part])
            sums[:, part] += sum_by_level(first * second, strata, len(sums), block.dtype)

    def add_squares(self, block: Array, sums: Array) -> None:
        sums += cupy.square(block.astype(np.float64)).sum(axis=0)

    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array) -> float:
        squares = block * block
        cubes += (squares * block).sum(axis=0, dtype=np.float64)
        fourth_powers += (squares * squares).sum(axis=0, dtype=np.float64)
        return float(cupy.square(squares.sum(axis=1, dtype=np.float64)).sum())

    def matmul(self, left: Array, right: Array) -> Array:
        return left @ right

    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        block -= left @ right

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        return cupy.asarray(members.astype(block.dtype).toarray()) @ block

    def add_gram(self, square: Array | None, block: Array) -> Array:
        if square is None:
            return block.T @ block
        square += block.T @ block
        return square

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        n_genes, dtype = len(scale), square.dtype
        out = cupy.empty(n_pairs(n_genes), dtype=dtype)
        self._launch(f"pack_{dtype.name}", n_genes**2, _dense(square, dtype), _dense(scale, dtype), out, n_genes)
        return out

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        n_genes, dtype = len(scale), condensed.dtype
        square = cupy.empty((n_genes, n_genes), dtype=dtype)
        inputs = (_dense(array, dtype) for array in (condensed, scale, diagonal))
        self._launch(f"unpack_{dtype.name}", n_genes**2, *inputs, square, n_genes)
        return square

    def sum_of_squares(self, values: Array) -> float:
        return sum(float(cupy.square(values[part]).sum(dtype=np.float64)) for part in spans(len(values), self.span))

    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> float:
        weighted = values * weight
        sums += weighted
        weighted *= values
        squares += weighted
        return float(weighted.sum(dtype=np.float64))

    def thresholded(self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray) -> Array:
        out = cupy.empty(len(correlation), dtype=correlation.dtype)
        for part in spans(len(out), self.span):
            values = correlation[part]
            joint, excess = own[part] * values + shared[part], cupy.abs(values) - alone
            out[part] = cupy.where(excess > cupy.abs(joint), cupy.copysign(excess, values), joint)
        return self.unpack(out, scale, np.ones(len(scale)))

    def multiply(self, square: Array, right: Array) -> Array:
        return square @ right

    def cholesky(self, square: Array) -> Array | None:
        try:
            with cupyx.errstate(linalg="raise"):  # Otherwise an indefinite matrix passes in silence.
                factor = cupy.linalg.cholesky(square)
        except np.linalg.LinAlgError:
            return None
        return factor if bool(cupy.isfinite(factor.diagonal()).all()) else None

    def inverse(self, factor: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # Loads cuBLAS, which a machine without a GPU may lack.

        # CuPy has no potri.
        root = solve_triangular(
            factor, cupy.eye(len(factor), dtype=factor.dtype, order="F"), lower=True, overwrite_b=True
        )
        return root.T @ root

    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: Norm) -> np.ndarray:
        theta = np.empty(a.shape)
        for rows in spans(len(a), max(1, self.span // a.shape[1])):
            values = _dense(a[rows].T, np.float64)
            n_groups, n_positions = values.shape
            out = cupy.empty(values.shape, dtype=np.float64)
            self._launch(f"solve_{norm}", n_positions, values, out, n_positions, n_groups, float(lam), float(epsilon))
            theta[rows] = out.get().T
        return theta

    def partial_correlations(
        self, correlation: Array, first: Array, second: Array, neighbors: Array, limit: int, least: float = 0.0
    ) -> tuple[Array, Array]:
        count = len(first)
        partial, n_given = cupy.empty(count, dtype=np.float64), cupy.empty(count, dtype=np.int64)
        indices = (_dense(array, np.int64) for array in (first, second, neighbors))
        name = f"partial_{correlation.dtype.name}"
        self._launch(
            name, count, correlation, *indices, partial, n_given, count, *neighbors.shape, int(limit), float(least)
        )
        return partial, n_given

    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        n_genes, entries, found = links.shape[0], links.tocoo(), []
        square, genes = cupy.zeros(links.shape, np.float32), cupy.arange(n_genes)
        square[cupy.asarray(entries.row), cupy.asarray(entries.col)] = _dense(entries.data, np.float32)
        for rows in spans(n_genes, max(1, self.span // n_genes)):
            paths = square[rows] @ square
            found.append(cupy.abs(paths[(paths != 0) & (genes[rows, None] < genes)]))
        return cupy.concatenate(found)

    def own_support(
        self, links: sparse.csr_matrix, pairs: np.ndarray, own: np.ndarray, threshold: float, dof: float
    ) -> Array:
        count, support = len(own), cupy.empty(len(own), dtype=np.float64)
        values = (_dense(array, np.float64) for array in (links.data, own))
        indices = (_dense(array, np.int64) for array in (links.indices, links.indptr, pairs))
        self._launch("own_support", count, *values, *indices, support, count, float(threshold), float(dof))
        return support

    def _launch(self, name: str, n_threads: int, *arguments: Array | int | float) -> None:
        if n_threads == 0:
            return
        typed = tuple(
            np.int64(each) if isinstance(each, int) else np.float64(each) if isinstance(each, float) else each
            for each in arguments
        )
        self._module.get_function(name)((-(-n_threads // _THREADS_PER_BLOCK),), (_THREADS_PER_BLOCK,), typed)


def _idle_in_rmm() -> int:
    """Count what RMM's pool holds and has not handed out, as far as it tells. The driver counts that as used."""
    rmm = sys.modules.get("rmm")
    resource, in_use = rmm and rmm.mr.get_current_device_resource(), None
    while resource is not None:
        if hasattr(resource, "allocation_counts") and in_use is None:
            counts = resource.allocation_counts
            in_use = counts["current_bytes"] if isinstance(counts, dict) else counts.current_bytes
        if hasattr(resource, "pool_size"):
            return 0 if in_use is None else max(resource.pool_size() - in_use, 0)
        resource = getattr(resource, "upstream_mr", None)
    return 0


def _dense(array: Array, dtype: Any) -> Array:
    """Give what a raw kernel assumes: a C-ordered device array of one type."""
    return cupy.ascontiguousarray(cupy.asarray(array, dtype=dtype))
