"""Covariates of cells, and the design matrix that removes them within a group."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.annotations import column
from .._utils.arguments import as_list
from .._utils.messages import listing
from ..core.constants import LEFT_OF_CELLS
from ..core.moments.residuals import one_hot, without_gaps
from .vocabulary import Role, role_of

#: Whole numbers with this few values are taken as labels, such as donor 1, 2, 3. That also removes a linear trend.
_MOST_NUMBERED_LEVELS, _CELLS_PER_NUMBERED_LEVEL = 50, 4


@dataclass(frozen=True)
class Covariates:
    """Columns over all cells: factors as integer codes, the others as numbers."""

    factors: dict[str, np.ndarray]
    numeric: dict[str, np.ndarray]

    @classmethod
    def read(cls, adata: AnnData, names: Sequence[str] | str | None, cells: np.ndarray) -> Covariates:
        """Read columns of ``obs``, which must be complete for the cells in use."""
        covariates = cls({}, {})
        for name in as_list(names):
            values = covariate_column(adata, name, cells)
            if is_factor(values.iloc[cells]):
                covariates.factors[name] = pd.factorize(values)[0]
            else:
                covariates.numeric[name] = values.to_numpy(np.float64, na_value=np.nan)
        return covariates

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


def complete_column(adata: AnnData, name: str, cells: np.ndarray) -> pd.Series:
    """Read a column of ``obs`` that has a value for each of the cells."""
    values = column(adata.obs, name, "obs")
    used = values.iloc[cells]
    missing = (used.isna() | used.isin([np.inf, -np.inf])).to_numpy(bool)
    if missing.any():
        raise ValueError(
            f"obs[{name!r}] is missing or infinite for {missing.sum():,} cells, the first being "
            f"{used.index[missing][0]!r}. Fill it in, or remove those cells."
        )
    return values


def is_number(values: pd.Series) -> bool:
    """Whether a column holds numbers other than booleans."""
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def is_factor(values: pd.Series) -> bool:
    """Tell labels from measurements. In doubt numbers are labels, since a slope would leave the batches in."""
    if not is_number(values):
        return True
    levels = np.sort(pd.unique(values.to_numpy(np.float64)))
    if not 0 < 2 * len(levels) <= len(values):
        return False
    few = len(levels) <= min(_MOST_NUMBERED_LEVELS, len(values) / _CELLS_PER_NUMBERED_LEVEL)
    numbering = levels[0] in (0, 1) and (np.diff(levels) == 1).all()
    named = (role_of(str(values.name)) or Role.TRAIT) >= Role.BATCH
    return bool(numbering or (few and (levels % 1 == 0).all()) or named)


def covariate_column(adata: AnnData, name: str, cells: np.ndarray) -> pd.Series:
    """Read a complete column, and refuse one of measurements that a stray word has turned into text."""
    values = complete_column(adata, name, cells)
    if is_number(values) or not pd.api.types.is_hashable(values.iloc[0]):
        return values
    codes, levels = pd.factorize(values.iloc[cells])
    text = pd.Series(np.asarray(levels, object)).astype(str)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(np.float64)
    stray = np.isnan(numbers)
    if 0 < stray[codes].mean() < 0.5:
        measured = not is_factor(pd.Series(numbers[codes], name=name).dropna()) or (numbers[~stray] % 1).any()
        if measured or text[stray].str.fullmatch(r"#[A-Z/0]+[!?]?").any():
            raise ValueError(
                f"obs[{name!r}] holds numbers, but also {listing(text[stray], 3)}, first for "
                f"{values.index[cells[stray[codes].argmax()]]!r}. Correct it or remove those cells, and convert the "
                "column with pandas.to_numeric."
            )
    return values


def standardised(values: np.ndarray) -> np.ndarray:
    """Give a mean of zero and unit variance, or zeros for a constant."""
    varies = np.ptp(values) > 1e-12 * np.abs(values).max()
    return (values - values.mean()) / values.std() if varies else np.zeros(len(values))
