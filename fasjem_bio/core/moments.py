"""From blocks of one group's cells to its correlation matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg, sparse

from .backends import Array, Backend, to_host
from .condensed import n_pairs, spans
from .stats.resemblance import Resemblance

if TYPE_CHECKING:
    from .backward.factors import Factors

#: Single-precision sums are moved to double precision after this many cells, before rounding can build up.
CELLS_PER_SUM = 1 << 15
#: A residual variance below this, relative to the gene's mean square about one of its cells, is rounding error.
_NO_VARIANCE = 1e-11
_GENES_FOR_INFLATION = 10
_CELLS_FOR_TIES = 64
#: With fewer cells behind a gene, one coincidence links it to another, and no correction of the tail holds.
_FEWEST_CARRYING_CELLS = 5
#: In a small group, an ordinary gene could seem to rest on that few.
_SPIKY_KURTOSIS = 10


@dataclass(frozen=True)
class GroupSummary:
    """What is known of a group besides its correlations. Arrays have one entry per gene."""

    n_cells: int
    #: Cells less the fitted means and covariates. A null correlation has variance ``1 / dof``.
    dof: int
    #: Zero marks a gene that is silent in this group.
    deviation: np.ndarray
    skewness: np.ndarray
    excess_kurtosis: np.ndarray
    #: How much more a null correlation varies because some cells are noisier than others in all genes.
    inflation: float = 1.0
    #: Marks genes that are at their least value in half of the cells or more.
    floored: np.ndarray | np.bool_ = np.False_
    #: For each labelling of the cells that was watched, the genes' standardised sums of squares between its levels.
    between_levels: tuple[np.ndarray, ...] = ()
    #: The hidden factors that were taken out.
    n_factors: int = 0
    #: From 0, for independent cells, to 1 if each has a copy. Measured only once hidden factors are out.
    resemblance: float = 0.0

    @property
    def active(self) -> np.ndarray:
        """Which genes can have edges in this group."""
        return self.deviation > 0

    @property
    def spiky(self) -> np.ndarray:
        """Which genes owe their variance to a handful of cells. Seen in m of n cells, a gene has kurtosis n / m."""
        return self.active & (self.excess_kurtosis + 3 > max(self.n_cells / _FEWEST_CARRYING_CELLS, _SPIKY_KURTOSIS))

    @property
    def testable(self) -> np.ndarray:
        """Which genes can have tested edges in this group."""
        return self.active & ~self.spiky

    def standardised(self) -> GroupSummary:
        """Forget the units."""
        return replace(self, deviation=self.active.astype(np.float64))


def correlate(
    read_blocks: Callable[[], Iterable[Array]],
    design: sparse.csr_matrix,
    *,
    backend: Backend,
    dtype: DTypeLike,
    silent: np.ndarray | None = None,
    closure: np.ndarray | None = None,
    watched: Sequence[np.ndarray] = (),
    factors: Factors | None = None,
) -> tuple[Array, GroupSummary]:
    """Regress the design out of every gene and correlate the residuals, in two passes over the blocks.

    The design has a row per cell, in the order of the blocks, and includes the intercept. The blocks are not changed.
    Where the design holds a weighted sum of the genes, `closure` gives each gene's share of it, and the negative
    correlation that removing the sum creates is taken back. Each of `watched` numbers the cells by some label, from
    zero and without gaps. With `factors`, each cell's scores on them are taken out of its residuals.
    """
    xp = backend.xp
    basis = _orthonormal_basis(design)
    n_cells = design.shape[0]
    origin: Array = None
    sampled = []

    def shifted_blocks() -> Iterator[tuple[Array, Array]]:
        # Subtracting one real cell is exact where the mean dwarfs the spread.
        nonlocal origin
        start = 0
        for block in read_blocks():
            origin = block[0].copy() if origin is None else origin
            regressors = (design[start : start + len(block)] @ basis).astype(block.dtype)
            start += len(block)
            yield xp.ascontiguousarray(block - origin), backend.to_device(regressors)

    coefficients: Array = 0.0
    shifted_squares: Array = None
    stride, start = max(1, n_cells // _CELLS_FOR_TIES), 0
    for values, regressors in shifted_blocks():
        sampled.append(values[-start % stride :: stride].copy())
        start += len(values)
        coefficients = coefficients + backend.matmul(regressors.T, values).astype(np.float64)
        shifted_squares = xp.zeros(values.shape[1]) if shifted_squares is None else shifted_squares
        backend.add_squares(values, shifted_squares)
    floored = _mostly_at_least_value(xp.concatenate(sampled))
    # Near-unit variances keep fourth powers finite in any units, and give genes an equal say in the inflation.
    rounding = _NO_VARIANCE * to_host(shifted_squares) / n_cells
    unit = np.sqrt(np.maximum(to_host(shifted_squares - xp.square(coefficients).sum(axis=0)) / n_cells, rounding))
    scale = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
    if silent is not None:
        scale[silent] = 0

    sums = _PowerSums(backend, len(scale))
    coefficients, standardise = coefficients.astype(values.dtype), backend.to_device(scale.astype(values.dtype))
    level_sums: list[Array] = [0.0] * len(watched)
    levels = [one_hot(codes) for codes in watched]
    if factors is not None:
        weights, loadings = (
            backend.to_device(each.astype(values.dtype)) for each in (factors.score_weights(), factors.loadings.T)
        )
    resemblance, start = Resemblance(backend), 0
    for residuals, block_regressors in [(values, regressors)] if len(values) == n_cells else shifted_blocks():
        backend.subtract_product(residuals, block_regressors, coefficients)
        residuals *= standardise
        if factors is not None:
            backend.subtract_product(residuals, backend.matmul(residuals, weights), loadings)
            resemblance.add(residuals)
        sums.add(residuals.astype(dtype, copy=False))
        for at, members in enumerate(levels):
            level_sums[at] += backend.sum_rows(residuals, members[start : start + len(residuals)].T.tocsr())
        start += len(residuals)

    gram = sums.gram()
    variance = to_host(gram.diagonal()).astype(np.float64) / n_cells
    active = variance * unit**2 > rounding
    variance[~active] = 1
    squares = variance * n_cells
    if closure is not None:
        squares /= 1 - closure
        gram = backend.add_gram(gram, backend.to_device(np.sqrt(closure * squares)[None].astype(gram.dtype)))
    correlation = backend.pack(gram, active / np.sqrt(squares)).astype(dtype, copy=False)
    return correlation, GroupSummary(
        n_cells=n_cells,
        dof=n_cells - basis.shape[1],
        deviation=active * np.sqrt(variance) * unit,
        skewness=active * to_host(sums.cubes) / n_cells / variance**1.5,
        excess_kurtosis=active * (to_host(sums.fourth_powers) / n_cells / variance**2 - 3),
        inflation=_inflation(sums.mixed_fourth_powers() / n_cells, variance[active], correlation, backend),
        floored=floored,
        between_levels=tuple(
            active * (1 / np.bincount(codes) @ np.square(to_host(total))) / variance
            for codes, total in zip(watched, level_sums, strict=True)
        ),
        resemblance=0.0 if factors is None else resemblance.value(),
    )


def intercept(n_cells: int) -> sparse.csr_matrix:
    """Give the design that only removes the mean."""
    return sparse.csr_matrix(np.ones((n_cells, 1)))


def one_hot(codes: np.ndarray) -> sparse.csr_matrix:
    """Give a column to each level that occurs."""
    levels = np.unique(codes, return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(len(codes)), levels, np.arange(len(codes) + 1)))


def _mostly_at_least_value(cells: Array) -> np.ndarray:
    return 2 * to_host((cells == cells.min(axis=0)).sum(axis=0)) >= len(cells)


def _inflation(mixed_fourth_moments: float, variance: np.ndarray, correlation: Array, backend: Backend) -> float:
    """Compare the mean of x²y² over all pairs of genes with that of Gaussian cells, as Mardia's kurtosis does."""
    if len(variance) < _GENES_FOR_INFLATION:
        return 1.0
    energy = sum(
        float(backend.xp.square(correlation[part]).sum()) for part in spans(len(correlation), 4 * backend.span)
    )
    gaussian = (variance.sum() ** 2 - np.square(variance).sum()) * (1 + 2 * energy / n_pairs(len(variance)))
    return max(1.0, float(mixed_fourth_moments / gaussian))


