"""What the pipeline asks of a device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..settings import Norm

#: A NumPy or CuPy array, on the device of the backend at hand.
Array: TypeAlias = Any


class Backend(Protocol):
    """The operations that NumPy and CuPy do not share.

    A *square* is a C-ordered symmetric matrix of which only the diagonal and the upper triangle are sure to be valid.
    """

    name: str
    #: Entries per step of entry-wise arithmetic: enough to amortise the call, few enough to stay in cache.
    span: int

    @property
    def xp(self) -> Any:
        """The array module."""

    def to_device(self, array: Array) -> Array:
        """Bring an array to this device, copying only if it is elsewhere."""

    def take_cells(self, chunk: Any) -> Any:
        """Bring a chunk of cells here: as it is to the host, and dense to a GPU."""

    def for_each_span(self, function: Callable[[slice], Any], length: int) -> list[Any]:
        """Call a function on each span of a flat array, side by side where that helps."""

    def tally(self, counts: Array, strata: np.ndarray, totals: Array, detected: Array) -> None:
        """Add each cell to its stratum's row of `totals`, and count the cells that detect each gene; both float64."""

    def pearson_residuals(
        self, counts: Array, depth: np.ndarray, rates: Array, strata: np.ndarray, theta: float, clip: float
    ) -> tuple[Array, Array]:
        """Give clipped negative binomial residuals about ``rates[strata] * depth``, in the precision of `rates`.

        Also sums, for each gene, the variance that Poisson noise gives them. With f the residual of a count x and Δ a
        step down, that is at least the mean of ``x·(Δf)² − x·(x − 1)·(Δ²f)² / 2``, whatever the cell's true rate.
        """

    def add_products(self, block: Array, strata: np.ndarray, pairs: np.ndarray, sums: Array) -> None:
        """Add the products of the (2, pairs) columns of each cell to its stratum's row of float64 sums."""

    def add_squares(self, block: Array, sums: Array) -> None:
        """Add each column's squares to float64 sums."""

    def add_powers(self, block: Array, cubes: Array, fourth_powers: Array) -> float:
        """Add each column's powers to float64 sums. Gives the sum over rows of their squared sum of squares."""

    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply two matrices."""

    def subtract_product(self, block: Array, left: Array, right: Array) -> None:
        """Subtract ``left @ right`` from a C-ordered block, in place."""

    def sum_rows(self, block: Array, members: sparse.csr_matrix) -> Array:
        """Multiply a sparse matrix on the host and a block."""

    def add_gram(self, square: Array | None, block: Array) -> Array:
        """Add ``block.T @ block`` to a square, in place."""

    def pack(self, square: Array, scale: np.ndarray) -> Array:
        """Condense a square, with its rows and columns multiplied by `scale`."""

    def unpack(self, condensed: Array, scale: np.ndarray, diagonal: np.ndarray) -> Array:
        """Expand to a square, with rows and columns multiplied by `scale`, and then set the diagonal."""

    def sum_of_squares(self, values: Array) -> float:
        """Sum the squares of a flat array, in double precision."""

    def add_weighted(self, values: Array, weight: float, sums: Array, squares: Array) -> float:
        """Add the values and their squares, both times the weight, to flat arrays. Gives the sum of the latter."""

    def thresholded(self, correlation: Array, own: Array, shared: Array, alone: float, scale: np.ndarray) -> Array:
        """Expand ``own * correlation + shared`` to a scaled square with a unit diagonal.

        Where the correlation, moved toward zero by `alone`, is larger than that, it is taken instead.
        """

    def multiply(self, square: Array, right: Array) -> Array:
        """Multiply a square and a vector or a matrix."""

    def cholesky(self, square: Array) -> Array | None:
        """Factorise a square, which is lost; None if it is not positive definite."""

    def inverse(self, factor: Array) -> Array:
        """Turn a Cholesky factor, which is lost, into the square of the inverse."""

    def solve(self, a: np.ndarray, lam: float, epsilon: float, norm: Norm) -> np.ndarray:
        """Solve exactly each row of a (positions, groups) array."""

    def partial_correlations(
        self, correlation: Array, first: Array, second: Array, neighbors: Array, limit: int, least: float = 0.0
    ) -> tuple[Array, Array]:
        """Correlate each pair given at most `limit` neighbours of its genes; also count the neighbours used.

        A gene's neighbour is passed over if, beyond its link through that gene, it has less than `least` correlation
        with the other one.
        """

    def path_strengths(self, links: sparse.csr_matrix) -> Array:
        """List in float32 the sizes of the entries above the diagonal of ``links @ links`` that are not zero."""

    def own_support(
        self, links: sparse.csr_matrix, pairs: np.ndarray, own: np.ndarray, threshold: float, dof: float
    ) -> Array:
        """Sum the paths of two links between the genes of (2, pairs), as if their `own` correlation were zero.

        The links are correlations, with sorted columns. A link counts by how far its z score passes the threshold.
        """
