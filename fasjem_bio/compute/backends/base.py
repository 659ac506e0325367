"""What the pipeline asks of a device."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from .arrays import EXACT_CELLS, Array, sum_by_level, to_host


class CountModel(NamedTuple):
    """The negative binomial's θ, the bound on its residuals, and how they are rounded."""

    theta: float
    clip: float
    #: Unless this is zero, residuals are counted in so many steps to the unit, and rounded.
    steps: float = 0.0
    #: Under this rate, the residual of a zero count is then rounded to zero.
    least_rate: float = 0.0


class Side(NamedTuple):
    """Some genes along one side of a tile. A pair's scale, shape and weight are the products of those of its genes."""

    places: Array
    scale: Array
    shape: Array
    weight: Array


class Backend(ABC):
    """Operations in plain array code, which a device replaces where it has a faster way.

    A *square* is a C-ordered symmetric matrix. On a GPU all of it is valid, and on the CPU only the upper triangle.
    """

    name: str
    #: The array module.
    xp: Any
    #: Entries per step of entry-wise arithmetic: enough to amortise the call, few enough to stay in cache.
    span: int

    @abstractmethod
    def to_device(self, array: Array) -> Array:
        """Bring an array to this device, copying only if it is elsewhere."""

    def take_cells(self, chunk: Any) -> Any:
        """Bring a chunk of cells here: as it is to the host, and dense to a GPU."""
        return self.to_device(chunk)

    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        """Add each cell to its stratum's row of `totals`, and count the cells that detect each gene; both float64."""
        totals += sum_by_level(counts, strata, len(totals), np.float64)
        detected += (counts > 0).sum(axis=0)

    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel
    ) -> tuple[Array, Array]:
        """Give clipped negative binomial residuals about ``rates[strata] * depth``, in the precision of `rates`.

        Also sums, for each gene, the variance that Poisson noise gives them. With f the residual of a count x and Δ a
        step down, that is at least the mean of ``x·(Δf)² − x·(x − 1)·(Δ²f)² / 2``, whatever the cell's true rate.
        Every backend does the same operations in the same order, so that all round to the same whole numbers.
        """
        xp, (theta, clip, steps, least_rate) = self.xp, map(rates.dtype.type, model)
        rates, counts = rates[xp.asarray(strata)], counts.astype(rates.dtype)
        mean = rates * xp.asarray(depth, dtype=rates.dtype)[:, None]
        step = 1 / xp.sqrt(mean + mean * mean * float(1 / theta))
        exact = (counts - mean) * step
        residuals, lower, lowest = (xp.clip(exact - less * step, -float(clip), float(clip)) for less in range(3))
        rise, bend = residuals - lower, residuals - 2 * lower + lowest
        if steps:
            residuals = xp.rint(residuals * float(steps)) * ((counts != 0) | (rates >= float(least_rate)))
        return residuals, (counts * (rise * rise - (counts - 1) / 2 * bend * bend)).sum(axis=0, dtype=np.float64)

    def add_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> None:
        """Add each cell, times each of its (cells, terms) numbers, to its patch in (terms, patches, genes) sums."""
        xp = self.xp
        for term, column in enumerate(basis.T):
            xp.add.at(sums[term], xp.asarray(patches), block.astype(sums.dtype) * xp.asarray(column[:, None]))

    def less_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> Array:
        """Give each cell less its patch's sums times its numbers, in the precision of the sums."""
        xp, block = self.xp, block.astype(sums.dtype)
        for term, column in enumerate(basis.T):
            block -= sums[term][xp.asarray(patches)] * xp.asarray(column[:, None])
        return block

    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        """Add the products of the (2, pairs) columns of each cell to its stratum's row of float64 sums."""
        for part in spans(pairs.shape[1], block.shape[1]):
            first, second = (block.take(self.xp.asarray(columns), axis=1) for columns in pairs[:, part])
            sums[:, part] += sum_by_level(first * second, strata, len(sums), block.dtype)

    def add_squares(self, block: Array, sums: Array) -> None:
        """Add each column's squares to float64 sums."""
        sums += self.xp.square(block.astype(np.float64)).sum(axis=0)

    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array) -> float:
        """Add each column's powers to float64 sums. Gives the sum over rows of their squared sum of squares."""
        squares = block * block
        cubes += (squares * block).sum(axis=0, dtype=np.float64)
        fourth_powers += (squares * squares).sum(axis=0, dtype=np.float64)
        return float(self.xp.square(squares.sum(axis=1, dtype=np.float64)).sum())

    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply two matrices."""
        return left @ right

    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        """Subtract ``left @ right`` from a C-ordered block, in place."""
        block -= left @ right

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        """Multiply a sparse matrix on the host and a block."""
        return self.xp.asarray(members.astype(block.dtype).toarray()) @ block

    def add_gram(self, square: Array | None, block: Array, sign: float = 1.0) -> Array:
        """Add ``sign * block.T @ block`` to a square, in place."""
        product = (sign * block).T @ block
        return product if square is None else operator.iadd(square, product)

    def as_bytes(self, block: Array, genes: np.ndarray) -> Array:
        """Give some columns of a block of small whole numbers as the rows of an int8 matrix."""
        return self.xp.ascontiguousarray(block.take(self.xp.asarray(genes), axis=1).astype(np.int8).T)

    def add_byte_products(self, total: Array | None, left: Array, right: Array | None = None) -> Array:
        """Add ``left @ right.T`` of int8 matrices, or else the square ``left @ left.T``, to int32 sums, in place."""
        for cells in spans(left.shape[1], EXACT_CELLS):
            ours = left[:, cells].astype(np.float32)
            part = (ours @ (ours if right is None else right[:, cells].astype(np.float32)).T).astype(np.int32)
            total = part if total is None else operator.iadd(total, part)
        return total

    def recast(self, array: Array, dtype: type) -> Array:
        """Convert between int32 and float32. The array is lost."""
        return array.astype(dtype, copy=False)

    def add_evidence(
        self, products: Array, left: Side, right: Side, sums: Array, squares: Array
    ) -> tuple[Array, Array]:
        """Turn one group's products into z scores, and add them and their squares to those places of two tiles.

        Each score is divided by ``√(1 + shape·|z| / 3)``, which is Bernstein's bound on a heavy tail. Gives the
        largest square of each row and of each column.
        """
        xp = self.xp
        z = products * left.scale[:, None] * right.scale
        z /= xp.sqrt(1 + left.shape[:, None] * right.shape * xp.abs(z) / 3)
        sums[left.places[:, None], right.places] += z * left.weight[:, None] * right.weight
        z *= z
        squares[left.places[:, None], right.places] += z
        return z.max(axis=1), z.max(axis=0)

    def add_scores(self, correlation: Array, genes: Side, sums: Array, largest: Array) -> None:
        """Score condensed correlations as :meth:`add_evidence` does, add them to `sums`, and keep the `largest`."""
        zeros, ones = np.zeros(len(genes.scale)), np.ones(len(genes.scale))
        z = self.unpack(correlation, to_host(genes.scale), zeros)
        for rows in spans(len(z), max(1, self.span // len(z))):
            z[rows] /= self.xp.sqrt(1 + genes.shape[rows, None] * genes.shape * self.xp.abs(z[rows]) / 3)
        sums += self.pack(z, to_host(genes.weight))
        self.xp.maximum(largest, self.pack(z, ones), out=largest)

    def best_partners(self, scores: Array, n_genes: int, width: int, least: float) -> Array:
        """List, in any order, each gene's partners with the highest condensed scores over `least`, padded with -1."""
        xp, square, lists = self.xp, self.unpack(scores, np.ones(n_genes), np.zeros(n_genes)), []
        for rows in spans(n_genes, max(1, self.span // n_genes)):
            best = xp.argsort(-square[rows], axis=1)[:, :width]
            lists.append(xp.where(square[xp.arange(rows.start, rows.stop)[:, None], best] > least, best, -1))
        return xp.concatenate(lists)

    def multiply(self, square: Array, right: Array) -> Array:
        """Multiply a square and a vector or a matrix."""
        return square @ right

    def sum_of_squares(self, values: Array) -> float:
        """Sum the squares of a flat array, in double precision."""
        return sum(float(self.xp.square(values[part]).sum(dtype=np.float64)) for part in spans(len(values), self.span))

    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> float:
        """Add the values and their squares, both times the weight, to flat arrays. Gives the sum of the latter."""
        total = 0.0
        for part in spans(len(values), self.span):
            weighted = values[part] * weight
            sums[part] += weighted
            weighted *= values[part]
            squares[part] += weighted
            total += float(weighted.sum(dtype=np.float64))
        return total

    def thresholded(
        self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray, least: float
    ) -> tuple[Array, np.ndarray]:
        """Give ``own * correlation + shared``, scaled by gene, and mark the genes with an entry larger than `least`.

        Where the correlation, moved toward zero by `alone`, is larger than that sum, it is taken instead.
        """
        xp, out = self.xp, self.xp.empty(len(correlation), dtype=correlation.dtype)
        for part in spans(len(out), self.span):
            values = correlation[part]
            joint, excess = own[part] * values + shared[part], xp.abs(values) - alone
            out[part] = xp.where(excess > xp.abs(joint), xp.copysign(excess, values), joint)
        square = self.unpack(out, scale, np.zeros(len(scale)))
        return self.pack(square, np.ones(len(scale))), to_host(xp.abs(square, out=square).max(axis=1)) > least

    def take_block(self, condensed: Array, marked: np.ndarray) -> Array:
        """Expand the values among the marked genes to a square with a unit diagonal."""
        genes, ones = self.to_device(np.flatnonzero(marked)), np.ones(len(marked))
        return self.unpack(condensed, ones, ones)[genes[:, None], genes]

    def put_block(
        self, condensed: Array, scale: np.ndarray, marked: np.ndarray, block: Array, block_scale: np.ndarray
    ) -> Array:
        """Scale condensed values, and replace those among the marked genes with minus the scaled square `block`.

        Both matrices are lost.
        """
        genes, factors = self.to_device(np.flatnonzero(marked)), self.to_device(block_scale.astype(block.dtype))
        block *= factors
        block *= -factors[:, None]
        square = self.unpack(condensed, scale, scale)
        square[genes[:, None], genes] = block
        return self.pack(square, np.ones(len(scale)))

    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        """List in float32 the sizes of the entries above the diagonal of ``links @ links`` that are not zero."""
        xp, n_genes, entries, found = self.xp, links.shape[0], links.tocoo(), []
        square, genes = xp.zeros(links.shape, np.float32), xp.arange(n_genes)
        square[xp.asarray(entries.row), xp.asarray(entries.col)] = xp.asarray(entries.data, dtype=np.float32)
        for rows in spans(n_genes, max(1, self.span // n_genes)):
            paths = square[rows] @ square
            found.append(xp.abs(paths[(paths != 0) & (genes[rows, None] < genes)]))
        return xp.concatenate(found)

    @abstractmethod
    def pack(self, square: Array, scale: np.ndarray) -> Array:
        """Condense a square, with its rows and columns multiplied by `scale`."""

    @abstractmethod
    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        """Expand to a square, with rows and columns multiplied by `scale`, and then set the diagonal."""

    @abstractmethod
    def inverse(self, square: Array) -> Array | None:
        """Invert a square, which is lost, or give None if it is not positive definite."""

    @abstractmethod
    def cholesky(self, square: Array) -> Array | None:
        """Factorise a square, which is lost; None if it is not positive definite."""

    @abstractmethod
    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: str) -> np.ndarray:
        """Solve exactly each row of a (positions, groups) array."""

    @abstractmethod
    def partial_correlations(
        self, correlation: Array, first: Array, second: Array, neighbors: Array, limit: int, least: float = 0.0
    ) -> tuple[Array, Array]:
        """Correlate each pair given at most `limit` neighbours of its genes; also count the neighbours used.

        A gene's neighbour is passed over if, beyond its link through that gene, it has less than `least` correlation
        with the other one.
        """

    @abstractmethod
    def own_support(
        self, links: sparse.csr_matrix, pairs: np.ndarray, own: np.ndarray, threshold: float, dof: float
    ) -> Array:
        """Sum the paths of two links between the genes of (2, pairs), as if their `own` correlation were zero.

        The links are correlations, with sorted columns. A link counts by how far its z score passes the threshold.
        """
