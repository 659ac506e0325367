"""Links where each sample is one row: how genes correlate across the samples of each arm.

A sample's value is its arm's correlation, on Fisher's scale, plus its own pull on that. The values of an arm then have
the correlation as their mean and show its error, so the model of samples can test them like any others.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ..constants import LEAST_SIGNAL, NEARLY_ONE, SAMPLES_TO_CORRELATE
from ..moments.residuals import one_hot
from ..values.residuals import normal_scores
from .covariation import BySample
from .design import Design
from .links import Compared, coherence_noise
from .replicates import Effects, estimate_effects
from .samples import Targets

#: Pairs are tested so many values at a time, which leaves hundreds of them to lend each other their variance.
_ENTRIES_AT_ONCE, _FEWEST_PAIRS = 1 << 20, 200


class Expression(NamedTuple):
    """As (samples, genes): logged values and, for counts, the variance that counting gives them."""

    values: np.ndarray
    noise: np.ndarray | None


def compare_across(expression: Expression, design: Design, targets: Targets, usable: np.ndarray) -> list[Compared]:
    """Test the correlations of the pairs and the coherence of the modules, over the `usable` genes."""
    known, noise = design.known, expression.noise
    design = design.take(known)
    arms = _Arms(Expression(expression.values[known], None if noise is None else noise[known]), design, usable)
    step = max(_FEWEST_PAIRS, _ENTRIES_AT_ONCE // len(design.arms))
    parts = np.array_split(np.arange(len(targets.first)), max(1, len(targets.first) // step))
    pairs = [estimate_effects(*arms.pairs(targets.first[at], targets.second[at]), design, skewed=True) for at in parts]
    modules = estimate_effects(*arms.modules(targets.modules), design, skewed=True)
    return [Compared.of_correlations(each) for each in (Effects(*np.concatenate(pairs, axis=1)), modules)]


class _Arms:
    """The genes' normal scores, which keep a few outlying samples from making a correlation."""

    def __init__(self, expression: Expression, design: Design, usable: np.ndarray) -> None:
        values, members = expression.values, one_hot(design.arms)
        self._codes, sizes = members.indices, np.bincount(members.indices)
        self._means = sparse.csr_matrix(members.multiply(1 / sizes))
        residuals, n_terms = _within_arms(values, design, self._means)
        #: Genes by samples, with a mean square of one in each arm. Then by arms, the share of a gene that is no noise.
        self._scores, signal = np.zeros(values.shape[::-1], np.float32), np.zeros((values.shape[1], len(sizes)))
        deviations = np.sqrt(self._means.T @ residuals**2).clip(min=1e-30)
        # Ranks within a small arm would lower its correlations, so they are taken over all arms at one spread.
        ranked = normal_scores(
            iter([residuals / deviations[self._codes]]), len(values), values.shape[1], np.dtype(np.float32)
        )
        for arm in np.flatnonzero(sizes >= SAMPLES_TO_CORRELATE):
            rows = np.flatnonzero(self._codes == arm)
            scores = ranked[rows] - ranked[rows].mean(axis=0)
            self._scores[:, rows] = (scores / np.maximum(scores.std(axis=0), 1e-9)).T
            noise = 0 if expression.noise is None else expression.noise[rows].mean(axis=0)
            varies = (values[rows] > values[rows].min(axis=0)).mean(axis=0) > 0.5
            signal[:, arm] = varies * usable * (1 - noise / np.maximum(residuals[rows].var(axis=0, ddof=1), 1e-30))
        # A gene with fewer counts in one arm correlates less there. So all arms are brought to the mean of its noise.
        signal = np.where(signal >= LEAST_SIGNAL, signal, np.nan)
        usual = np.nan_to_num(signal) @ sizes / np.maximum(np.isfinite(signal) @ sizes, 1)
        self._gain = np.sqrt(usual[:, None] / signal)
        self._variance = sizes / np.maximum(sizes * (1 - n_terms / sizes.sum()) - 3, 0.5)

    def pairs(self, first: np.ndarray, second: np.ndarray) -> BySample:
        """Give the values of these pairs."""
        left, right = self._scores[first].astype(np.float64), self._scores[second]
        return self._values(left * right, (left**2 + right**2) / 2, self._gain[first] * self._gain[second], 2)

    def modules(self, modules: sparse.csr_matrix) -> BySample:
        """Give those of the mean correlation of each module's genes."""
        in_arm = np.isfinite(self._gain)
        # The same genes count in all arms that have any.
        modules = sparse.csr_matrix(modules.multiply(in_arm[:, in_arm.any(axis=0)].all(axis=1)), dtype=np.float64)
        n_genes, products, squares = (
            np.maximum(modules.sum(axis=1).A, 2),
            *np.empty((2, modules.shape[0], len(self._codes))),
        )
        for part in spans(len(self._codes), max(1, _ENTRIES_AT_ONCE // modules.shape[1])):
            scores = self._scores[:, part].astype(np.float64)
            squares[:, part] = modules @ scores**2 / n_genes
            products[:, part] = ((modules @ scores) ** 2 / n_genes - squares[:, part]) / (n_genes - 1)
        gain = (modules @ np.nan_to_num(self._gain) / n_genes) ** 2
        return self._values(
            products, squares, np.where((modules.sum(axis=1).A > 1) & (gain > 0), gain, np.nan), n_genes
        )

    def _values(
        self, products: np.ndarray, squares: np.ndarray, gain: np.ndarray, n_genes: np.ndarray | int
    ) -> BySample:
        measured = (products @ self._means).clip(-NEARLY_ONE, NEARLY_ONE)
        # Near one, a gain would leave the scale of correlations.
        correlation = np.where(np.abs(measured * gain) < NEARLY_ONE, measured * gain, measured + 0 * gain)
        slope, at = gain / (1 - correlation**2), (slice(None), self._codes)
        values = np.arctanh(correlation)[at] + slope[at] * (products - measured[at] * squares)
        # An arm that happens to lack a cluster of samples would look far surer of its correlation than all of them are.
        shares = np.isfinite(gain[at]) / np.maximum(np.isfinite(gain[at]).sum(axis=1, keepdims=True), 1)
        pooled = (shares * products).sum(axis=1, keepdims=True).clip(-NEARLY_ONE, NEARLY_ONE)
        pulls = (shares * (products - pooled * squares) ** 2).sum(axis=1, keepdims=True) / (1 - pooled**2) ** 2
        variance = (
            self._variance * np.maximum(coherence_noise(n_genes, pooled), pulls) * (slope * (1 - measured**2)) ** 2
        )
        return BySample(values, variance[at])


def _within_arms(values: np.ndarray, design: Design, means: sparse.csr_matrix) -> tuple[np.ndarray, int]:
    """Take out the arms' means, the covariates and any trend, and count the terms of the last two."""
    terms = replace(design, blocks=design.arms).beside(design.arms)
    if design.condition.trend is not None:
        terms = np.hstack([terms, one_hot(design.arms).multiply(design.condition.trend[:, None]).toarray()])
    values, terms = (each - (means.T @ each)[means.indices] for each in (values, terms))
    slopes, _, rank, _ = np.linalg.lstsq(terms, values, rcond=1e-9)
    return values - terms @ slopes, int(rank)
