"""From blocks of one group's cells to its correlation matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ...compute.machine.budget import CELLS_PER_SUM
from ..constants import GENES_FOR_INFLATION
from ..pairs import n_pairs
from .group import Group, Moments, Symptoms
from .resemblance import Resemblance
from .residuals import Residuals


def correlate(residuals: Residuals, dtype: DTypeLike, *, closure: np.ndarray | None = None) -> tuple[Array, Group]:
    """Correlate the residuals of all genes, in one pass over them.

    Where the design holds a weighted sum of the genes, `closure` gives each gene's share of it, and the negative
    correlation that removing the sum creates is taken back.
    """
    backend, powers, gram = residuals.backend, PowerSums(residuals), _Gram(residuals.backend)
    genes = np.arange(len(residuals.unit))
    for block in powers.read(partial(gram.add, whole=genes) if residuals.whole else None):
        if not residuals.whole:
            gram.add(block.astype(dtype, copy=False))
    square, scale = gram.total(), residuals.scale if residuals.whole else np.ones(len(genes))
    if residuals.whole:  # The products of the residuals are those of the values, less those of the fitted values.
        square = backend.add_gram(square, residuals.coefficients.astype(square.dtype, copy=False), sign=-1.0)
    variance = to_host(square.diagonal()).astype(np.float64) * scale**2 / residuals.n_cells
    active = variance * residuals.unit**2 > residuals.rounding
    squares = np.where(active, variance / np.where(active, scale, 1) ** 2, 0) * residuals.n_cells
    if closure is not None:
        squares /= 1 - closure
        square = backend.add_gram(square, backend.to_device(np.sqrt(closure * squares)[None].astype(square.dtype)))
    correlation = backend.pack(square, active / np.sqrt(np.where(active, squares, 1))).astype(dtype, copy=False)
    return correlation, powers.group(variance * active, backend.sum_of_squares(correlation))


class PowerSums:
    """What one pass over a group's residuals gathers of each gene."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        #: Each gene's cubes and fourth powers, and then one sum over the cells of their squared sum of squares.
        self._sums = residuals.backend.zeros((3, len(residuals.unit)))
        self._resemblance = None if residuals.factors is None else Resemblance(residuals)

    def read(self, preview: Callable[[Array], None] | None) -> Iterator[Array]:
        """Add up :meth:`Residuals.blocks`, and pass them on."""
        for _, block in self._residuals.blocks(preview):
            if self._resemblance:
                self._resemblance.add(block)
            self._residuals.backend.add_powers(block, self._sums[0], self._sums[1], self._sums[2, :1])
            yield block

    def group(self, variance: np.ndarray, squared_correlations: float) -> Group:
        """Describe the group, given each gene's variance in the blocks, which is zero for a silent one."""
        residuals, n_cells, active = self._residuals, self._residuals.n_cells, variance > 0
        variance, (cubes, fourth_powers, norms) = np.where(active, variance, 1), to_host(self._sums)
        mixed_fourth_moments = (norms[0] - fourth_powers.sum()) / n_cells
        moments = Moments(
            n_cells=n_cells,
            dof=residuals.dof,
            deviation=active * np.sqrt(variance) * residuals.unit,
            skewness=active * cubes / n_cells / variance**1.5,
            excess_kurtosis=active * (fourth_powers / n_cells / variance**2 - 3),
            inflation=_inflation(mixed_fourth_moments, variance[active], squared_correlations),
        )
        resemblance = self._resemblance.value() if self._resemblance else 0.0
        skewness = float(np.median(moments.skewness[active])) if active.any() else 0.0
        return Group(moments, Symptoms(residuals.floored, resemblance, skewness))


def _inflation(mixed_fourth_moments: float, variance: np.ndarray, squared_correlations: float) -> float:
    """Compare the mean of x²y² over all pairs of genes with that of Gaussian cells, as Mardia's kurtosis does."""
    if len(variance) < GENES_FOR_INFLATION:
        return 1.0
    products = variance.sum() ** 2 - np.square(variance).sum()
    return max(1.0, float(mixed_fourth_moments / products / (1 + 2 * squared_correlations / n_pairs(len(variance)))))


class _Gram:
    """Cross-products, which move to double precision before rounding could build up or 32 bits could overflow."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._n_recent = backend, 0
        self._recent: Array = None
        self._settled: Array = None

    def add(self, block: Array, whole: np.ndarray | None = None) -> None:
        """Add a block or, exactly, these columns of `whole` numbers."""
        backend = self._backend
        for rows in spans(len(block), CELLS_PER_SUM):
            if self._n_recent >= CELLS_PER_SUM:
                self._settle()
            if whole is None:
                self._recent = backend.add_gram(self._recent, block[rows])
            else:
                self._recent = backend.add_byte_products(self._recent, backend.as_bytes(block[rows], whole))
            self._n_recent += rows.stop - rows.start

    def total(self) -> Array:
        if self._settled is not None:
            self._settle()
            return self._settled
        recent, self._recent = self._recent, None
        return self._backend.recast(recent, np.float32) if recent.dtype.kind == "i" else recent

    def _settle(self) -> None:
        if self._settled is None:
            self._settled = self._recent.astype(np.float64, copy=False)
        else:
            self._settled += self._recent
        self._recent, self._n_recent = None, 0
