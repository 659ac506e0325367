"""Test candidate pairs by their partial correlation given their strongest neighbours, in the unthresholded data."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from ..condensed import n_pairs, spans
from ..groups import Groups
from ..machine import Machine
from ..messages import warn
from ..problem import Problem, Solution
from ..settings import Model
from .neighborhoods import Neighborhoods, local_correlations
from .pvalues import benjamini_hochberg, cauchy_combination, tame_tail, two_sided

CANDIDATES_PER_GENE = 10
#: The candidates grow fourfold while more than this share of their weakest tenth still passes.
_STILL_PASSING = 0.02
#: A fixed cap on pairs times groups, so that the answer does not depend on the machine.
_MAX_ROWS = 10_000_000
#: Sets how clearly two genes must correlate before one is conditioned on as the other's neighbour.
_FALSE_NEIGHBORS_PER_GENE = 0.02
#: The part of the error budget that all pairs share evenly.
_EVEN_SHARE = 0.2


@dataclass(frozen=True)
class Tests:
    """Test results for some pairs. Matrices are (pairs, groups), with NaN where a group could not be tested."""

    partial: np.ndarray
    #: The standard error of ``arctanh(partial)``, widened for heavy tails.
    stderr: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    pair_pvalue: np.ndarray
    pair_qvalue: np.ndarray

    def take(self, rows: np.ndarray) -> Tests:
        """Select pairs."""
        return Tests(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


@dataclass(frozen=True)
class Screen:
    """The strongest FASJEM pairs, and the neighbours that the credible ones among them make."""

    count: int
    candidates: Solution
    neighborhoods: Neighborhoods

    @classmethod
    def strongest(cls, problem: Problem, model: Model, groups: Groups, count: int) -> Screen:
        """Take `count` pairs. `groups` holds the correlations to be tested, which may lack some hidden factors."""
        candidates = problem.solve(replace(model, n_edges=count, lam=None))
        return cls(count, candidates, credible_neighborhoods(problem, groups, candidates))


def credible_neighborhoods(problem: Problem, groups: Groups, candidates: Solution) -> Neighborhoods:
    """Keep the pairs that clearly correlate. Neighbours that noise put there would absorb part of every true edge."""
    marginal = pair_pvalues(groups, candidates, None, problem.machine)
    return Neighborhoods.among(problem, candidates, marginal <= _FALSE_NEIGHBORS_PER_GENE / groups.n_genes)


def pair_pvalues(groups: Groups, pairs: Solution, given: Neighborhoods | None, machine: Machine) -> np.ndarray:
    """Test each pair for being linked in any group, with no correction for their number."""
    return _pvalue_tables(groups, pairs, *local_correlations(groups, pairs.first, pairs.second, given, machine))[2]


def screen_and_test(
    problem: Problem, model: Model, groups: Groups, fdr: float, screen: Screen | None, at_least: int = 0
) -> tuple[Solution, Tests]:
    """Test the strongest FASJEM pairs, taking more of them until the weakest no longer pass. `screen` may save work."""
    count = max(CANDIDATES_PER_GENE * groups.n_genes, at_least)
    limit = max(count, _MAX_ROWS // len(groups.summaries))
    while True:
        if screen is None or screen.count != count:
            screen = Screen.strongest(problem, model, groups, count)
        candidates, tests = screen.candidates, run_tests(groups, screen, fdr, problem.machine)
        if candidates.lam == 0:
            return candidates, tests
        weakest = np.argsort(candidates.level)[: count // 10]
        if (tests.pair_qvalue[weakest] <= fdr).sum() <= _STILL_PASSING * len(weakest):
            return candidates, tests
        if count == limit:
            warn(f"Only the {count:,} strongest pairs were tested, and weaker ones may pass too. Choose fewer genes.")
            return candidates, tests
        count = min(4 * count, limit)


def run_tests(groups: Groups, screen: Screen, fdr: float, machine: Machine) -> Tests:
    """Test the candidates given their neighbours, and correct for all possible pairs."""
    candidates = screen.candidates
    partial, dof = local_correlations(groups, candidates.first, candidates.second, screen.neighborhoods, machine)
    stderr, pvalue, pair_pvalue = _pvalue_tables(groups, candidates, partial, dof)
    weighted = benjamini_hochberg(pair_pvalue / _pair_weights(groups, candidates), n_pairs(groups.n_genes))
    pair_qvalue = np.maximum(weighted, pair_pvalue)
    return Tests(partial, stderr, pvalue, _row_qvalues(pvalue, pair_qvalue, fdr), pair_pvalue, pair_qvalue)


def _pair_weights(groups: Groups, candidates: Solution) -> np.ndarray:
    """Give more of the error budget to pairs of well-measured genes. The mean over all possible pairs is one.

    A gene seen in few cells is skewed and can show little. Its skewness says nothing of any pair's null p-value.
    """
    quality = groups.dof @ np.array([each.active / (1 + each.skewness**2) ** 2 for each in groups.summaries])
    mean_product = (quality.sum() ** 2 - quality @ quality) / 2 / n_pairs(groups.n_genes)
    relative = quality[candidates.first] * quality[candidates.second] / max(mean_product, 1e-300)
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * relative


def _pvalue_tables(
    groups: Groups, candidates: Solution, partial: np.ndarray, dof: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the standard error and p-value of each (pair, group), and the p-value of each pair."""
    skewness, kurtosis = groups.shapes()
    stderr, pvalue, pair_pvalue = np.empty_like(partial), np.empty(partial.shape), np.empty(len(partial))
    for rows in spans(len(partial), max(1, (1 << 15) // partial.shape[1])):
        i, j = candidates.first[rows], candidates.second[rows]
        correlation, freedom = partial[rows].astype(np.float64), dof[rows].astype(np.float64)
        tails = kurtosis[i] * kurtosis[j]
        z, terms = normal_scores(correlation, freedom, skewness[i] * skewness[j], tails)
        pvalue[rows], pair_pvalue[rows] = _pvalues(z, pooled_score(terms.sum(axis=2)), tested=freedom > 0)
        stderr[rows] = _standard_errors(correlation, freedom, tails)
    return stderr, pvalue, pair_pvalue


def normal_scores(
    partial: np.ndarray, dof: np.ndarray, skew_product: np.ndarray, kurtosis_product: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give z scores, zero where untested, and the terms whose sum over groups :func:`pooled_score` takes."""
    # Wallace's normal score for t, which unlike Fisher's z stays accurate far into the tail of a small group.
    z = np.where(dof > 0, np.copysign(np.sqrt((0.5 - dof) * np.log1p(-(partial**2))), partial), 0)
    # The third cumulant of the correlation of independent genes, and the fourth beyond that of a gamma variable.
    skewness = skew_product / np.sqrt(dof + 1)
    kurtosis = np.maximum(kurtosis_product - 1.5 * skew_product**2, 0) / (dof + 1)
    root = np.sqrt(dof)
    return tame_tail(z, skewness, kurtosis), np.array([root * z, dof * root * skewness, dof**2 * kurtosis, dof])


def pooled_score(terms: np.ndarray) -> np.ndarray:
    """Give the z score of each pair's signed sum over groups."""
    z, skewness, kurtosis, dof = terms
    dof = np.maximum(dof, 1)
    return tame_tail(z / np.sqrt(dof), skewness / dof**1.5, kurtosis / dof**2)


def _pvalues(z: np.ndarray, pooled: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test each (pair, group), and each pair for being linked in any group."""
    n_tested = np.maximum(tested.sum(axis=1), 1)
    pvalue = two_sided(z)
    same_in_all = two_sided(pooled)
    some_groups = special.chdtrc(n_tested, np.square(z).sum(axis=1))
    one_group = special.betainc(1, n_tested, pvalue.min(axis=1))
    pair_pvalue = cauchy_combination(same_in_all, some_groups, one_group)
    return np.where(tested, pvalue, np.nan), np.where(tested.any(axis=1), pair_pvalue, np.nan)


def _standard_errors(partial: np.ndarray, dof: np.ndarray, kurtosis_product: np.ndarray) -> np.ndarray:
    """Widen Fisher's standard error: a correlation that rests on a few extreme cells varies more between samples."""
    pooled = np.nansum(partial * dof, axis=1, keepdims=True) / np.maximum(dof.sum(axis=1, keepdims=True), 1)
    inflation = 1 + np.maximum(np.abs(partial), np.abs(pooled)) * np.sqrt(kurtosis_product)
    return np.sqrt(inflation / np.maximum(dof - 1, 0.5))


def _row_qvalues(pvalue: np.ndarray, pair_qvalue: np.ndarray, fdr: float) -> np.ndarray:
    """Correct over the groups of the pairs that pass. No row does better than its pair."""
    qvalue = pvalue.copy()
    passing = np.flatnonzero(pair_qvalue <= fdr)
    # A pair that passes is linked somewhere, so its best group needs no second correction. That row has spent its
    # share of the error on the pair's test, and must not also make room for false rows among the others.
    best = np.nanargmin(pvalue[passing], axis=1) if len(passing) else passing
    qvalue[passing, best] = np.nan
    qvalue[passing] = benjamini_hochberg(qvalue[passing])
    qvalue[passing, best] = pvalue[passing, best]
    return np.maximum(qvalue, pair_qvalue[:, None], out=qvalue)
