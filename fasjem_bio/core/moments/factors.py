"""Hidden factors of one group, by maximum-likelihood factor analysis of its correlation matrix.

Unlike regressing out principal components, this leaves the genes' own noise along the factors in place. Taking that
out too would link all genes that load on a factor, negatively, which shows when cells are many.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ..constants import (
    CELLS_PER_FACTOR,
    CELLS_PER_TERM,
    LEAST_NOISE,
    MOST_FACTORS,
    STRIKING_Z,
    WEAKEST_FACTOR,
)
from .group import Factors, Moments

_SPARE_DIRECTIONS = 8
#: With fewer genes for each, factors could not be told from edges.
_GENES_PER_FACTOR = 4
#: Refitting ends when no gene's noise changes by this share.
_MOST_REFITS, _SETTLED = 9, 0.01
#: Any earlier, the errors of a rough fit would be taken for the network and kept.
_PLAIN_REFITS = 3
_PRODUCTS_PER_REFIT = 3


class Spectrum:
    """The leading eigenvectors of a square in units of each gene's noise, refined by subspace iteration."""

    def __init__(self, order: np.ndarray, backend: Backend) -> None:
        self._order, self._backend, self._rng = order, backend, np.random.default_rng(0)
        self.values, self.vectors = np.empty(0), np.empty((len(order), 0))

    def refine(self, square: Array, noise: np.ndarray, count: int) -> None:
        """Improve at least so many of them."""
        backend, whiten, n_genes = self._backend, noise[:, None] ** -0.5, len(noise)
        fresh = np.empty((n_genes, max(min(count + _SPARE_DIRECTIONS, n_genes) - len(self.values), 0)))
        fresh[self._order] = self._rng.standard_normal(fresh.shape)
        basis = np.hstack([self.vectors, fresh])
        for _ in range(_PRODUCTS_PER_REFIT):
            start = orthonormal(basis)
            basis = whiten * to_host(backend.multiply(square, backend.to_device((whiten * start).astype(square.dtype))))
        values, rotation = linalg.lapack.dsyevd(product(start.T, basis))[:2]
        self.values, self.vectors = values[::-1], product(start, rotation[:, ::-1])

    def count_clear(self, square: Array, noise: np.ndarray, active: np.ndarray, dof: int, margin: float) -> int:
        """Count the eigenvalues that stand clear of noise, and take in more directions until that is known."""
        n_genes, wanted = int(active.sum()), _SPARE_DIRECTIONS
        if not (limit := min(dof // CELLS_PER_FACTOR, n_genes // _GENES_PER_FACTOR, MOST_FACTORS)):
            return 0
        while True:
            self.refine(square, noise, min(wanted, limit))
            values = self.values[:limit]
            # The level of the noise is the mean of what each factor leaves.
            level = ((active / noise).sum() - values.cumsum()) / (n_genes - np.arange(1, len(values) + 1))
            count = int((values > np.maximum(level, 1) * clear_of_noise(n_genes, dof, margin)).sum())
            if count + _SPARE_DIRECTIONS // 2 <= len(values) or len(values) == limit:
                return count
            wanted = 2 * len(values)


def clear_of_noise(n_genes: int, dof: int, margin: float) -> float:
    """Give the eigenvalue that a factor must pass, which is Marchenko and Pastur's bound on noise with a margin."""
    return max((1 + margin * math.sqrt(n_genes / dof)) ** 2, WEAKEST_FACTOR)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Give a basis of as many columns. On small matrices, the checks in SciPy's own call take longer than LAPACK."""
    return linalg.lapack.dorgqr(*linalg.lapack.dgeqrf(columns)[:2], overwrite_a=True)[0]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply on SciPy's BLAS, against whose threads those of NumPy's would spin."""
    return linalg.blas.dgemm(1.0, left, right)


def fit_factors(
    correlation: Array, moments: Moments, count: int | None, margin: float, order: np.ndarray, backend: Backend
) -> Factors:
    """Fit `count` factors, or else all that stand clear of noise by this margin."""
    n_genes, n_active = len(moments.active), int(moments.active.sum())
    found = min(count or 0, moments.dof // CELLS_PER_TERM, n_active // _GENES_PER_FACTOR)
    if count and not found:
        return Factors.of(np.empty((n_genes, 0)))
    square, noise = backend.unpack(correlation, np.ones(n_genes), moments.active), np.ones(n_genes)
    spectrum = Spectrum(order, backend)
    for refit in range(_MOST_REFITS):
        if count or refit > _PLAIN_REFITS:
            spectrum.refine(square, noise, found)
        elif not (found := spectrum.count_clear(square, noise, moments.active, moments.dof, margin)):
            return Factors.of(np.empty((n_genes, 0)))
        sizes = np.sqrt(np.maximum(spectrum.values[:found] - 1, 0))
        loadings = np.sqrt(noise)[:, None] * spectrum.vectors[:, :found] * sizes
        before, noise = noise, np.maximum(1 - np.square(loadings).sum(axis=1), LEAST_NOISE)
        if refit > _PLAIN_REFITS and np.abs(np.log(noise / before)).max() < _SETTLED:
            break
        # With fewer cells than genes the bending is lost in noise, and undoing it would leave an indefinite rest.
        if _PLAIN_REFITS <= refit < _MOST_REFITS - 1 and moments.dof > n_active:
            square = None  # Frees it before the next is made.
            square = _without_network(correlation, Factors(loadings, noise), moments, backend)
    return Factors.of(loadings * moments.active[:, None])


def _without_network(correlation: Array, factors: Factors, moments: Moments, backend: Backend) -> Array:
    """Give the square without the clear correlations that the factors leave, which would otherwise bend them."""
    network = remove_factors(correlation, factors, backend)
    for part in spans(len(network), backend.span):
        network[part] *= backend.xp.abs(network[part]) > STRIKING_Z / math.sqrt(moments.dof)
    network = backend.pack(backend.unpack(network, np.sqrt(factors.noise), factors.noise), np.ones(len(factors.noise)))
    network *= -1
    network += correlation
    return backend.unpack(network, np.ones(len(factors.noise)), moments.active)


def remove_factors(correlation: Array, factors: Factors, backend: Backend) -> Array:
    """Give the correlations of what the factors leave."""
    ones = np.ones(len(factors.noise))
    return without_factors(backend.unpack(correlation, ones, ones), factors, backend)


def without_factors(square: Array, factors: Factors, backend: Backend) -> Array:
    """Do the same for a square, which is lost."""
    if len(factors):
        loadings = backend.to_device(np.ascontiguousarray(factors.loadings.T, square.dtype))
        square = backend.add_gram(square, loadings, sign=-1.0)
    return backend.pack(square, ~factors.explained / np.sqrt(factors.noise))
