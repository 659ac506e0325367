"""The CPU: LAPACK for the cubic steps, Numba for the rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._utils.slices import order_by, spans
from . import byte_products, cell_kernels, graph_kernels, partial_kernels
from . import cpu_kernels as kernels
from .arrays import Array, to_host
from .base import Backend, CountModel, Side
from .lapack import call, invert
from .threads import in_worker

_ROWS_PER_TASK = 2048
_GENES_PER_WALK = 256


@dataclass
class Cpu(Backend):
    """LAPACK sees the transpose of a square, so its lower triangle is our upper one."""

    n_threads: int = numba.config.NUMBA_NUM_THREADS
    name, xp, span = "cpu", np, 1 << 15

    def to_device(self, array: Array) -> Array:
        return to_host(array)

    def zeros(self, shape: int | tuple[int, int], dtype: DTypeLike = np.float64) -> Array:
        return np.zeros(shape, dtype)

    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        cell_kernels.tally(np.ascontiguousarray(counts), strata, totals, detected)

    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel
    ) -> tuple[Array, Array]:
        out, limits = np.empty(counts.shape, rates.dtype), np.array(model, rates.dtype)
        noise = np.zeros(counts.shape[1], rates.dtype)
        cell_kernels.pearson_residuals(
            np.ascontiguousarray(counts), depth.astype(rates.dtype), rates, strata, limits, out, noise
        )
        return out, noise.astype(np.float64)

    def add_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> None:
        cell_kernels.add_by_patch(np.ascontiguousarray(block), patches, np.ascontiguousarray(basis), sums)

    def less_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> Array:
        out = np.empty(block.shape, sums.dtype)
        cell_kernels.less_by_patch(np.ascontiguousarray(block), patches, np.ascontiguousarray(basis), sums, out)
        return out

    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        first, second = np.ascontiguousarray(pairs, np.uint32)
        by_stratum = order_by(strata)
        cell_kernels.add_products(np.ascontiguousarray(block), by_stratum, strata, first, second, sums)

    def add_squares(self, block: Array, sums: Array) -> None:
        cell_kernels.add_squares(block, sums)

    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array, norms: Array) -> None:
        norms += cell_kernels.add_powers(block, cubes, fourth_powers)

    def matmul(self, left: Array, right: Array) -> Array:
        # NumPy ships a second BLAS, whose idle threads would spin against SciPy's.
        out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
        _gemm(1.0, left, right, 0.0, out)
        return out

    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        _gemm(-1.0, left, right, 1.0, block)

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        return members.astype(block.dtype) @ block

    def add_gram(self, square: Array | None, block: Array, sign: float = 1.0) -> Array:
        n_cells, n_genes = block.shape
        square = np.zeros((n_genes, n_genes), block.dtype) if square is None else square
        block = np.ascontiguousarray(block)
        call("syrk", block.dtype, "L", "N", n_genes, n_cells, sign, block, n_genes, 1.0, square, n_genes)
        return square

    def as_bytes(self, block: Array, genes: np.ndarray) -> Array:
        out = np.empty((len(genes), len(block)), np.int8)
        cell_kernels.transpose(block, genes.astype(np.uint32), out)
        return out

    def add_byte_products(self, total: Array | None, left: Array, right: Array | None = None) -> Array:
        if byte_products.has_dot_instructions():
            return byte_products.add_by_numkong(total, left, right, self._free_threads)
        for part in byte_products.parts_by_blas(left, right):
            if total is None:
                total = self.recast(part, np.int32)
            else:
                kernels.add_whole_numbers(part, right is None, total)
        return total

    def recast(self, array: Array, dtype: type) -> Array:
        flat = array.reshape(-1)  # In place, since the first touch of new memory costs more than the conversion.
        np.copyto(flat.view(dtype), flat, casting="unsafe")
        return array.view(dtype)

    def add_evidence(
        self, products: Array, left: Side, right: Side, sums: Array, squares: Array
    ) -> tuple[Array, Array]:
        return kernels.add_evidence(products, *left, *right, sums, squares)

    def add_scores(self, correlation: Array, genes: Side, sums: Array, largest: Array) -> None:
        kernels.add_scores(correlation, *genes[1:], sums, largest)

    def best_partners(self, scores: Array, n_genes: int, width: int, least: float) -> Array:
        partners = np.full((n_genes, width), -1)
        graph_kernels.best_partners(scores, np.full(partners.shape, least, scores.dtype), partners)
        return partners

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        out = np.empty(math.comb(len(scale), 2), square.dtype)
        kernels.pack(square, scale.astype(square.dtype), out)
        return out

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        square = np.zeros((len(scale), len(scale)), condensed.dtype)
        kernels.unpack(condensed, scale.astype(condensed.dtype), square)
        np.fill_diagonal(square, diagonal)
        return square

    def normalise(self, vector: Array, out: Array) -> Array:
        squared = kernels.sum_of_squares(vector)
        np.divide(vector, max(math.sqrt(squared), 1e-30), out=out)
        return squared

    def sum_of_squares(self, values: Array) -> float:
        return kernels.sum_of_squares(values)

    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> Array:
        return kernels.add_weighted(values, float(weight), sums, squares)

    def thresholded(
        self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray, least: float
    ) -> tuple[Array, np.ndarray]:
        out = np.empty_like(correlation)
        return out, kernels.thresholded(correlation, own, shared, alone, scale.astype(out.dtype), float(least), out)

    def take_block(self, condensed: Array, marked: np.ndarray) -> Array:
        genes = np.flatnonzero(marked)
        block = np.zeros((len(genes), len(genes)), condensed.dtype)
        kernels.take_block(condensed, len(marked), genes, block)
        return block

    def put_block(
        self, condensed: Array, scale: np.ndarray, marked: np.ndarray, block: Array, block_scale: np.ndarray
    ) -> Array:
        dtype = condensed.dtype
        kernels.put_block(condensed, scale.astype(dtype), np.flatnonzero(marked), block, block_scale.astype(dtype))
        return condensed

    def multiply(self, square: Array, right: Array) -> Array:
        size, right = len(square), np.asfortranarray(right)
        out = np.empty_like(right)
        if right.ndim == 1:
            call("symv", square.dtype, "L", size, 1.0, square, size, right, 1, 0.0, out, 1)
        else:
            call("symm", square.dtype, "L", "L", *right.shape, 1.0, square, size, right, size, 0.0, out, size)
        return out

    def cholesky(self, square: Array) -> Array | None:
        return None if call("potrf", square.dtype, "L", len(square), square, len(square)) else square

    def inverse(self, square: Array) -> Array | None:
        return square if invert(square) else None

    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: str) -> np.ndarray:
        a = np.ascontiguousarray(a, dtype=np.float64)
        theta = np.zeros(a.shape)
        self._by_rows(kernels.solve_rows, (a, theta), float(lam), float(epsilon), norm == "group2")
        return theta

    def partial_correlations(
        self, correlation: Array, first: Array, second: Array, neighbors: Array, limit: int, least: float = 0.0
    ) -> tuple[Array, Array]:
        partial, n_given = np.empty(len(first)), np.empty(len(first), np.int64)
        by_pair = first, second, partial, n_given
        self._by_rows(partial_kernels.partial_correlations, by_pair, correlation, neighbors, limit, float(least))
        return partial, n_given

    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        found, room = [], np.empty((_GENES_PER_WALK, links.shape[0]), np.float32)
        for rows in spans(links.shape[0], _GENES_PER_WALK):
            out = room[: rows.stop - rows.start]
            count = graph_kernels.path_strengths(links.data, links.indices, links.indptr, rows.start, out)
            found.append(room.ravel()[:count].copy())
        return np.concatenate(found)

    def own_support(
        self, links: sparse.csr_matrix, pairs: np.ndarray, own: np.ndarray, threshold: float, dof: float
    ) -> Array:
        graph = links.data, links.indices, links.indptr
        return graph_kernels.own_support(*graph, *np.ascontiguousarray(pairs), own, float(threshold), float(dof))

    @property
    def _free_threads(self) -> int:
        return 1 if getattr(in_worker, "active", False) else self.n_threads

    def _by_rows(self, kernel: Callable[..., None], split: tuple[np.ndarray, ...], *shared: object) -> None:
        # Plain threads, unlike Numba's own pools, are safe after a fork and inside Dask's threads.
        def run(rows: slice) -> None:
            kernel(*(array[rows] for array in split), *shared)

        n_rows = len(split[0])
        if self._free_threads == 1 or n_rows <= _ROWS_PER_TASK:
            run(slice(None))
            return
        with ThreadPoolExecutor(self.n_threads) as pool:
            list(pool.map(run, spans(n_rows, max(_ROWS_PER_TASK, n_rows // (8 * self.n_threads)))))


def _gemm(scale: float, left: np.ndarray, right: np.ndarray, kept: float, out: np.ndarray) -> None:
    """Set ``out = scale * left @ right + kept * out``, as the product of the transposes that BLAS sees."""
    assert out.flags.c_contiguous
    flags, operands = [], []
    for matrix in (right, left):
        matrix = np.asarray(matrix, out.dtype, order="K" if matrix.flags.forc else "C")
        plain = matrix.flags.c_contiguous
        flags.append("N" if plain else "T")
        operands += [matrix, max(matrix.shape[1 if plain else 0], 1)]
    call("gemm", out.dtype, *flags, *out.shape[::-1], len(right), scale, *operands, kept, out, max(out.shape[1], 1))
