"""Fit many rows of values to one design by weighted least squares, each row with its own weights."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ..constants import MANY_LEVELS, NEARLY_ONE
from ..moments.residuals import one_hot
from .design import Design

_RIDGE = 1e-9
_ENTRIES_AT_ONCE = 1 << 17
#: A sample with less of its variance left in its residual has no replicate.
_LEAST_FREE = 1e-6


class LinearFit(NamedTuple):
    """Arrays are (rows, effects), or (rows, 1) for what the effects share."""

    effect: np.ndarray
    #: The effect's variance: over the residual variance, from each replicate's own residual, and from cells alone.
    unscaled: np.ndarray
    sandwich: np.ndarray
    least: np.ndarray
    separable: np.ndarray
    #: Separable from the other terms, and not resting on a sample that has no replicate.
    testable: np.ndarray
    squares: np.ndarray
    dof: np.ndarray
    #: What a unit of variance between samples adds to `squares`.
    sensitivity: np.ndarray
    #: The degrees of freedom of `sandwich`, by Satterthwaite's rule.
    carrying_dof: np.ndarray
    #: As (rows, samples), each times the root of its weight.
    residuals: np.ndarray


def check(design: Design) -> LinearFit:
    """Fit nothing to all samples, to see which effects can be told apart and tested."""
    ones = design.known[None] * 1.0
    return fit_linear(ones * 0, ones, ones, design)


def fit_linear(values: np.ndarray, weights: np.ndarray, variance: np.ndarray, design: Design) -> LinearFit:
    """Fit (rows, samples). The blocks, the batches or the arms, whichever are most, are taken out as plain means."""
    blocks = one_hot(design.finest)
    if design.condition.n_levels > max(MANY_LEVELS, blocks.shape[1]):
        terms = design.beside(design.arms)
        fit = partial(_fit_arms, terms=terms.T, design=design)
    else:
        terms, effects = design.columns()
        fit = partial(_fit_terms, terms=terms.T, effects=effects, blocks=blocks, by_block=design.has_slopes_of_donors)
    step = max(1, _ENTRIES_AT_ONCE // ((terms.shape[1] + 1) * values.shape[1]))
    parts = [fit(values[rows], weights[rows], variance[rows]) for rows in spans(max(len(values), 1), step)]
    return LinearFit(*map(np.concatenate, zip(*parts, strict=True)))


class _Regression:
    """Rows of values on (terms, samples), within the levels that (samples, levels) `members` mark."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, terms: np.ndarray, members: sparse.csr_matrix) -> None:
        self.weights, self._members, root = weights, members, np.sqrt(weights)
        #: (rows, terms and then the values, samples), each sample times the root of its weight.
        self.weighted = np.concatenate([root[:, None] * terms, (root * values)[:, None]], axis=1)
        self.ridge = _RIDGE * np.square(self.weighted[:, :-1]).sum(axis=2) + 1e-30
        intercept = root / np.sqrt(np.maximum(self._in_samples(self.sums(weights)), 1e-300))
        centred = self.weighted - intercept[:, None] * self._in_samples(self.sums(intercept[:, None] * self.weighted))
        self.x, y = centred[:, :-1], centred[:, -1]
        self.gram = self.x @ self.x.mT + self.ridge[:, :, None] * np.eye(len(terms))
        #: What each sample adds to each slope.
        self.contrasts = np.linalg.solve(self.gram, self.x)
        self.slopes = self.contrasts @ y[:, :, None]
        self.residuals = y - (self.slopes * self.x).sum(axis=1)
        self.free = (weights > 0) * (1 - intercept**2 - (self.contrasts * self.x).sum(axis=1))

    def sums(self, array: np.ndarray) -> np.ndarray:
        """Sum the samples of each level."""
        if self._members.shape[1] == 1:
            return array.sum(axis=-1, keepdims=True)
        return _times(array, self._members)

    def summary(
        self,
        effect: np.ndarray,
        total: Callable[[np.ndarray], np.ndarray],
        variance: np.ndarray,
        separable: np.ndarray,
        carrying_dof: np.ndarray,
    ) -> LinearFit:
        """`total` gives each effect's variance from those of the weighted samples."""
        unscaled, free = total(np.ones_like(self.free)), self.free
        return LinearFit(
            effect=effect,
            unscaled=unscaled,
            sandwich=total(self.residuals**2 / np.maximum(free, _LEAST_FREE)),
            least=total(self.weights * variance),
            separable=separable,
            testable=separable & (total((free < _LEAST_FREE) * 1.0) < _LEAST_FREE * unscaled),
            squares=np.square(self.residuals).sum(axis=1, keepdims=True),
            dof=np.rint(free.sum(axis=1, keepdims=True)),
            sensitivity=(self.weights * free).sum(axis=1, keepdims=True),
            carrying_dof=carrying_dof,
            residuals=self.residuals,
        )

    def _in_samples(self, sums: np.ndarray) -> np.ndarray:
        return sums if sums.shape[-1] == 1 else sums[..., self._members.indices]


