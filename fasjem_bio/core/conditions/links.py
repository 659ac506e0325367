"""Test whether a condition changes the links of pairs and modules, and say how."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..constants import LEAST_DISPERSION
from ..moments.residuals import one_hot
from ..testing.spreads import is_coupling
from .covariation import BySample, Covariation, coupling, undamped
from .design import Design
from .replicates import Effects, estimate_effects
from .samples import Targets


class Compared(NamedTuple):
    """The tests of some pairs, modules or activities, and the values that were tested, as (rows, samples)."""

    effects: Effects
    values: np.ndarray | None
    #: For links, the same as correlations: those of the reference and of each level, and those of each sample.
    weights: np.ndarray | None = None
    by_sample: np.ndarray | None = None
    #: For links, marks the (rows, effects) that the spreads of the genes do not account for.
    coupling: np.ndarray | None = None

    @classmethod
    def of_correlations(cls, effects: Effects) -> Compared:
        """Take tests on Fisher's scale."""
        weights = np.tanh([effects.baseline, effects.baseline + effects.effect])
        return cls(effects, None, weights, None, np.ones(effects.effect.shape, bool))

    @classmethod
    def beside(cls, parts: Sequence[Compared]) -> Compared:
        """Join the effects of several designs for the same rows. The samples are shown as for the first."""
        first, effects = parts[0], Effects(*np.concatenate([each.effects for each in parts], axis=2))
        if first.weights is None:
            return first._replace(effects=effects)
        weights, coupling = (
            np.concatenate(each, axis=-1) for each in zip(*((p.weights, p.coupling) for p in parts), strict=True)
        )
        return first._replace(effects=effects, weights=weights, coupling=coupling)


def compare_correlations(measured: BySample, design: Design) -> Compared:
    """Test correlations on Fisher's scale."""
    found = Compared.of_correlations(estimate_effects(*measured, design))
    return found._replace(values=measured.values, by_sample=np.tanh(measured.values))


def coherence_noise(n_genes: np.ndarray | int, mean: np.ndarray) -> np.ndarray:
    """Give the variance of the mean correlation of equally correlated genes, over that of one pair."""
    mean = mean.clip(min=0)
    return 2 / (n_genes * (n_genes - 1)) * ((1 + (n_genes - 1) * mean) / (1 + mean)) ** 2


def compare_covariances(found: Covariation, sizes: np.ndarray, targets: Targets, design: Design) -> list[Compared]:
    """Test the covariances of the pairs and of the modules, in samples of these sizes."""
    # The root of a noisy variance is biased, so each sample's spread is a straight line about that of its arm.
    usual = np.sqrt(np.maximum(_by_arm(found.variances, sizes, design), LEAST_DISPERSION))[:, design.arms]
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
            *coupling(measured, reach, product(own, usual), product(usual, usual), sizes * design.known), design
        )
        # The spreads of the side that varies more serve both, so that a correlation rises wherever the covariance does.
        total = np.maximum(product(observed, observed), 1e-30)
        of_effects = total[:, design.corners].max(axis=2)
        of_samples = np.maximum(total, of_effects.min(axis=1, keepdims=True))
        levels = np.array([effects.baseline, effects.baseline + effects.effect])
        weights = _as_correlation(undamped(levels, reach) / of_effects)
        by_sample = _as_correlation(undamped(measured.values, reach) / of_samples[:, design.arms])
        results.append(
            Compared(effects, measured.values, weights, by_sample, is_coupling(effects.effect, *unexplained[:2]))
        )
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
    """Give the (rows, arms) means of (rows, samples) values."""
    weights, means = np.isfinite(values) * sizes * design.known, np.zeros((len(values), design.n_arms))
    members = one_hot(design.arms)
    means[:, np.unique(design.arms)] = (weights * np.nan_to_num(values)) @ members / np.maximum(weights @ members, 1)
    return means


def _over_pairs(members: sparse.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (members @ left) * (members @ right) - members.power(2) @ (left * right)
