"""Regress a design out of one group's cells, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...compute.backends import Array, Backend, all_to_host, take, to_host
from .group import Factors

#: A residual variance below this, relative to the gene's mean square about one of its cells, is rounding error.
_NO_VARIANCE = 1e-11
_CELLS_FOR_TIES = 64
#: Up to so many multiplications, a dense design is quicker than a sparse one, and wakes no threads of BLAS.
_SMALL_PRODUCT = 1 << 18
#: Up to so many terms, dense products with the cells are quicker than sparse ones.
_FEW_TERMS = 64
_COLLINEAR = 1e-10


class Residuals:
    """Fits the design in one pass over the blocks; :meth:`blocks` is the second pass.

    The design has a row per cell, in the order of the blocks, and includes the intercept. The residuals of `silent`
    genes are zero. With `factors`, each cell's scores on them are taken out too. Blocks are copied, unless they
    are `centred`: made anew at each reading, with means near zero. `whole` says that they are whole numbers that
    fit a byte, so that their products can be exact. `n_fitted` counts the terms that they have lost already.
    """

    def __init__(
        self,
        read_blocks: Callable[[], Iterable[Array]],
        design: sparse.csr_matrix,
        backend: Backend,
        *,
        silent: np.ndarray | None = None,
        factors: Factors | None = None,
        centred: bool = False,
        whole: bool = False,
        n_fitted: int = 0,
    ) -> None:
        self.backend, self.factors, self._centred = backend, factors, centred
        self._read_blocks, self.whole = read_blocks, whole and factors is None
        self._design = design.toarray() if design.shape[0] * design.shape[1] ** 2 <= _SMALL_PRODUCT else design
        self._basis = orthonormal_basis(self._design)
        self._origin: Array = None
        self.n_cells = n_cells = design.shape[0]
        self.dof = n_cells - n_fitted - self._basis.shape[1]

        stride, sampled = max(1, n_cells // _CELLS_FOR_TIES), []
        coefficients: Array = None
        for rows, values, regressors in self._shifted():
            sampled.append(take(values, np.arange(-rows.start % stride, len(values), stride)))
            if sparse.issparse(regressors):
                product = backend.sum_rows(values, regressors.T)
            else:
                product = backend.matmul(regressors.T, values)
            if coefficients is None:
                coefficients, squares = product, backend.zeros(values.shape[1])
            else:
                coefficients = coefficients.astype(np.float64, copy=False) + product
            backend.add_squares(values, squares)
        self._only_block = [(rows, values, regressors)] if len(values) == n_cells else []

        #: On an orthonormal basis of the design, so that their products are those of the fitted values.
        self.coefficients = coefficients.astype(values.dtype, copy=False)
        squares, coefficients, *sampled = all_to_host(squares, coefficients, *sampled)
        self.floored = _mostly_at_least_value(np.concatenate(sampled))
        #: A variance this small is rounding error.
        self.rounding = _NO_VARIANCE * squares / n_cells
        # Near-unit variances keep fourth powers finite in any units, and give genes an equal say in the inflation.
        variance = (squares - np.square(coefficients, dtype=np.float64).sum(axis=0)) / n_cells
        self.unit = np.sqrt(np.maximum(variance, self.rounding))
        usable = (self.unit > 0) & (True if silent is None else ~silent)
        #: One over `unit`, and zero for a silent gene.
        self.scale = np.divide(1, self.unit, out=np.zeros_like(self.unit), where=usable)

    def blocks(self, preview: Callable[[Array], None] | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield the rows and the residuals of each block, in units of `unit`. `preview` sees each as it was read."""
        backend, dtype = self.backend, self.coefficients.dtype
        standardise = backend.to_device(self.scale.astype(dtype))
        if self.factors:
            both = self.factors.score_weights(), self.factors.loadings.T
            weights, loadings = (backend.to_device(each.astype(dtype)) for each in both)
        kept, self._only_block = self._only_block, []
        for rows, values, regressors in kept or self._shifted():
            if preview:
                preview(values)
            if sparse.issparse(regressors):
                values -= backend.sum_rows(self.coefficients, regressors)
            else:
                backend.subtract_product(values, regressors, self.coefficients)
            values *= standardise
            if self.factors:
                backend.subtract_product(values, backend.matmul(values, weights), loadings)
            yield rows, values

    def effect_of(self, column: int) -> np.ndarray:
        """Give how far a column of the design moves each gene, beyond the others and in units of `unit`."""
        row = self._basis.T @ np.eye(1, self._basis.shape[0], column % self._basis.shape[0])[0]
        return row @ to_host(self.coefficients) * self.scale / np.sqrt(max(row @ row, 1e-300) * self.n_cells)

    def _shifted(self) -> Iterator[tuple[slice, Array, Array]]:
        rows = slice(0, 0)
        for block in self._read_blocks():
            if self._origin is None and not self._centred:
                self._origin = block[0].copy()  # Subtracting one real cell is exact where the mean dwarfs the spread.
            values = self.backend.xp.ascontiguousarray(block if self._centred else block - self._origin)
            rows = slice(rows.stop, rows.stop + len(block))
            regressors = (self._design[rows] @ self._basis).astype(block.dtype)
            yield rows, values, regressors if sparse.issparse(regressors) else self.backend.to_device(regressors)


