"""Test for effects of a condition with samples as the replicates: a weighted linear model for each row of values.

A sample's variance is that of its cells plus one between samples. Rows lend each other their residual variance, as in
limma, but an effect is never taken as more certain than its own samples or their cells show.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..constants import LENT_PER_OWN, USUAL_SPREAD
from ..testing.moderation import lent_variance
from .design import Design
from .linear import fit_linear


class Effects(NamedTuple):
    """As (rows, effects), with NaN where there is no test."""

    effect: np.ndarray
    pvalue: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray
    #: What the effect is a change from: the values of the reference or, with a modifier, the condition's effect there.
    baseline: np.ndarray


def estimate_effects(
    values: np.ndarray, variance: np.ndarray, design: Design, *, logs: bool = False, skewed: bool = False
) -> Effects:
    """Test (rows, samples) of values, with NaN for missing ones, given their variance from cells.

    Samples differ in proportion to a row's mean, unless the values are `logs`. `skewed` values are too far from normal
    to borrow degrees of freedom.
    """
    seen = np.isfinite(values) & design.known
    values, variance = np.where(seen, values, 0), np.where(seen, variance, 1)
    weights = seen / (variance + _variance_between(values, seen / variance, design, logs))
    found = fit_linear(values, weights, variance, design)

    dof, squares = found.dof, found.squares
    if design.has_slopes_of_donors:
        dof = np.where(found.testable, np.maximum(found.carrying_dof, 1), 0)
        squares = dof * found.sandwich / np.maximum(found.unscaled, 1e-300)
    known, dof = dof >= 1, np.maximum(dof, 1)
    lent, prior = lent_variance((squares / dof)[known], dof[known])
    moderated = (squares + lent * prior) / (dof + lent) * found.unscaled
    stderr = np.sqrt(np.max([moderated, found.sandwich, found.least], axis=0))
    # An effect that rests on a few of the samples cannot be more certain for all the others.
    dof = np.minimum(dof + lent, (1 if skewed else 1 + LENT_PER_OWN) * np.maximum(found.carrying_dof, 1))
    pvalue = 2 * special.stdtr(dof, -np.abs(found.effect) / np.maximum(stderr, 1e-12))
    baseline = _baseline(values, weights, found.effect, design)
    return Effects(*(np.where(found.testable, each, np.nan) for each in (found.effect, pvalue, stderr, dof, baseline)))


def _baseline(values: np.ndarray, weights: np.ndarray, effect: np.ndarray, design: Design) -> np.ndarray:
    if design.modifier is None:
        unaffected = (weights * (values - design.condition.in_samples(effect))).sum(axis=1, keepdims=True)
        return unaffected / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    own = fit_linear(values, weights, weights * 0, design := replace(design, within_reference=True))
    if own.separable.all():
        return own.effect
    # Pairing takes the effect of a condition along if each donor has only one.
    unpaired = fit_linear(values, weights, weights * 0, replace(design, blocks=design.blocks * 0))
    return np.where(own.separable, own.effect, np.where(unpaired.separable, unpaired.effect, np.nan))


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