def _fit_terms(
    values: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    *,
    terms: np.ndarray,
    effects: np.ndarray,
    blocks: sparse.csr_matrix,
    by_block: bool,
) -> LinearFit:
    fit = _Regression(values, weights, terms, blocks)
    contrasts = fit.contrasts[:, effects]
    shares, free = np.square(contrasts), np.maximum(fit.free, _LEAST_FREE)[:, None]
    found = fit.summary(
        fit.slopes[:, effects, 0],
        lambda by_sample: (shares @ by_sample[:, :, None])[:, :, 0],
        variance,
        (contrasts * fit.x[:, effects]).sum(axis=2) > NEARLY_ONE,
        _satterthwaite(shares, free),
    )
    if not by_block:
        return found
    # A block's pull on an effect is scaled up by the part of it that the fit has absorbed, as HC2 does for a sample.
    shares, pulls = fit.sums(shares), fit.sums(contrasts * fit.residuals[:, None])
    absorbed = fit.sums(contrasts[:, :, None] * fit.x[:, None]) * fit.sums(
        contrasts[:, :, None] * fit.contrasts[:, None]
    )
    free = np.maximum(1 - absorbed.sum(axis=2) / np.maximum(shares, 1e-300), _LEAST_FREE)
    return found._replace(
        sandwich=(pulls**2 / free).sum(axis=2),
        testable=found.testable & ((shares * (free <= _LEAST_FREE)).sum(axis=2) < _LEAST_FREE * found.unscaled),
        carrying_dof=_satterthwaite(shares, free),
    )


def _fit_arms(
    values: np.ndarray, weights: np.ndarray, variance: np.ndarray, *, terms: np.ndarray, design: Design
) -> LinearFit:
    """Give each effect as a difference of the arms' means, less what the (terms, samples) covariates add to it."""
    fit, corners = _Regression(values, weights, terms, _marks(design.arms[:, None], design.n_arms)), design.corners
    touched = _marks(corners, design.n_arms).T
    signed = _marks(corners, design.n_arms, (1, -1, -1, 1)).T
    sizes = fit.sums(weights)
    in_mean = np.sqrt(weights) / np.maximum(sizes, 1e-300)[:, design.arms]
    differences = _times(fit.sums(in_mean[:, None] * fit.weighted), signed)
    imbalance = differences[:, :-1]

    def total(by_sample: np.ndarray) -> np.ndarray:
        of_slopes = fit.contrasts * by_sample[:, None]
        mixed = of_slopes @ fit.contrasts.mT @ imbalance - 2 * _times(fit.sums(of_slopes * in_mean[:, None]), signed)
        return (_times(fit.sums(in_mean**2 * by_sample), touched) + (imbalance * mixed).sum(axis=1)).clip(min=0)

    # Where a covariate stands for an arm, only the ridge bounds the variance of its effect.
    of_means = _times(fit.sums(in_mean**2), touched)
    by_ridge = (fit.ridge[:, :, None] * np.square(np.linalg.solve(fit.gram, imbalance))).sum(axis=1)
    separable = (sizes[:, corners] > 0).all(axis=2) & (by_ridge < of_means)
    carried = _times(fit.sums(in_mean**4 / np.maximum(fit.free, _LEAST_FREE)), touched)
    effect = differences[:, -1] - (fit.slopes * imbalance).sum(axis=1)
    return fit.summary(effect, total, variance, separable, of_means**2 / np.maximum(carried, 1e-300))


def _satterthwaite(shares: np.ndarray, free: np.ndarray) -> np.ndarray:
    return shares.sum(axis=2) ** 2 / np.maximum((shares**2 / free).sum(axis=2), 1e-300)


def _marks(columns: np.ndarray, width: int, signs: tuple[int, ...] = (1, 1, 1, 1)) -> sparse.csr_matrix:
    """Give a matrix with these signs in some columns of each row."""
    n_rows, count = columns.shape
    entries = np.tile(np.array(signs[:count], float), n_rows), columns.ravel(), count * np.arange(n_rows + 1)
    return sparse.csr_matrix(entries, (n_rows, width))


def _times(array: np.ndarray, matrix: sparse.spmatrix) -> np.ndarray:
    return (array.reshape(-1, array.shape[-1]) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])