def intercept(n_cells: int) -> sparse.csr_matrix:
    """Give the design that only removes the mean."""
    return sparse.csr_matrix(np.ones((n_cells, 1)))


def without_gaps(codes: np.ndarray) -> np.ndarray:
    """Give the levels that occur the numbers from zero, in their order. Codes are small and not negative."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def one_hot(codes: np.ndarray) -> sparse.csr_matrix:
    """Give a column to each level that occurs."""
    return sparse.csr_matrix((np.ones(len(codes)), without_gaps(codes), np.arange(len(codes) + 1)))


def _mostly_at_least_value(cells: np.ndarray) -> np.ndarray:
    return 2 * (cells == cells.min(axis=0)).sum(axis=0) >= len(cells)


def orthonormal_basis(design: sparse.csr_matrix | np.ndarray) -> Any:
    """Find B such that ``design @ B`` is orthonormal, dropping empty and collinear directions.

    With many levels, B is sparse and so is that product.
    """
    gram = design.T @ design
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    if sparse.issparse(gram) and len(scale) > _FEW_TERMS:
        return sparse.diags(scale) @ _sparse_whitener(sparse.diags(scale) @ gram.tocsr() @ sparse.diags(scale))
    return scale[:, None] * _whitener((gram.toarray() if sparse.issparse(gram) else gram) * scale * scale[:, None])


def _whitener(gram: np.ndarray) -> np.ndarray:
    values, vectors, _ = linalg.lapack.dsyevd(gram)
    kept = values > _COLLINEAR * max(values[-1], 1)
    return vectors[:, kept] / np.sqrt(values[kept])


def _sparse_whitener(gram: sparse.csr_matrix) -> sparse.csr_matrix:
    """Take first the terms that share no cell with each other, such as a factor's levels, and then what they leave."""
    size, links = gram.shape[0], gram.tocoo()
    rank, apart = gram.getnnz(axis=1).astype(np.int64) * size + np.arange(size), np.ones(size, bool)
    apart[links.row[rank[links.col] < rank[links.row]]] = False
    if apart.sum() <= _FEW_TERMS // 2:
        return sparse.csr_matrix(_whitener(gram.toarray()))
    identity, kept = sparse.identity(size, format="csr"), apart & (gram.diagonal() > _COLLINEAR)
    first = identity[:, kept].multiply(gram.diagonal()[kept] ** -0.5).tocsr()
    if apart.all():
        return first
    along = first.T @ gram[:, ~apart]
    rest = _sparse_whitener(sparse.csr_matrix(gram[~apart][:, ~apart] - along.T @ along))
    return sparse.hstack([first, (identity[:, ~apart] - first @ along) @ rest], format="csr")
