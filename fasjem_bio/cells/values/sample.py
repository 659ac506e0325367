"""Tell from a sample of cells what kind of values a matrix holds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...compute.entries import Entries, SparseEntries
from ...core.values.preprocessing import undo_log

#: Data look like single cells when they have this many genes and this share of their values are (scaled) zeros.
SINGLE_CELL_GENES, SINGLE_CELL_ZEROS = 100, 0.1
LARGEST_LOG = 30
_GENES_FOR_LEVEL = 50
#: Past this, single precision has few fractions left, so whole numbers are no sign of counts.
_LARGEST_TELLING = 2**16


class Multiples(NamedTuple):
    """By cell: the least positive value, the total, whether all are multiples of it, and whether that says much."""

    unit: np.ndarray
    total: np.ndarray
    whole: np.ndarray
    informative: np.ndarray

    @classmethod
    def of(cls, entries: Entries, base: float | None, normalised: bool) -> Multiples:
        """Measure after undoing a logarithm to this base. Unless `normalised`, the unit is one in every cell."""
        values, unit = undo_log(entries.values, base), np.ones(entries.matrix.shape[0])
        if normalised:
            unit = undo_log(entries.least_positive_by_cell().astype(np.float64), base)
        ratios = values / entries.per_cell(unit.astype(values.dtype))
        # The tolerance grows with the count, to allow for values that were rounded when saved.
        misfits = entries.sum_by_cell(entries.xp.abs(ratios - entries.xp.rint(ratios)) > 0.004 * ratios)
        informative = entries.sum_by_cell((ratios > 1.01) & (ratios < 20)) >= 2
        return cls(unit, entries.sum_by_cell(values), misfits == 0, informative)

    def are_counts(self, base: float | None) -> bool:
        """Whether the values are counts times a size factor, or under a logarithm alone."""
        if not (self.informative.mean() > 0.25 and self.whole[self.informative].mean() >= 0.9):
            return False
        units = self.unit[self.informative]
        # A few other units make a grid of fractions, as averages of zeros and ones do.
        return len(np.unique(units.astype(np.float32))) >= min(10, len(units)) or (
            base is not None and np.allclose(units, 1, 1e-2)
        )


def possible_forms(sample: sparse.csr_matrix, greatest: float) -> Iterator[tuple[float | None, bool]]:
    """Yield the ways in which the sample may come from counts: the base of the logarithm, and whether normalised."""
    bases = [math.e, 2.0, 10.0] if greatest < LARGEST_LOG else []
    scalings = (False, True) if greatest > 1 else (True,)  # Ones would pass for the common logarithms of nines.
    for base, normalised in [*product(bases, scalings), (None, True)]:
        if Multiples.of(SparseEntries(sample), base, normalised).are_counts(base):
            yield base, normalised


def mostly_whole(sample: sparse.csr_matrix) -> bool:
    """Whether these are counts of which some were split or corrected, as by salmon or SoupX."""
    positive = sample.data[sample.data > 0]
    telling = positive[positive < _LARGEST_TELLING]
    if len(telling) < max(len(positive) / 2, 1) or positive.max() <= 1:
        return False
    whole = telling == np.rint(telling)
    # Values that were clipped or floored are whole too, but all alike.
    return bool(whole.mean() > 0.3 and (len(np.unique(telling[whole])) > 2 or whole.mean() > 0.9))


def behaves_like_counts(sample: sparse.csr_matrix) -> bool:
    """Whether cells differ in their totals and genes have the noise of counting, though no value need be whole."""
    totals = np.asarray(sample.sum(axis=1), np.float64).ravel()
    sample, totals = sample[totals > 0], totals[totals > 0]
    if len(totals) < 8 or totals.std() < 0.02 * totals.mean():
        return False
    entries = SparseEntries(sample)
    detected, sums = entries.sum_by_gene(entries.values > 0), entries.sum_by_gene(entries.values)
    genes = np.flatnonzero(detected >= 3)
    if len(genes) < 20 or np.quantile(detected[genes], 0.1) > 0.97 * len(totals):
        return False
    # Pearson's dispersion is 1 for Poisson counts, and grows with the mean. Logarithms make it fall far below.
    squares = entries.sum_by_gene(np.square(entries.values, dtype=np.float64) / entries.per_cell(totals))
    genes = genes[np.argsort(sums[genes], kind="stable")]
    dispersion = (squares[genes] * totals.sum() / sums[genes] - sums[genes]) / (len(totals) - 1)
    faint, bright = np.median(dispersion[: len(genes) // 4]), np.median(dispersion[-max(5, len(genes) // 100) :])
    if not (0.4 < faint < 20 and bright > max(faint, 1)):
        return False
    # Normalising makes the smallest values of a deep cell smaller.
    smallest = [np.quantile(row[row > 0], 0.1) for row in np.split(sample.data, sample.indptr[1:-1])]
    breadth = np.log(entries.nonzero_by_cell())
    return bool(np.cov(breadth, np.log(smallest))[0, 1] >= -0.3 * breadth.var(ddof=1))


def follows_library_size(sample: sparse.csr_matrix) -> bool:
    """Whether a typical gene rises and falls with the sample's mean level, as in libraries that were not normalised."""
    logs = np.log(sample[:, np.flatnonzero(sample.min(axis=0).toarray().ravel() > 0)].toarray())
    logs = logs[:, np.ptp(logs, axis=0) > 0]
    if logs.shape[1] < _GENES_FOR_LEVEL:
        return False
    logs = (logs - logs.mean(axis=0)) / logs.std(axis=0)
    level = logs.mean(axis=1)
    return bool(np.median(level @ logs) > 0.4 * len(logs) * level.std())


def floor_share(sample: sparse.csr_matrix) -> float:
    """Give the share of values that tie at their gene's minimum, which is what zeros become by scaling."""
    floor = sample.min(axis=0).toarray().ravel()
    above = (sample.data > floor[sample.indices]).sum() + (sample.shape[0] - sample.getnnz(axis=0)) @ (floor < 0)
    return 1 - above / math.prod(sample.shape) - 1 / sample.shape[0]
