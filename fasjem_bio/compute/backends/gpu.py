"""A CUDA device through CuPy, with the kernels of ``kernels.cu``."""

from __future__ import annotations

import math
import sys
from importlib.resources import files
from typing import Any

import cupy
import cupyx
import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from .arrays import Array
from .base import Backend

_THREADS_PER_BLOCK = 128


class Gpu(Backend):
    """Only what plain array code cannot do."""

    name, xp, span = "gpu", cupy, 1 << 22

    def __init__(self) -> None:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("CUDA reports no device")
        self._module = cupy.RawModule(code=files(__package__).joinpath("kernels.cu").read_text("utf-8"))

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

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        n_genes, dtype = len(scale), square.dtype
        out = cupy.empty(math.comb(n_genes, 2), dtype=dtype)
        self._launch(f"pack_{dtype.name}", n_genes**2, _dense(square, dtype), _dense(scale, dtype), out, n_genes)
        return out

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        n_genes, dtype = len(scale), condensed.dtype
        square = cupy.empty((n_genes, n_genes), dtype=dtype)
        inputs = (_dense(array, dtype) for array in (condensed, scale, diagonal))
        self._launch(f"unpack_{dtype.name}", n_genes**2, *inputs, square, n_genes)
        return square

    def cholesky(self, square: Array) -> Array | None:
        try:
            with cupyx.errstate(linalg="raise"):  # Otherwise an indefinite matrix passes in silence.
                factor = cupy.linalg.cholesky(square)
        except np.linalg.LinAlgError:
            return None
        return factor if bool(cupy.isfinite(factor.diagonal()).all()) else None

    def inverse(self, square: Array) -> Array | None:
        from cupyx.scipy.linalg import solve_triangular  # Loads cuBLAS, which a machine without a GPU may lack.

        if (factor := self.cholesky(square)) is None:
            return None
        # CuPy has no potri.
        root = solve_triangular(
            factor, cupy.eye(len(factor), dtype=factor.dtype, order="F"), lower=True, overwrite_b=True
        )
        del factor
        return root.T @ root

    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: str) -> np.ndarray:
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
        first, second, neighbors = (_dense(array, np.int64) for array in (first, second, neighbors))
        # Each pair needs a triangle and three rows. All together take two squares, which the inversion has left free.
        per_pair = neighbors.shape[1] * (2 * neighbors.shape[1] + 7)
        batch = max(_THREADS_PER_BLOCK, min(count, correlation.nbytes // (2 * per_pair)))
        scratch, name = cupy.empty(batch * per_pair, dtype=np.float64), f"partial_{correlation.dtype.name}"
        for rows in spans(count, batch):
            arrays = correlation, first[rows], second[rows], neighbors, partial[rows], n_given[rows], scratch
            length = rows.stop - rows.start
            self._launch(name, length, *arrays, length, *neighbors.shape, int(limit), float(least))
        return partial, n_given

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
