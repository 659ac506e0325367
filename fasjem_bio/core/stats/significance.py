"""Test candidate pairs by their partial correlation given their strongest neighbours, in the unthresholded data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backends import Backend, special_functions, to_host
from ..condensed import n_pairs
from ..groups import Groups
from ..machine import Machine
from ..messages import warn
from ..problem import Candidates, Problem
from ..settings import CANDIDATES_PER_GENE, Model
from .neighborhoods import Neighborhoods
from .pvalues import benjamini_hochberg, cauchy_combination, two_sided, weighted_qvalues
from .scores import Scores, pooled_score, scores_by_group
from .weights import blend, by_prior, by_quality, by_support

#: The candidates grow fourfold while more than this share of their weakest tenth still passes.
_STILL_PASSING = 0.02
#: A fixed cap on pairs times groups, so that the answer does not depend on the machine.
_MAX_ROWS = 10_000_000
#: Sets how clearly two genes must correlate before one is conditioned on as the other's neighbour.
_FALSE_NEIGHBORS_PER_GENE = 0.02
#: No weight will let a pair with this p-value pass.
_HOPELESS = 0.1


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
    #: Where there are counts: the plain correlation as it would be at one depth, and its standard error.
    corrected: np.ndarray | None = None
    corrected_stderr: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Tests:
        """Select pairs."""
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True)
class Screen:
    """The strongest FASJEM pairs, the pooled z of their plain correlations, and the neighbours that those make."""

    count: int
    candidates: Candidates
    plain_z: np.ndarray
    neighborhoods: Neighborhoods

    @classmethod
    def strongest(cls, problem: Problem, model: Model, groups: Groups, count: int) -> Screen:
        """Take `count` pairs. `groups` holds the correlations to be tested, which may lack some hidden factors."""
        return cls.of(problem, groups, problem.select(replace(model, n_edges=count, lam=None)), count)

    @classmethod
    def of(cls, problem: Problem, groups: Groups, candidates: Candidates, count: int) -> Screen:
        """Only pairs that clearly correlate make neighbours. Those from noise would absorb part of every true edge."""
        scores = scores_by_group(groups, candidates.first, candidates.second, None, problem.machine)
        pvalue, z = combine(scores, len(candidates.first), problem.machine.backend)
        credible = pvalue <= _FALSE_NEIGHBORS_PER_GENE / groups.n_genes
        return cls(count, candidates, z, Neighborhoods.among(problem, candidates, credible))

    def including(self, others: Candidates) -> Screen:
        """Add pairs to be tested, which make no neighbours and lend no support."""
        ours = self.candidates
        rows = np.unique(np.append(ours.positions, others.positions), return_index=True)[1]
        arrays = {
            name: np.concatenate([each, vars(others)[name]]) for name, each in vars(ours).items() if name != "lam"
        }
        plain_z = np.append(self.plain_z, np.zeros(len(others.positions)))[rows]
        return replace(self, candidates=Candidates(ours.lam, **arrays).take(rows), plain_z=plain_z)

    def weights(self, groups: Groups, pvalue: np.ndarray, prior: np.ndarray | None, backend: Backend) -> np.ndarray:
        """Give each candidate its part of the error budget, where one is the mean of all possible pairs."""
        first, second, n_genes = self.candidates.first, self.candidates.second, groups.n_genes
        dof = max(sum(each.dof / each.inflation for each in groups.summaries), 1)
        sources = [
            by_quality(groups, first, second),
            by_support(first, second, self.plain_z, n_genes, dof, pvalue < _HOPELESS, backend),
        ]
        if prior is not None and len(prior):
            sources.append(by_prior(first, second, prior, n_genes))
        return blend(np.array(sources), pvalue, n_genes)


def pair_pvalues(groups: Groups, pairs: Candidates, given: Neighborhoods | None, machine: Machine) -> np.ndarray:
    """Test each pair for being linked in any group, with no correction for their number."""
    scores = scores_by_group(groups, pairs.first, pairs.second, given, machine)
    return combine(scores, len(pairs.first), machine.backend)[0]


def screen_and_test(
    problem: Problem, model: Model, groups: Groups, fdr: float, screen: Screen | None, prior: np.ndarray | None
) -> tuple[Screen, Tests]:
    """Test the strongest FASJEM pairs, taking more of them until the weakest no longer pass. `screen` may save work."""
    count = CANDIDATES_PER_GENE * groups.n_genes
    limit = max(count, _MAX_ROWS // len(groups.summaries))
    while True:
        if screen is None or screen.count != count:
            screen = Screen.strongest(problem, model, groups, count)
        candidates, tests = screen.candidates, run_tests(groups, screen, fdr, problem.machine, prior)
        weakest = candidates.weakest(count // 10)
        if candidates.lam == 0 or (tests.pair_qvalue[weakest] <= fdr).sum() <= _STILL_PASSING * len(weakest):
            break
        if count == limit:
            warn(f"Only the {count:,} strongest pairs were tested, and weaker ones may pass too. Choose fewer genes.")
            break
        count = min(4 * count, limit)
    return screen, tests


def tests_of(
    pairs: Candidates,
    problem: Problem,
    model: Model,
    groups: Groups,
    fdr: float,
    screen: Screen | None,
    prior: np.ndarray | None,
) -> Tests:
    """Test pairs that were chosen in another way. Those that :func:`screen_and_test` covers keep its q-values."""
    screen, tests = screen_and_test(problem, model, groups, fdr, screen, prior)
    covered = np.isin(pairs.positions, screen.candidates.positions)
    tests = tests.take(np.searchsorted(screen.candidates.positions, pairs.positions[covered]))
    if covered.all():
        return tests
    qvalues = tests.qvalue, tests.pair_qvalue
    del tests
    screen = screen.including(pairs)
    tests = run_tests(groups, screen, fdr, problem.machine, prior)
    tests = tests.take(np.searchsorted(screen.candidates.positions, pairs.positions))
    tests.qvalue[covered], tests.pair_qvalue[covered] = qvalues
    return tests


def run_tests(groups: Groups, screen: Screen, fdr: float, machine: Machine, prior: np.ndarray | None = None) -> Tests:
    """Test the candidates given their neighbours, and correct for all possible pairs."""
    candidates, xp = screen.candidates, machine.backend.xp
    shape = (len(groups.summaries), len(candidates.first))
    partial, dof, pvalue = np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape)

    def kept_scores() -> Iterator[Scores]:
        for k, each in enumerate(
            scores_by_group(groups, candidates.first, candidates.second, screen.neighborhoods, machine)
        ):
            partial[k], dof[k] = to_host(each.partial), to_host(each.dof)
            pvalue[k] = to_host(xp.where(each.dof > 0, two_sided(each.z), np.nan))
            yield each

    pair_pvalue = combine(kept_scores(), shape[1], machine.backend)[0]
    stderr = np.empty_like(partial)
    pooled = np.abs(np.nansum(partial * dof, axis=0) / np.maximum(dof.sum(axis=0), 1))
    for k, summary in enumerate(groups.summaries):
        root = np.sqrt(summary.excess_kurtosis.clip(min=0))
        # A correlation that rests on a few extreme cells varies more between samples than Fisher's formula says.
        inflation = 1 + np.maximum(np.abs(partial[k]), pooled) * root[candidates.first] * root[candidates.second]
        stderr[k] = np.sqrt(inflation / np.maximum(dof[k] - 1, 0.5))
    weights = screen.weights(groups, pair_pvalue, prior, machine.backend)
    pair_qvalue = weighted_qvalues(pair_pvalue, weights, n_pairs(groups.n_genes))
    return Tests(partial.T, stderr.T, pvalue.T, _row_qvalues(pvalue.T, pair_qvalue, fdr), pair_pvalue, pair_qvalue)


def combine(scores: Iterable[Scores], length: int, backend: Backend) -> tuple[np.ndarray, np.ndarray]:
    """Test each pair for being linked alike in all groups, in some of them, or in one. Also gives the first's z."""
    xp = backend.xp
    terms, n_tested, squares, largest = xp.zeros((4, length)), *(xp.zeros(length) for _ in range(3))
    for each in scores:
        terms += each.terms
        n_tested += each.dof > 0
        squares += each.z * each.z
        largest = xp.maximum(largest, xp.abs(each.z))
    count = xp.maximum(n_tested, 1)
    pooled = pooled_score(terms)
    some_groups = special_functions(squares).chdtrc(count, squares)
    with np.errstate(divide="ignore"):
        one_group = -xp.expm1(count * xp.log1p(-two_sided(largest)))
    pvalue = xp.where(n_tested > 0, cauchy_combination(two_sided(pooled), some_groups, one_group), np.nan)
    return to_host(pvalue), to_host(pooled)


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
