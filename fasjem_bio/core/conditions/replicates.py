"""Test for effects of a condition with samples as the replicates: a weighted linear model for each row of values.

A sample's variance is that of its cells plus one between samples. Rows lend each other their residual variance, as in
limma, but an effect is never taken as more certain than its own samples or their cells show.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils.slices import spans
from ..constants import LENT_PER_OWN, NEARLY_ONE, USUAL_SPREAD
from ..moments.residuals import one_hot
from ..testing.moderation import lent_variance

_RIDGE = 1e-9
_ENTRIES_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Design:
    """Arrays have a row for each sample."""

    #: A column for each effect to test: the levels of the condition other than the reference, or its values.
    effects: np.ndarray
    covariates: np.ndarray
    #: Samples with the same number share an intercept: those of one donor, or all of them if the design is unpaired.
    blocks: np.ndarray

    def take(self, samples: np.ndarray) -> Design:
        """Select samples."""
        return Design(self.effects[samples], self.covariates[samples], self.blocks[samples])

    def check(self) -> LinearFit:
        """Fit nothing to all samples, to see which effects can be told apart and tested."""
        ones = np.ones((1, len(self.blocks)))
        return fit_linear(ones * 0, ones, ones, self)


class LinearFit(NamedTuple):
    """Arrays are (rows, effects), or (rows, 1) for what the effects share."""

    effect: np.ndarray
    #: The effect's variance: over the residual variance, from each sample's own residual (HC2), and from cells alone.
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


class Effects(NamedTuple):
    """As (rows, effects), with NaN where there is no test."""

    effect: np.ndarray
    pvalue: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray
    #: What the values come to without any effect.
    baseline: np.ndarray


def estimate_effects(values: np.ndarray, variance: np.ndarray, design: Design, *, logs: bool = False) -> Effects:
    """Test (rows, samples) of values, with NaN for missing ones, given their variance from cells.

    Samples differ in proportion to a row's mean, unless the values are `logs`.
    """
    seen = np.isfinite(values)
    values, variance = np.where(seen, values, 0), np.where(seen, variance, 1)
    weights = seen / (variance + _variance_between(values, seen / variance, design, logs))
    found = fit_linear(values, weights, variance, design)

    dof = np.maximum(found.dof, 1)
    lent, prior = lent_variance((found.squares / dof)[found.dof >= 1], dof[found.dof >= 1])
    moderated = (found.squares + lent * prior) / (dof + lent) * found.unscaled
    stderr = np.sqrt(np.max([moderated, found.sandwich, found.least], axis=0))
    # An effect that rests on a few of the samples cannot be more certain for all the others.
    dof = np.clip(found.carrying_dof, 1, dof)
    dof += np.minimum(lent, LENT_PER_OWN * dof)
    pvalue = 2 * special.stdtr(dof, -np.abs(found.effect) / np.maximum(stderr, 1e-12))
    unaffected = (weights * (values - found.effect @ design.effects.T)).sum(axis=1, keepdims=True)
    baseline = unaffected / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return Effects(*(np.where(found.testable, each, np.nan) for each in (found.effect, pvalue, stderr, dof, baseline)))


def fit_linear(values: np.ndarray, weights: np.ndarray, variance: np.ndarray, design: Design) -> LinearFit:
    """Fit each row by weighted least squares."""
    width = (design.effects.shape[1] + design.covariates.shape[1] + 1) * values.shape[1]
    parts = [
        _fit_rows(values[rows], weights[rows], variance[rows], design)
        for rows in spans(max(len(values), 1), max(1, _ENTRIES_AT_ONCE // width))
    ]
    return LinearFit(*map(np.concatenate, zip(*parts, strict=True)))


def _fit_rows(values: np.ndarray, weights: np.ndarray, variance: np.ndarray, design: Design) -> LinearFit:
    terms, members = np.hstack([design.effects, design.covariates]).T, one_hot(design.blocks)
    root = np.sqrt(weights)

    def block_sums(array: np.ndarray) -> np.ndarray:
        if members.shape[1] == 1:
            return array.sum(axis=-1, keepdims=True)
        return (array.reshape(-1, array.shape[-1]) @ members)[:, members.indices].reshape(array.shape)

    # Projecting the intercepts out first keeps the equations small, however many donors there are.
    stacked = np.concatenate([root[:, None] * terms, (root * values)[:, None]], axis=1)
    ridge = _RIDGE * np.square(stacked[:, :-1]).sum(axis=2) + 1e-30
    intercept = root / np.sqrt(np.maximum(block_sums(weights), 1e-300))
    stacked -= intercept[:, None] * block_sums(intercept[:, None] * stacked)
    x, y = stacked[:, :-1], stacked[:, -1]
    contrasts = np.linalg.solve(x @ x.mT + ridge[:, :, None] * np.eye(len(terms)), x)
    slopes = contrasts @ y[:, :, None]
    residuals = y - (slopes * x).sum(axis=1)
    free = (weights > 0) * (1 - intercept**2 - (contrasts * x).sum(axis=1))

    tested = slice(design.effects.shape[1])
    shares = np.square(contrasts[:, tested])

    def total(by_sample: np.ndarray) -> np.ndarray:
        return (shares * by_sample[:, None]).sum(axis=2)

    unscaled, separable = shares.sum(axis=2), (contrasts * x).sum(axis=2)[:, tested] > NEARLY_ONE
    return LinearFit(
        effect=slopes[:, tested, 0],
        unscaled=unscaled,
        sandwich=total(residuals**2 / np.maximum(free, 1e-6)),
        least=total(weights * variance),
        separable=separable,
        testable=separable & (total(free < 1e-6) < 1e-6 * unscaled),
        squares=np.square(residuals).sum(axis=1, keepdims=True),
        dof=np.rint(free.sum(axis=1, keepdims=True)),
        sensitivity=(weights * free).sum(axis=1, keepdims=True),
        carrying_dof=unscaled**2 / np.maximum((shares**2 / np.maximum(free, 1e-6)[:, None]).sum(axis=2), 1e-300),
    )


def _variance_between(values: np.ndarray, precision: np.ndarray, design: Design, logs: bool) -> np.ndarray:
    """Fit DerSimonian and Laird's estimates of all rows with a part like the cells' and one that grows with size."""
    from scipy.optimize import nnls

    found = fit_linear(values, precision, np.ones_like(values), design)
    total = np.maximum(precision.sum(axis=1), 1e-9)
    means = np.ones(len(values)) if logs else (precision * values).sum(axis=1) / total
    parts = np.column_stack([(precision > 0).sum(axis=1) / total, means**2])
    usable = found.dof[:, 0] >= 1
    if not usable.any():
        return np.zeros((len(values), 1))
    estimates = ((found.squares - found.dof)[usable] / found.sensitivity[usable])[:, 0]
    size = parts[usable] @ [1, USUAL_SPREAD]
    return parts @ nnls(parts[usable] / size[:, None], estimates / size)[0][:, None]
