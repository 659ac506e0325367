"""Fill the missing values of bulk and protein tables, so that they add nothing to any correlation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...compute.backends import Array, namespace, sum_by_level, to_host
from ...compute.entries import dense, entries_of
from ...core.constants import MOST_MISSING
from ...core.moments.residuals import one_hot
from ...matrix.chunks import Chunks
from .sample import LARGEST_LOG

#: Zeros are no measurements if the faintest real values lie so many of a gene's standard deviations above them.
_GAP = 3
#: Normalised counts have such a gap too, below the logarithm of one count. So it must be wider, unless zeros are few.
_FEW_ZEROS, _FAINTEST = 0.05, (2, 10)


class MissingValuesError(ValueError):
    """A matrix has values to fill, which are NaN and perhaps also zero."""

    def __init__(self, *, zeros: bool) -> None:
        super().__init__("The matrix has missing values.")
        self.zeros = zeros


def zeros_are_missing(sample: sparse.csr_matrix) -> bool:
    """Whether these are logged intensities with some zeros, which lie far below all else."""
    values = sample.toarray()
    seen = values > 0
    counts, positive = seen.sum(axis=0), values[seen]
    if np.median(counts) < max(len(values) / 2, 2) or (values < 0).any() or positive.max() > 2 * LARGEST_LOG:
        return False
    deviation = np.nanstd(np.where(seen, values, np.nan)[:, counts > 1], axis=0)
    faintest, few_zeros = np.quantile(positive, 0.001), (values == 0).mean() < _FEW_ZEROS
    return bool(faintest > max(_GAP * np.median(deviation), _FAINTEST[0] if few_zeros else _FAINTEST[1]))


def can_be_filled(sample: sparse.csr_matrix) -> bool:
    """Whether these are neither counts nor single cells, in which a NaN is a fault and no measurement that failed."""
    known = sample.data[np.isfinite(sample.data) & (sample.data != 0)]
    like_counts = (known % 1 == 0).all() and np.median(known if len(known) else 0) < 1000
    return not like_counts and 2 * np.count_nonzero(sample.data) > np.prod(sample.shape)


@dataclass(frozen=True)
class Filling:
    """What stands in for a missing value: the gene's mean among the samples of the same group and batch."""

    strata: np.ndarray
    #: Strata by genes: the means, and where so much is missing that all values give way to one.
    means: np.ndarray
    blank: np.ndarray
    zeros: bool
    n_missing: int

    @classmethod
    def measure(cls, chunks: Chunks, groups: np.ndarray, batches: np.ndarray, *, zeros: bool) -> Filling:
        """Read the cells that have a group. `batches` numbers those cells."""
        cells, strata = np.flatnonzero(groups >= 0), np.zeros(len(groups), np.intp)
        (owner, _), strata[cells] = np.unique([groups[cells], batches], axis=1, return_inverse=True)
        jobs = [(chunk, rows, strata[at], len(owner), zeros) for chunk, rows, at in chunks.holding(cells)]
        sums, counts = np.sum(list(chunks.runner.map(_known, jobs, label="Filling missing values")), axis=0)
        of_group, in_group = (one_hot(owner).T @ each for each in (sums, counts))
        blank = (in_group < (1 - MOST_MISSING) * np.bincount(groups[cells])[:, None])[owner]
        usual = (of_group / np.maximum(in_group, 1))[owner]
        overall = (sums.sum(axis=0) + sums.sum() / max(counts.sum(), 1)) / (counts.sum(axis=0) + 1)
        usual = np.where(in_group[owner] > 0, usual, overall)
        means = np.sinh(np.where(blank | (counts == 0), usual, sums / np.maximum(counts, 1)))
        n_missing = ((np.bincount(strata[cells])[:, None] - counts) * ~blank).sum()
        return cls(strata, means, blank, zeros, int(n_missing))

    def __call__(self, run: slice) -> Any:
        """Give the function that fills the chunk with these cells."""
        present, strata = np.unique(self.strata[run], return_inverse=True)
        return partial(_fill, strata, self.means[present], self.blank[present], self.zeros)


def _read(chunk: Any, rows: np.ndarray | None, zeros: bool) -> tuple[Array, Array]:
    values = dense(entries_of(chunk, rows).matrix)
    missing = namespace(values).isnan(values)
    return values, missing | (values == 0) if zeros else missing


def _known(chunk: Any, rows: np.ndarray, strata: np.ndarray, n_strata: int, zeros: bool) -> np.ndarray:
    """Sum on a scale that is a logarithm for intensities, and that negative values have too."""
    values, missing = _read(chunk, rows, zeros)
    xp = namespace(values)
    terms = xp.arcsinh(xp.where(missing, 0, values).astype(np.float64)), (~missing).astype(np.float64)
    return np.array([to_host(sum_by_level(each, strata, n_strata, np.float64)) for each in terms])


def _fill(strata: np.ndarray, means: np.ndarray, blank: np.ndarray, zeros: bool, chunk: Any) -> Array:
    values, missing = _read(chunk, None, zeros)
    xp = namespace(values)
    return xp.where(missing | xp.asarray(blank[strata]), xp.asarray(means.astype(values.dtype)[strata]), values)
