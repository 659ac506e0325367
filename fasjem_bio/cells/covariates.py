"""Read columns of ``obs`` as covariates, and tell labels from measurements."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column
from .._utils.arguments import as_list
from .._utils.messages import listing
from ..core.values.covariates import Covariates
from .vocabulary import Role, role_of

#: Whole numbers with this few values are taken as labels, such as donor 1, 2, 3. That also removes a linear trend.
_MOST_NUMBERED_LEVELS, _CELLS_PER_NUMBERED_LEVEL = 50, 4


def read_covariates(adata: AnnData, names: Sequence[str] | str | None, cells: np.ndarray) -> Covariates:
    """Read columns of ``obs``, which must be complete for the cells in use."""
    covariates = Covariates({}, {})
    for name in as_list(names):
        values = covariate_column(adata, name, cells)
        if is_factor(values.iloc[cells]):
            covariates.factors[name] = pd.factorize(values)[0]
        else:
            covariates.numeric[name] = values.to_numpy(np.float64, na_value=np.nan)
    return covariates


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
