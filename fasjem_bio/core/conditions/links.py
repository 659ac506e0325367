"""Test whether a condition changes the links of pairs and modules, and say how."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..constants import LEAST_DISPERSION
from ..testing.spreads import is_coupling
from .covariation import BySample, Covariation, coupling, undamped
from .replicates import Design, Effects, estimate_effects, fit_linear
from .samples import Targets


class Compared(NamedTuple):
    """The tests of some pairs, modules or activities, and the values that were tested, as (rows, samples)."""

    effects: Effects
    values: np.ndarray
    #: For links, the same as correlations: those of the reference and of each level, and those of each sample.
    correlations: tuple[np.ndarray, np.ndarray] | None = None
    #: For links, marks the (rows, effects) that the spreads of the genes do not account for.
    coupling: np.ndarray | None = None


def compare_correlations(measured: BySample, design: Design) -> Compared:
    """Test correlations on Fisher's scale."""
    effects = estimate_effects(*measured, design)
    shown = np.tanh([effects.baseline, effects.baseline + effects.effect]), np.tanh(measured.values)
    return Compared(effects, measured.values, shown, np.ones(effects.effect.shape, bool))


def compare_covariances(found: Covariation, sizes: np.ndarray, targets: Targets, design: Design) -> list[Compared]:
    """Test the covariances of the pairs and of the modules, in samples of these sizes."""
    # The root of a noisy variance is biased, so each sample's spread is a straight line about that of its arm.
    usual = np.sqrt(np.maximum(_by_arm(found.variances, sizes, design), LEAST_DISPERSION))
    own = np.nan_to_num(found.variances / usual)
    observed = np.sqrt(_by_arm(found.observed, sizes, design).clip(min=0))

    def of_pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[targets.first] * right[targets.second] + right[targets.first] * left[targets.second]) / 2

    def of_modules(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        ones = np.ones((len(left), 1))
        return _over_pairs(found.members, left, right) / np.maximum(_over_pairs(found.members, ones, ones), 1e-300)

    results = []
    for sums, product in ((found.pairs, of_pairs), (found.modules, of_modules)):
        measured, reach = sums.estimates(sizes)
        effects = estimate_effects(*measured, design)
        unexplained = estimate_effects(
            *coupling(measured, reach, product(own, usual), product(usual, usual), sizes), design
        )
        # The spreads of the arm that varies most serve all, so that a correlation rises wherever the covariance does.
        total = product(observed, observed).max(axis=1, keepdims=True, initial=1e-30)
        levels = np.array([effects.baseline, effects.baseline + effects.effect])
        shown = (
            _as_correlation(undamped(levels, reach) / total),
            _as_correlation(undamped(measured.values, reach) / total),
        )
        results.append(Compared(effects, measured.values, shown, is_coupling(effects.effect, *unexplained[:2])))
    return results


def held_to(correlations: Compared, covariances: Compared) -> Compared:
    """Let a change of correlation count only as far as the covariance, which means do not move, bears it out."""
    ours, theirs = correlations.effects, covariances.effects
    pvalue = np.maximum(ours.pvalue, np.where(ours.effect * theirs.effect > 0, theirs.pvalue, 1))
    return correlations._replace(effects=ours._replace(pvalue=pvalue), coupling=covariances.coupling)


def _as_correlation(ratio: np.ndarray) -> np.ndarray:
    """Keep a noisy ratio between −1 and 1, and in its order. Up to two thirds it moves by under a hundredth."""
    return ratio / (1 + ratio**8) ** (1 / 8)


def _by_arm(values: np.ndarray, sizes: np.ndarray, design: Design) -> np.ndarray:
    """Give what each sample's condition makes of (rows, samples) values."""
    weights, values = np.isfinite(values) * sizes, np.nan_to_num(values)
    alone = Design(design.effects, design.covariates[:, :0], design.blocks * 0)
    shift = fit_linear(values, weights, np.ones_like(values), alone).effect @ design.effects.T
    return shift + (weights * (values - shift)).sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=1), 1)[:, None]


def _over_pairs(members: sparse.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (members @ left) * (members @ right) - members.power(2) @ (left * right)
