"""Hidden factors of one group, by maximum-likelihood factor analysis of its correlation matrix.

Unlike regressing out principal components, this leaves the genes' own noise along the factors in place. Taking that
out too would link all genes that load on a factor, negatively, which shows when cells are many.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..backends import Array, Backend, to_host
from ..condensed import spans
from ..moments import GroupSummary

#: A gene with less than this share of its variance left is a function of the factors, and falls silent.
_LEAST_NOISE = 0.005
#: An eigenvalue under this share of the one before it ends a set of factors.
_CLEAR_GAP = 0.6
_MOST_FACTORS = 100
_SPARE_DIRECTIONS = 8
#: Refitting ends when no gene's noise changes by this share.
_MOST_REFITS, _SETTLED = 9, 0.01
#: Any earlier, the errors of a rough fit would be taken for the network and kept.
_PLAIN_REFITS = 3
#: In standard errors.
_CLEAR_CORRELATION = 4
_PRODUCTS_PER_REFIT = 3


@dataclass(frozen=True)
class Factors:
    """The correlation matrix is ``loadings @ loadings.T`` plus a rest, whose diagonal is `noise`."""

    #: Genes by factors, the strongest factor first.
    loadings: np.ndarray
    noise: np.ndarray

    @classmethod
    def none(cls, n_genes: int) -> Factors:
        """Give the model without factors."""
        return cls(np.zeros((n_genes, 0)), np.ones(n_genes))

    def __len__(self) -> int:
        return self.loadings.shape[1]

    @property
    def explained(self) -> np.ndarray:
        """Which genes have next to no variance of their own."""
        return self.noise <= _LEAST_NOISE

    def score_weights(self) -> np.ndarray:
        """Give the weights that turn a cell's standardised genes into its scores, by weighted least squares."""
        weighted = self.loadings / self.noise[:, None]
        return weighted @ np.linalg.pinv(self.loadings.T @ weighted, hermitian=True)


def most_factors(summary: GroupSummary) -> int:
    """Give the number of factors past which too few cells or genes would be left to tell them from edges."""
    return min(summary.dof // 3, int(summary.active.sum()) // 4)


def fit_factors(
    correlation: Array, summary: GroupSummary, known: Factors, count: int | None, order: np.ndarray, backend: Backend
) -> Factors:
    """Fit `count` factors, or else the known ones and one more step of those that stand out from noise."""
    n_genes, n_active = len(summary.active), int(summary.active.sum())
    limit = min(most_factors(summary), min(2 * len(known) + 24, _MOST_FACTORS) if count is None else count)
    if limit <= len(known):
        return known
    square = backend.unpack(correlation, np.ones(n_genes), summary.active)

    def leading(noise: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refine eigenvectors of the matrix in units of each gene's noise, by subspace iteration."""
        whiten = noise[:, None] ** -0.5
        for _ in range(_PRODUCTS_PER_REFIT):
            start = linalg.qr(basis, mode="economic")[0]
            basis = whiten * to_host(backend.multiply(square, backend.to_device((whiten * start).astype(square.dtype))))
        values, rotation = linalg.eigh(start.T @ basis)
        return values[::-1], start @ rotation[:, ::-1]

    basis = np.empty((n_genes, min(limit + _SPARE_DIRECTIONS, n_active)))
    basis[order] = np.random.default_rng(0).standard_normal(basis.shape)
    noise = known.noise
    values, basis = leading(noise, leading(noise, basis)[1])
    if count is None:
        # Marchenko and Pastur's bound on the eigenvalues of pure noise, whose level is the mean of what is left.
        level = ((summary.active / noise).sum() - values[: len(known)].sum()) / (n_active - len(known))
        edge = max(level, 1) * (1 + math.sqrt(n_active / (summary.dof - len(known)))) ** 2
        limit = _end_of_step(values, len(known), min(limit, int((values > edge).sum())))
        if limit <= len(known):
            return known
    for refit in range(_MOST_REFITS):
        loadings = np.sqrt(noise)[:, None] * basis[:, :limit] * np.sqrt(np.maximum(values[:limit] - 1, 0))
        before, noise = noise, np.maximum(1 - np.square(loadings).sum(axis=1), _LEAST_NOISE)
        if refit > _PLAIN_REFITS and np.abs(np.log(noise / before)).max() < _SETTLED:
            break
        # With fewer cells than genes the bending is lost in noise, and undoing it would leave an indefinite rest.
        if refit >= _PLAIN_REFITS and summary.dof > n_active:
            square = None  # Frees it before the next is made.
            square = _without_network(correlation, Factors(loadings, noise), summary, backend)
        values, basis = leading(noise, basis)
    strongest = np.abs(loadings).argmax(axis=0)
    return Factors(loadings * np.sign(loadings[strongest, np.arange(limit)]) * summary.active[:, None], noise)


def _without_network(correlation: Array, factors: Factors, summary: GroupSummary, backend: Backend) -> Array:
    """Give the square without the clear correlations that the factors leave, which would otherwise bend them."""
    network = remove_factors(correlation, factors, backend)
    for part in spans(len(network), backend.span):
        network[part] *= backend.xp.abs(network[part]) > _CLEAR_CORRELATION / math.sqrt(summary.dof)
    network = backend.pack(backend.unpack(network, np.sqrt(factors.noise), factors.noise), np.ones(len(factors.noise)))
    network *= -1
    network += correlation
    return backend.unpack(network, np.ones(len(factors.noise)), summary.active)


def _end_of_step(values: np.ndarray, start: int, limit: int) -> int:
    """Stop at a clear gap among the leading eigenvalues; without one, take enough to make headway."""
    if limit <= start:
        return start
    gaps = values[start + 1 : limit + 1] / values[start:limit]
    if gaps.min() < _CLEAR_GAP:
        return start + 1 + int(gaps.argmin())
    return min(limit, max(2 * start, int((values > values[start] / 2).sum())))


def remove_factors(correlation: Array, factors: Factors, backend: Backend) -> Array:
    """Give the correlations of what the factors leave."""
    ones = np.ones(len(factors.noise))
    # The backend can only add a product, so the signs are turned before and after.
    square = backend.unpack(-correlation, ones, ones)
    square = backend.add_gram(square, backend.to_device(np.ascontiguousarray(factors.loadings.T, square.dtype)))
    rest = backend.pack(square, ~factors.explained / np.sqrt(factors.noise))
    rest *= -1
    return rest
