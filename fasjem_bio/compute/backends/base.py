"""What the pipeline asks of a device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .arrays import Array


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
    """The operations that take the time. Vectors over cells or genes may come from the host.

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
        """Bring a chunk of cells here: in the form that it has."""
        return self.to_device(chunk)

    @abstractmethod
    def zeros(self, shape: int | tuple[int, int], dtype: DTypeLike = np.float64) -> Array:
        """Give a vector or a matrix of zeros."""

    @abstractmethod
    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        """Add each cell to its stratum's row of `totals`, and count the cells that detect each gene; both float64."""

    @abstractmethod
    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, model: CountModel
    ) -> tuple[Array, Array]:
        """Give clipped negative binomial residuals about ``rates[strata] * depth``, in the precision of `rates`.

        Also sums, for each gene, the variance that Poisson noise gives them. With f the residual of a count x and Δ a
        step down, that is at least the mean of ``x·(Δf)² − x·(x − 1)·(Δ²f)² / 2``, whatever the cell's true rate.
        Every backend does the same operations in the same order, so that all round to the same whole numbers.
        """

    @abstractmethod
    def add_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> None:
        """Add each cell, times each of its (cells, terms) numbers, to its patch in (terms, patches, genes) sums."""

    @abstractmethod
    def less_by_patch(self, block: Array, patches: np.ndarray, basis: np.ndarray, sums: Array) -> Array:
        """Give each cell less its patch's sums times its numbers, in the precision of the sums."""

    @abstractmethod
    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        """Add the products of the (2, pairs) columns of each cell to its stratum's row of float64 sums."""

    @abstractmethod
    def add_squares(self, block: Array, sums: Array) -> None:
        """Add each column's squares to float64 sums."""

    @abstractmethod
    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array, norms: Array) -> None:
        """Add each column's powers to float64 sums, and each row's squared sum of squares to the one of `norms`."""

    @abstractmethod
    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply two matrices."""

    @abstractmethod
    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        """Subtract ``left @ right`` from a C-ordered block, in place."""

    @abstractmethod
    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        """Multiply a sparse matrix on the host and a block."""

    @abstractmethod
    def add_gram(self, square: Array | None, block: Array, sign: float = 1.0) -> Array:
        """Add ``sign * block.T @ block`` to a square, in place."""

    @abstractmethod
    def as_bytes(self, block: Array, genes: np.ndarray) -> Array:
        """Give some columns of a block of small whole numbers as the rows of an int8 matrix."""

    @abstractmethod
    def add_byte_products(self, total: Array | None, left: Array, right: Array | None = None) -> Array:
        """Add ``left @ right.T`` of int8 matrices, or else the square ``left @ left.T``, to int32 sums, in place."""

    @abstractmethod
    def recast(self, array: Array, dtype: type) -> Array:
        """Convert between int32 and float32. The array is lost."""

    @abstractmethod
    def add_evidence(
        self, products: Array, left: Side, right: Side, sums: Array, squares: Array
    ) -> tuple[Array, Array]:
        """Turn one group's products into z scores, and add them and their squares to those places of two tiles.

        Each score is divided by ``√(1 + shape·|z| / 3)``, which is Bernstein's bound on a heavy tail. Gives the
        largest square of each row and of each column. The products are lost.
        """

    @abstractmethod
    def add_scores(self, correlation: Array, genes: Side, sums: Array, largest: Array) -> None:
        """Score condensed correlations as :meth:`add_evidence` does, add them to `sums`, and keep the `largest`."""

    @abstractmethod
    def best_partners(self, scores: Array, n_genes: int, width: int, least: float) -> Array:
        """List, in any order, each gene's partners with the highest condensed scores over `least`, padded with -1."""

    @abstractmethod
    def multiply(self, square: Array, right: Array) -> Array:
        """Multiply a square and a vector or a matrix."""

    @abstractmethod
    def normalise(self, vector: Array, out: Array) -> Array:
        """Write the vector over its length, and give the square of that length."""

    @abstractmethod
    def sum_of_squares(self, values: Array) -> float:
        """Sum the squares of a flat array, in double precision."""

    @abstractmethod
    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> Array:
        """Add the values and their squares, both times the weight, to flat arrays. Gives the sum of the latter."""

    @abstractmethod
    def thresholded(
        self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray, least: float
    ) -> tuple[Array, np.ndarray]:
        """Give ``own * correlation + shared``, scaled by gene, and mark the genes with an entry larger than `least`.

        Where the correlation, moved toward zero by `alone`, is larger than that sum, it is taken instead.
        """

    @abstractmethod
    def take_block(self, condensed: Array, marked: np.ndarray) -> Array:
        """Expand the values among the marked genes to a square with a unit diagonal."""

    @abstractmethod
    def put_block(
        self, condensed: Array, scale: np.ndarray, marked: np.ndarray, block: Array, block_scale: np.ndarray
    ) -> Array:
        """Scale condensed values, and replace those among the marked genes with minus the scaled square `block`.

        Both matrices are lost.
        """

    @abstractmethod
    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        """List in float32 the sizes of the entries above the diagonal of ``links @ links`` that are not zero."""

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
        self,
        correlation: Array,
        first: np.ndarray,
        second: np.ndarray,
        neighbors: np.ndarray,
        limit: int,
        least: float = 0.0,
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
