"""Covariates of cells, and the design matrix that removes them within a group."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..constants import LEFT_OF_CELLS
from ..moments.residuals import one_hot, without_gaps


@dataclass(frozen=True)
class Covariates:
    """Columns over all cells: factors as integer codes, the others as numbers."""

    factors: dict[str, np.ndarray]
    numeric: dict[str, np.ndarray]

    def describe(self, cells: np.ndarray) -> list[str]:
        """Say how each column was read."""
        levels = [f"{name!r} as {len(pd.unique(codes[cells])):,} levels" for name, codes in self.factors.items()]
        return levels + [f"{name!r} as a slope" for name in self.numeric]

    def most_levels(self, cells: np.ndarray) -> int:
        """Give the most levels that any factor has among these cells, and at least one."""
        return max((int(np.count_nonzero(np.bincount(codes[cells]))) for codes in self.factors.values()), default=1)

    def leave_room(self, cells: np.ndarray) -> bool:
        """Whether these cells outnumber the means, the slopes and the two terms of depth."""
        return len(cells) > self.strata(cells).max() + 1 + len(self.numeric) + 2

    def have_room_for(self, codes: np.ndarray, cells: np.ndarray) -> bool:
        """Whether enough of these cells would be left to correlate, with a mean for each of these levels too."""
        n_terms = crossed(self.strata(cells), codes[cells]).max() + 1 + len(self.numeric) + 2
        return bool(len(cells) - n_terms >= max(LEFT_OF_CELLS * len(cells), 3))

    def strata(self, cells: np.ndarray) -> np.ndarray:
        """Give each of these cells the number of its combination of factor levels."""
        strata = np.zeros(len(cells), np.int64)
        for codes in self.factors.values():
            strata = crossed(strata, codes[cells])
        return strata

    def terms(self, cells: np.ndarray, skip: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """Give the numbers as dense columns, and apart from them the levels of the factors that are not skipped."""
        numbers = [standardised(values[cells]) for values in self.numeric.values()]
        levels = [one_hot(codes[cells])[:, 1:].toarray() for name, codes in self.factors.items() if name not in skip]
        none = np.empty((len(cells), 0))
        return np.column_stack([none, *numbers]), np.column_stack([none, *levels])

    def along(self, times: np.ndarray | None, windows: np.ndarray) -> Covariates:
        """Add a curve in time, if there is one, so that genes which only rise together in a window are not linked."""
        if times is None:
            return self
        centred = times - pd.Series(times).groupby(windows).transform("mean").to_numpy()
        # Keys that no column of obs can have.
        return replace(self, numeric={**self.numeric, "": centred, "/": centred**2})

    def beside(self, spilt: np.ndarray | None) -> Covariates:
        """Add a slope on the share of each cell that its neighbours spilt into it, if there is one."""
        return self if spilt is None else replace(self, numeric={**self.numeric, "//": spilt})

    def spilt_column(self, depth: np.ndarray | None) -> int | None:
        """Give the place of that slope in :meth:`design`, counted from its end."""
        names = list(self.numeric)
        return names.index("//") - len(names) - 2 * (depth is not None) if "//" in names else None

    def design(self, cells: np.ndarray, depth: np.ndarray | None, *, by_strata: bool) -> sparse.csr_matrix:
        """Build the intercept, the covariates, and log depth with its square. `by_strata` fits a mean to each."""
        numbers = [standardised(values[cells]) for values in self.numeric.values()]
        if depth is not None:
            log_depth = standardised(np.log(depth))
            numbers += [log_depth, log_depth**2]
        factors = [codes[cells] for codes in self.factors.values()]
        if by_strata and factors:
            factors = [self.strata(cells)]
        # Every term has one entry in each row: a factor in the column of the cell's level, a number in its own.
        levels = list(map(without_gaps, factors))
        starts = np.cumsum([0, 1, *(each.max() + 1 for each in levels), *[1] * len(numbers)])
        columns, values = np.tile(starts[:-1], (len(cells), 1)), np.ones((len(cells), len(starts) - 1))
        for at, each in enumerate(levels, start=1):
            columns[:, at] += each
        for at, each in enumerate(numbers, start=1 + len(levels)):
            values[:, at] = each
        pointers = np.arange(len(cells) + 1) * values.shape[1]
        return sparse.csr_matrix((values.ravel(), columns.ravel(), pointers), (len(cells), starts[-1]))


def crossed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give numbers to the combinations of two codes that occur, in their order and without gaps."""
    both = left.astype(np.int64) * (int(right.max()) + 1) + right
    return without_gaps(both) if both.max() < 8 * len(both) else np.unique(both, return_inverse=True)[1]


def standardised(values: np.ndarray) -> np.ndarray:
    """Give a mean of zero and unit variance, or zeros for a constant."""
    varies = np.ptp(values) > 1e-12 * np.abs(values).max()
    return (values - values.mean()) / values.std() if varies else np.zeros(len(values))


def n_levels(codes: np.ndarray) -> int:
    """Count the levels that occur."""
    return int(np.count_nonzero(np.bincount(codes)))
