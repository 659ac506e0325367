"""Test candidate pairs by their partial correlation given their strongest neighbours, in the unthresholded data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._utils.messages import warn
from ..constants import MOST_ROWS, STILL_PASSING
from ..fasjem.problem import Candidates
from ..moments.groups import Groups
from ..screen.pvalues import weighted_qvalues
from ..screen.scores import Evidence, evidence, group_pvalues
from .rows import Rows, judge_rows, shared_qvalues
from .shortlist import Shortlist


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
    #: The q-values without the other groups' help.
    own_qvalue: np.ndarray
    #: The q-value of each pair's being in at least two groups.
    shared_qvalue: np.ndarray
    #: Where there are counts: the plain correlation as it would be at one depth, and its standard error.
    corrected: np.ndarray | None = None
    corrected_stderr: np.ndarray | None = None
    #: Where groups are separate samples: the standard error of ``arctanh(partial)`` by how their donors vary.
    sample_stderr: np.ndarray | None = None
    #: Along a time, or where the counts are lost: the damped covariance of relative expression, and the part of it
    #: that the genes' spreads do not account for, each with its standard error.
    covariance: np.ndarray | None = None
    covariance_stderr: np.ndarray | None = None
    coupling: np.ndarray | None = None
    coupling_stderr: np.ndarray | None = None

    @property
    def alone(self) -> np.ndarray:
        """The q-value of each row on its group's own evidence, which is never under that with the others' help."""
        return np.maximum(self.own_qvalue, self.qvalue)

    def take(self, rows: np.ndarray) -> Tests:
        """Select pairs."""
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})


class Proof(NamedTuple):
    """The q-value of each pair of a shortlist, and the evidence behind it."""

    shortlist: Shortlist
    evidence: Evidence
    weights: np.ndarray
    qvalue: np.ndarray

    @classmethod
    def of(cls, shortlist: Shortlist, groups: Groups, prior: np.ndarray | None = None) -> Proof:
        """Test the pairs given their neighbours, and correct for all possible pairs."""
        found = evidence(groups, shortlist.pairs.first, shortlist.pairs.second, shortlist.neighbors)
        found.pvalue[(groups.beyond_place(shortlist.pairs.positions) == 0) & ~np.isnan(found.pvalue)] = 1
        weights = shortlist.weights(groups, found.pvalue, prior)
        return cls(shortlist, found, weights, weighted_qvalues(found.pvalue, weights, groups.n_possible))

    def rows(self, passing: np.ndarray, groups: Groups) -> Rows:
        """Say which groups have these pairs."""
        ends = np.array([self.shortlist.pairs.first, self.shortlist.pairs.second])[:, passing]
        return judge_rows(
            passing, self.evidence.take(passing), ends, self.weights[passing], self.qvalue[passing], groups
        )


def prove(shortlist: Shortlist, groups: Groups, fdr: float, prior: np.ndarray | None) -> Proof:
    """Test the shortlist, and lengthen it until its weakest pairs no longer pass."""
    limit = max(shortlist.length, MOST_ROWS // len(groups))
    while True:
        proof, weakest = Proof.of(shortlist, groups, prior), shortlist.pairs.weakest(shortlist.length // 10)
        if shortlist.pairs.lam == 0 or (proof.qvalue[weakest] <= fdr).sum() <= STILL_PASSING * len(weakest):
            return proof
        if shortlist.length == limit:
            warn(f"Only the {limit:,} strongest pairs were tested, and weaker ones may pass too. Choose fewer genes.")
            return proof
        shortlist = replace(shortlist, groups=groups, length=min(4 * shortlist.length, limit))


def tests_of(pairs: Candidates, proof: Proof, groups: Groups, judged: Rows) -> Tests:
    """Give the tests of some pairs. One that is not on the shortlist counts in no correction, so its q-value is one."""
    listed, (first, second) = proof.shortlist.pairs.positions, (pairs.first, pairs.second)
    rows, covered = np.searchsorted(listed, pairs.positions), np.isin(pairs.positions, listed)
    found = proof.evidence.take(rows) if covered.all() else evidence(groups, first, second, proof.shortlist.neighbors)
    pair_qvalue = np.where(np.isnan(found.pvalue), np.nan, 1.0)
    pair_qvalue[covered] = proof.qvalue[rows[covered]]
    pvalue, passes = group_pvalues(found), covered & np.isin(rows, judged.passing)
    qvalues, among = np.array([pvalue, pvalue]), np.searchsorted(judged.passing, rows[passes])
    qvalues[:, passes] = judged.qvalue[among], judged.own_qvalue[among]
    qvalue, own = np.maximum(qvalues, pair_qvalue[:, None])

    partial, stderr = found.partial, np.empty_like(found.partial)
    pooled = np.abs(np.nansum(partial * found.dof, axis=1) / np.maximum(found.dof.sum(axis=1), 1))
    for k, group in enumerate(groups):
        widening = group.moments.heavy_tails(np.maximum(np.abs(partial[:, k]), pooled), first, second)
        stderr[:, k] = np.sqrt(widening / np.maximum(found.dof[:, k] - 1, 0.5))
    shared = np.ones(len(passes))
    shared[passes] = shared_qvalues(proof.evidence.take(judged.passing))[among]
    return Tests(partial, stderr, pvalue, qvalue, found.pvalue, pair_qvalue, own_qvalue=own, shared_qvalue=shared)
