"""Tests of whether a pair's link differs between groups.

Counting noise shrinks the correlations of shallow cells and of genes that are expressed little. So in single cells a
difference must also hold, in the same direction, in a measure that this does not move.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..constants import REFERENCE_FDR, SEPARATE
from ..screen.pvalues import benjamini_hochberg, two_sided, weighted_qvalues
from .replication import Replication, as_normal
from .significance import Tests
from .spreads import is_coupling


class Contrast(NamedTuple):
    """The partial correlation on each side, and the test of their difference. NaN marks what could not be tested."""

    left: np.ndarray
    right: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    #: The test of the right side against zero.
    right_pvalue: np.ndarray


class Trend(NamedTuple):
    """The slope in time of each pair's link, and its test."""

    slope: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    #: Marks the slopes that the spreads of the genes do not account for.
    coupling: np.ndarray
    #: The q-value of the slope of the partial correlation, which also follows the genes' means.
    plain_qvalue: np.ndarray


class _Measure(NamedTuple):
    """Normal estimates, as (pairs, groups)."""

    values: np.ndarray
    stderr: np.ndarray
    #: Where donors are counted: the variance that they add, and each group's degrees of freedom for it.
    between: tuple[np.ndarray, np.ndarray] | None = None

    def shares(self, groups: Sequence[int] | None = None) -> np.ndarray:
        """Give the weights that make the mean of some groups, by default all, and NaN if none of them is tested."""
        weights = np.nan_to_num(1 / np.square(self.stderr, dtype=np.float64))
        weights *= True if groups is None else np.isin(np.arange(weights.shape[1]), groups)
        total = weights.sum(axis=1, keepdims=True)
        return weights / np.where(total > 0, total, np.nan)

    def combine(self, weights: np.ndarray, apart: float | np.ndarray = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Give a weighted sum of the groups and its z score. Their donors count as far as they are `apart`."""
        used = weights != 0
        total = np.where(used, weights * self.values, 0).sum(axis=1)
        variance = np.where(used, np.square(weights * self.stderr), 0)
        if self.between is None or not np.any(apart):
            return total, total / np.sqrt(_positive(variance.sum(axis=1)))
        added, dof = self.between
        # Without replicates, groups that share most of their samples can still be compared within those.
        added = np.where(np.isnan(added) & (np.asarray(apart) < SEPARATE), 0, added)
        added = np.where(used, np.square(weights) * added * apart, 0)
        estimated, variance = added + variance * apart, _positive((variance + added).sum(axis=1))
        freedom = variance**2 / np.maximum((estimated**2 / dof).sum(axis=1), 1e-100)  # Satterthwaite's rule.
        return total, as_normal(total / np.sqrt(variance), freedom)

    def slope(self, times: np.ndarray, apart: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the weighted slope over the groups' times, and its z score."""
        shares = self.shares()
        centred = times - shares @ times[:, None]
        spread = np.where((shares > 0).sum(axis=1) > 1, (shares * centred**2).sum(axis=1), np.nan)
        return self.combine(shares * centred / spread[:, None], apart)

    def departures(self, apart: float | np.ndarray = 0.0) -> np.ndarray:
        """Give each group's distance from the mean as a normal score, and zero where it is untested."""
        if self.between is None:
            return np.nan_to_num((self.values - self.combine(self.shares())[0][:, None]) / self.stderr)
        added, dof = self.between
        added = np.where(np.isnan(added) & (np.asarray(apart) < SEPARATE), 0, added) * apart
        cells = np.square(self.stderr)
        freedom = dof * np.square((cells + added) / np.maximum(apart * cells + added, 1e-30))
        return np.nan_to_num(as_normal(_Measure(self.values, np.sqrt(cells + added)).departures(), freedom))


class Differences:
    """The tests of one result. With a `replication`, donors are counted where the groups are separate samples."""

    def __init__(self, tests: Tests, n_possible: int, replication: Replication | None = None) -> None:
        self._tests, self._n_possible, self._replication = tests, n_possible, replication
        between = None
        if replication and tests.sample_stderr is not None:
            between = replication.between_donors(tests.stderr, tests.sample_stderr)
        self._partial, self._steady = _Measure(np.arctanh(tests.partial), tests.stderr, between), None
        if tests.covariance is not None and tests.covariance_stderr is not None:
            self._steady = self._like_partial(tests.covariance, tests.covariance_stderr)
        elif tests.corrected is not None and tests.corrected_stderr is not None:
            self._steady = _Measure(tests.corrected, tests.corrected_stderr)

    def lacks_replicates(self, left: int, right: Sequence[int]) -> bool:
        """Whether the sides are separate samples, and no group has several to show how samples vary."""
        replication = self._replication
        return bool(replication and replication.apart([left], right) >= SEPARATE and replication.lacks_replicates)

    def contrast(self, left: int, right: Sequence[int]) -> Contrast:
        """Compare one group with the precision-weighted mean of others."""
        both = [left, *right]
        measured, apart = (
            _among(self._partial, both),
            self._replication.apart([left], right) if self._replication else 0.0,
        )
        rest = range(1, len(both))
        z = measured.combine(measured.shares([0]) - measured.shares(rest), apart)[1]
        if self._steady:
            steady = _among(self._steady, both)
            z = _as_far_as(z, steady.combine(steady.shares([0]) - steady.shares(rest))[1])
        right_mean, right_z = measured.combine(measured.shares(rest))
        return Contrast(
            np.tanh(measured.values[:, 0].astype(np.float64)),
            np.tanh(right_mean),
            two_sided(z),
            self._screened_qvalues(two_sided(z), measured),
            two_sided(right_z),
        )

    def trend(self, times: np.ndarray) -> Trend:
        """Test the slope of each pair's covariance or, where that was not measured, of its partial correlation."""
        slope, z = self._partial.slope(times, self._apart_from_rest)
        plain, coupling = self._screened_qvalues(two_sided(z), self._partial), np.ones(len(z), bool)
        if self._steady and (tests := self._tests).coupling is not None and tests.coupling_stderr is not None:
            slope, z = self._steady.slope(times, self._apart_from_rest)
            beyond = self._like_partial(tests.coupling, tests.coupling_stderr)
            unexplained, its_z = beyond.slope(times, self._apart_from_rest)
            coupling = is_coupling(slope, unexplained, two_sided(its_z))
        elif self._steady:
            z = _as_far_as(z, self._steady.slope(times, 0.0)[1])
        return Trend(slope, two_sided(z), self._screened_qvalues(two_sided(z), self._partial), coupling, plain)

    def heterogeneity(self) -> tuple[np.ndarray, np.ndarray]:
        """Give p- and q-values of Cochran's test that all groups have the same partial correlation."""
        departures = self._partial.departures(self._apart_from_rest)
        statistic = np.square(departures).sum(axis=1)
        if self._steady:
            others = self._steady._replace(between=None).departures()
            statistic = np.minimum(statistic, np.square(others).sum(axis=1)) * ((others * departures).sum(axis=1) > 0)
        dof = np.isfinite(self._tests.partial).sum(axis=1) - 1
        pvalue = np.where(dof > 0, special.chdtrc(np.maximum(dof, 1), statistic), np.nan)
        return pvalue, self._screened_qvalues(pvalue, self._partial)

    def _like_partial(self, values: np.ndarray, stderr: np.ndarray) -> _Measure:
        """Take donors to widen the error of another measure as they do that of the partial correlation."""
        between = self._partial.between
        return _Measure(values, stderr, between and (between[0] * np.square(stderr / self._partial.stderr), between[1]))

    @property
    def _apart_from_rest(self) -> np.ndarray | float:
        """For each group, how far its samples are from those of the group that has the least in common with it."""
        return self._replication.apart_by_pair.max(axis=1) if self._replication else 0.0

    def _screened_qvalues(self, pvalue: np.ndarray, measured: _Measure) -> np.ndarray:
        """Correct for the way the pairs were found.

        Noise in one group can bring a pair into the network and then look like a difference. The pooled mean is
        independent of the differences, so pairs that it singles out share half of the error budget. All possible pairs
        share the other.
        """
        n_possible = self._n_possible
        passes = benjamini_hochberg(two_sided(measured.combine(measured.shares())[1]), n_possible) <= REFERENCE_FDR
        return weighted_qvalues(pvalue, 0.5 + 0.5 * n_possible * passes / max(passes.sum(), 1), n_possible)


def _among(measure: _Measure, groups: list[int]) -> _Measure:
    between = measure.between and (measure.between[0][:, groups], measure.between[1][groups])
    return _Measure(measure.values[:, groups], measure.stderr[:, groups], between)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _as_far_as(z: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.sign(z) * np.clip(np.sign(z) * other, 0, np.abs(z))