def _orthonormal_basis(design: sparse.csr_matrix) -> np.ndarray:
    """Find B such that ``design @ B`` is orthonormal, dropping empty and collinear directions."""
    gram = (design.T @ design).toarray()
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = linalg.eigh(gram * scale * scale[:, None])
    kept = values > 1e-10 * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


class _PowerSums:
    """Cross-products, cubes and fourth powers of residuals."""

    def __init__(self, backend: Backend, n_genes: int) -> None:
        self._backend = backend
        self._recent: Array = None
        self._n_recent = 0
        self._settled: Array = None
        self._squared_cell_norms = 0.0
        self.cubes = backend.xp.zeros(n_genes)
        self.fourth_powers = backend.xp.zeros(n_genes)

    def add(self, residuals: Array) -> None:
        for rows in spans(len(residuals), CELLS_PER_SUM):
            if self._n_recent >= CELLS_PER_SUM:
                self._settle()
            self._recent = self._backend.add_gram(self._recent, residuals[rows])
            self._n_recent += rows.stop - rows.start
        self._squared_cell_norms += self._backend.add_powers(residuals, self.cubes, self.fourth_powers)

    def mixed_fourth_powers(self) -> float:
        return self._squared_cell_norms - float(self.fourth_powers.sum())

    def gram(self) -> Array:
        if self._settled is None:
            return self._recent
        self._settle()
        return self._settled

    def _settle(self) -> None:
        if self._settled is None:
            self._settled = self._recent.astype(np.float64, copy=False)
        else:
            self._settled += self._recent
        self._recent, self._n_recent = None, 0
