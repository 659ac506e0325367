"""The columns of ``obs`` that tell samples apart: donors, libraries, batches and conditions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column
from ..core.constants import CARRYING_CELLS
from ..core.moments.residuals import without_gaps
from ..core.values.covariates import crossed, n_levels
from .covariates import is_factor, is_number
from .vocabulary import Role, codes_of, labelled_columns, no_replicates, role_of, unassigned


class Labels(NamedTuple):
    """One column. `codes` numbers all cells, and those without a label share the last number."""

    codes: np.ndarray
    levels: pd.Index
    role: Role | None

    @classmethod
    def read(cls, adata: AnnData, name: str, role: Role | None) -> Labels:
        """Read a column as labels, whatever its type."""
        codes, levels = codes_of(adata, name)
        return cls(np.where(codes < 0, len(levels), codes), levels.append(pd.Index([""], dtype=object)), role)

    @property
    def known(self) -> np.ndarray:
        """Marks the cells whose label names a replicate."""
        return ~no_replicates(self.levels)[self.codes]


class Replicates(NamedTuple):
    """Numbers over all cells: of the donors, which are independent, and of the samples that they gave."""

    column: str
    donors: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class Samples:
    """The columns that were named or look like samples, and have several levels among the cells in use."""

    columns: dict[str, Labels]

    @classmethod
    def read(cls, adata: AnnData, named: list[str], cells: np.ndarray) -> Samples:
        """Take the named columns for samples, and others by their names or those of their levels."""
        found = {name: Labels.read(adata, name, max(role_of(name) or Role.SAMPLE, Role.SAMPLE)) for name in named}
        for name, levels in labelled_columns(adata):
            if name not in found and (role := role_of(name, levels)) is not None:
                values = column(adata.obs, name, "obs")
                if not is_number(values) or is_factor(pd.Series(values.array[cells], name=name).dropna()):
                    found[name] = Labels.read(adata, name, role)
        found = {name: each for name, each in found.items() if np.ptp(each.codes[cells])}
        # A trait of the samples adds nothing to them, and one that varies within them may come from the expression.
        traits_count = all(each.role != Role.SAMPLE for each in found.values())
        return cls({name: each for name, each in found.items() if traits_count or each.role != Role.TRAIT})

    def with_roles(self, *roles: Role) -> dict[str, Labels]:
        """Select columns."""
        return {name: each for name, each in self.columns.items() if each.role in roles}

    def unassigned(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Mark by column the cells that demultiplexing gave to no sample, unless those are most of the cells."""
        columns = self.with_roles(Role.SAMPLE, Role.DONOR).items()
        marks = {name: unassigned(each.levels)[each.codes] for name, each in columns}
        return {name: each for name, each in marks.items() if 0 < each[cells].mean() < 0.5}

    def replicates(self, cells: np.ndarray) -> Replicates | None:
        """Count donors if there are any, else samples, libraries or batches. Levels of a few rows are none."""
        columns = {
            name: each
            for name, each in self.with_roles(Role.BATCH, Role.LIBRARY, Role.SAMPLE, Role.DONOR).items()
            if CARRYING_CELLS * n_levels(each.codes[cells]) <= len(cells)
        }
        if not columns:
            return None
        name = max(columns, key=lambda name: (columns[name].role, n_levels(columns[name].codes[cells])))
        parts = [each.codes for each in (columns | self.with_roles(Role.CONDITION)).values()]
        samples, top = reduce(crossed, parts), columns[name]
        # Where the donor is not known, each sample stands for one.
        return Replicates(name, crossed(top.codes, np.where(top.known, 0, samples)), samples)


def conditions_in(adata: AnnData, name: str, batches: np.ndarray, groups: np.ndarray) -> list[str]:
    """Name the columns of bulk rows that vary within groups but not within these batches, and are no batch."""
    cells, found = np.flatnonzero(groups >= 0), []
    strata = crossed(groups[cells], batches[cells])
    for other, levels in labelled_columns(adata):
        if other != name and role_of(other, levels) not in (Role.BATCH, Role.LIBRARY):
            codes = codes_of(adata, other)[0][cells] + 1
            if nested(strata, codes) and not nested(groups[cells], codes):
                found.append(other)
    return found


def nested(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether all cells of each fine level have the same coarse one."""
    fine = without_gaps(fine)
    of_level = np.empty(fine.max() + 1, coarse.dtype)
    of_level[fine] = coarse
    return bool((of_level[fine] == coarse).all())
