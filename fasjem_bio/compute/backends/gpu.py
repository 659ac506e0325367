"""A CUDA device through CuPy: cuBLAS and cuSOLVER for the cubic steps, and the kernels of ``cuda/`` for the rest."""

from __future__ import annotations

import math
import operator
import sys
from dataclasses import replace
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._utils.slices import spans
from ..._utils.sparse import check_sparse
from .arrays import CELLS_PER_THREAD, Array, add_by_level, all_to_host, take, to_host
from .base import Backend, CountModel, Side
from .device_rows import DeviceRows, places_of
from .launching import launch, zeros
from .uploading import upload

#: A product with a side this short is bound by memory, so our own kernel does for it.
_THIN = 64
#: The tensor cores take bytes in matrices whose sides are multiples of this.
_ALIGNED = 16
#: CUDA's numbers for these types. CuPy names the second only from 14.3 on.
_INT8, _INT32 = 3, 10
_THREADS_PER_SUM, _LEAST_BATCH = 1 << 17, 128


class Gpu(Backend):
    """Nothing here waits for the device, unless it gives a result on the host or factorises a matrix."""

    name, xp, span = "gpu", cupy, 1 << 22

    def __init__(self) -> None:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("CUDA reports no device")

    def free_bytes(self) -> int:
        """Count the device memory that this process can still use."""
        free, pool = cupy.cuda.runtime.memGetInfo()[0], cupy.get_default_memory_pool()
        if id(getattr(cupy.cuda.get_allocator(), "__self__", None)) != id(pool):
            return free + _idle_in_rmm()
        limit = pool.get_limit() or math.inf
        return int(min(free + pool.free_bytes(), limit - pool.used_bytes()))

    def to_device(self, array: Array) -> Array:
        if isinstance(array, DeviceRows):
            return array
        return DeviceRows.of(array) if sparse.issparse(array) else upload(array)

    def take_cells(self, chunk: Any) -> Array:
        if not hasattr(chunk, "format"):
            return upload(chunk)
        chunk = check_sparse(chunk, indices=chunk.format != "csr").tocsr()
        if (rows := DeviceRows.of(chunk)).has_rising_columns():
            return _as_floats(rows)
        chunk = check_sparse(to_host(chunk))
        values = chunk.data.astype(np.promote_types(chunk.dtype, np.float32))  # Narrow sums could overflow.
        chunk = sparse.csr_matrix((values, chunk.indices.copy(), chunk.indptr.copy()), chunk.shape)
        chunk.sum_duplicates()
        return DeviceRows.of(chunk)

    def zeros(self, shape: int | tuple[int, int], dtype: DTypeLike = np.float64) -> Array:
        return zeros(shape, dtype)

    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        add_by_level(counts, strata, totals)
        _over_runs("add_column_powers", counts, detected, None, None, None)

    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel
    ) -> tuple[Array, Array]:
        out, noise = cupy.empty(counts.shape, rates.dtype), zeros(counts.shape[1])
        _over_runs("pearson_residuals", counts, depth, rates, strata, np.array(model), out, noise)
        return out, noise

    def add_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> None:
        for term, column in enumerate(basis.T):
            sums[term] += add_by_level(block, patches, zeros(sums.shape[1:]), weights=column).astype(sums.dtype)

    def less_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> Array:
        block = block.astype(sums.dtype)
        for term, column in enumerate(basis.T):
            block -= take(sums[term], patches) * cupy.asarray(column[:, None])
        return block

    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        add_by_level(block, strata, sums, pairs=pairs)

    def add_squares(self, block: Array, sums: Array) -> None:
        _over_runs("add_column_powers", block, None, sums, None, None)

    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array, norms: Array) -> None:
        _over_runs("add_column_powers", block, None, None, cubes, fourth_powers)
        _over_runs("add_column_powers", block.T, None, by_cell := zeros(len(block)), None, None)
        launch("add_weighted", len(block), len(block), by_cell, 1.0, None, None, norms)

    def matmul(self, left: Array, right: Array) -> Array:
        if len(left) > 1 and len(right) > _THIN:
            return left @ right
        return _product(
            cupy.empty((len(left), right.shape[1]), np.result_type(left.dtype, right.dtype)), None, 1, left, right
        )

    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        if len(right) > _THIN:
            block -= left @ right
        else:
            _product(block, block, -1, left, right)

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        entries, sums = members.tocoo(), zeros((members.shape[0], block.shape[1]))
        return add_by_level(block, entries.row, sums, cells=entries.col, weights=entries.data).astype(
            block.dtype, copy=False
        )

    def add_gram(self, square: Array | None, block: Array, sign: float = 1.0) -> Array:
        if square is not None and len(block) <= _THIN:
            return _product(square, square, sign, block.T, block)
        product = (block if sign == 1 else sign * block).T @ block
        return product if square is None else operator.iadd(square, product)

    def as_bytes(self, block: Array, genes: np.ndarray) -> Array:
        out = cupy.empty((len(genes), len(block)), np.int8)
        launch("copy", out.size, out, block.T, genes, None)
        return out

    def add_byte_products(self, total: Array | None, left: Array, right: Array | None = None) -> Array:
        from cupy_backends.cuda.libs import cublas  # A machine without a GPU may lack the library.

        ours = _aligned(left)
        theirs = ours if right is None else _aligned(right)
        (height, depth), width = ours.shape, len(theirs)
        out, (one, zero) = cupy.empty((height, width), np.int32), np.array([[1], [0]], np.int32)
        # cuBLAS sees the transposes, so it is asked for `theirs @ ours.T`.
        cublas.gemmEx(
            *(cupy.cuda.device.get_cublas_handle(), cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, width, height, depth),
            *(one.ctypes.data, theirs.data.ptr, _INT8, depth, ours.data.ptr, _INT8, depth),
            *(zero.ctypes.data, out.data.ptr, _INT32, width, cublas.CUBLAS_COMPUTE_32I, cublas.CUBLAS_GEMM_DEFAULT),
        )
        out = out[: len(left), : len(left if right is None else right)]
        return out if total is None else operator.iadd(total, out)

    def recast(self, array: Array, dtype: type) -> Array:
        launch("copy", array.size, out := cupy.empty(array.shape, dtype), array, None, None)
        return out

    def add_evidence(
        self, products: Array, left: Side, right: Side, sums: Array, squares: Array
    ) -> tuple[Array, Array]:
        launch("add_evidence", products.size, products, *left, *right, sums, squares)
        return products.max(axis=1), products.max(axis=0)

    def add_scores(self, correlation: Array, genes: Side, sums: Array, largest: Array) -> None:
        launch("add_scores", len(genes.scale) ** 2, correlation, *genes[1:], sums, largest)

    def best_partners(self, scores: Array, n_genes: int, width: int, least: float) -> Array:
        square, lists = self.unpack(scores, np.ones(n_genes), np.zeros(n_genes)), []
        for rows in spans(n_genes, max(1, self.span // n_genes)):
            best = cupy.argsort(-square[rows], axis=1)[:, :width]
            lists.append(cupy.where(square[cupy.arange(rows.start, rows.stop)[:, None], best] > least, best, -1))
        return cupy.concatenate(lists)

    def multiply(self, square: Array, right: Array) -> Array:
        return self.matmul(right[None], square)[0] if right.ndim == 1 else square @ right

    def normalise(self, vector: Array, out: Array) -> Array:
        squared = self.matmul(vector[None], vector[:, None])[0, 0]
        launch("normalise", len(vector), vector, squared, out)
        return squared

    def sum_of_squares(self, values: Array) -> float:
        return float(to_host(self.add_weighted(values, 1.0, None, None)))

    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> Array:
        n_threads, total = min(len(values), _THREADS_PER_SUM), zeros(1)
        launch("add_weighted", n_threads, n_threads, values, weight, sums, squares, total)
        return total[0]

    def thresholded(
        self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray, least: float
    ) -> tuple[Array, np.ndarray]:
        out, linked = cupy.empty(len(correlation), correlation.dtype), zeros(len(scale), bool)
        launch("thresholded", len(scale) ** 2, correlation, own, shared, alone, scale, least, out, linked)
        return out, to_host(linked)

    def take_block(self, condensed: Array, marked: np.ndarray) -> Array:
        genes = np.flatnonzero(marked)
        out = cupy.empty((len(genes), len(genes)), condensed.dtype)
        launch("take_block", out.size, condensed, len(marked), genes, out)
        return out

    def put_block(
        self, condensed: Array, scale: np.ndarray, marked: np.ndarray, block: Array, block_scale: np.ndarray
    ) -> Array:
        places = places_of(np.flatnonzero(marked), len(marked))
        launch("put_block", len(scale) ** 2, condensed, scale, places, block, block_scale)
        return condensed

    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        n_genes, entries, found = links.shape[0], links.tocoo(), []
        square, genes = cupy.zeros(links.shape, np.float32), cupy.arange(n_genes)
        square[cupy.asarray(entries.row), cupy.asarray(entries.col)] = cupy.asarray(entries.data, dtype=np.float32)
        for rows in spans(n_genes, max(1, self.span // n_genes)):
            paths = square[rows] @ square
            found.append(cupy.abs(paths[(paths != 0) & (genes[rows, None] < genes)]))
        return cupy.concatenate(found)

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        out = cupy.empty(math.comb(len(scale), 2), square.dtype)
        launch("pack", len(scale) ** 2, square, scale, out)
        return out

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        square = cupy.empty((len(scale), len(scale)), condensed.dtype)
        launch("unpack", square.size, condensed, scale, diagonal, square)
        return square

    def cholesky(self, square: Array) -> Array | None:
        try:
            with cupyx.errstate(linalg="raise"):  # Otherwise an indefinite matrix passes in silence.
                factor = cupy.linalg.cholesky(square)
        except np.linalg.LinAlgError:
            return None
        return factor if np.isfinite(to_host(factor.diagonal())).all() else None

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
            out = cupy.empty((values := a[rows].T.astype(np.float64)).shape, np.float64)
            launch("solve", values.shape[1], values, out, lam, epsilon, norm == "group2")
            theta[rows] = to_host(out).T
        return theta

    def partial_correlations(
        self,
        correlation: Array,
        first: np.ndarray,
        second: np.ndarray,
        neighbors: np.ndarray,
        limit: int,
        least: float = 0.0,
    ) -> tuple[Array, Array]:
        count = len(first)
        partial, n_given = cupy.empty(count, np.float64), cupy.empty(count, np.int64)
        # Each pair needs a triangle and three rows. All together take four squares, which the inversion has left free.
        per_pair = neighbors.shape[1] * (2 * neighbors.shape[1] + 7)
        batch = max(_LEAST_BATCH, min(count, correlation.nbytes // per_pair))
        scratch = cupy.empty((per_pair, batch), np.float64)
        for rows in spans(count, batch):
            arrays = correlation, first[rows], second[rows], neighbors, partial[rows], n_given[rows], scratch
            launch("partial_correlations", rows.stop - rows.start, *arrays, limit, least)
        return partial, n_given

    def own_support(
        self, links: sparse.csr_matrix, pairs: np.ndarray, own: np.ndarray, threshold: float, dof: float
    ) -> Array:
        support = cupy.empty(len(own), np.float64)
        launch("own_support", len(own), links.data, links.indices, links.indptr, pairs, own, support, threshold, dof)
        return support


def _as_floats(rows: DeviceRows) -> DeviceRows:
    """Take single precision for integers where that is exact."""
    values = rows.values
    if values.dtype.kind == "f":
        return rows
    limits = all_to_host(values.min(), values.max()) if values.dtype.itemsize > 2 and values.size else []
    is_small = all(abs(int(each)) < 2**24 for each in limits)
    return replace(rows, values=values.astype(np.float32 if is_small else np.float64))


def _over_runs(name: str, block: Array, *arguments: Any) -> None:
    """Launch a kernel with a thread for each run of cells in each column."""
    launch(name, -(-len(block) // CELLS_PER_THREAD) * block.shape[1], CELLS_PER_THREAD, block, *arguments)


def _product(out: Array, base: Array | None, sign: float, left: Array, right: Array) -> Array:
    launch("product", out.size, out, base, sign, left, right)
    return out


def _aligned(matrix: Array) -> Array:
    """Copy a matrix of bytes, padded with zeros."""
    out = cupy.empty(tuple(-(-size // _ALIGNED) * _ALIGNED for size in matrix.shape), np.int8)
    launch("copy", out.size, out, matrix, None, None)
    return out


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
