"""The columns of ``obs`` that say which cells are doublets, and how contaminated or damaged the others are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._utils.annotations import column
from ..core.constants import DETECTING_CELLS, MEASURE_CUTS
from ..core.testing.modes import valley
from .covariates import is_number
from .vocabulary import DOUBLET_COLUMN, DOUBLET_LABEL, QUALITY_COLUMN, codes_of, labelled_columns, matching

#: In these, the lower values are the worse ones, or the values are no measure at all.
_NO_MEASURE = re.compile(r"(?i)cluster|origin|[pq][\W_]?val")
_SOUND = re.compile(r"(?i)singlet|(?<![a-z])(?:no|non|not|pass|passed|keep)(?![a-z])")
_YES, _NO = r"(?i)true|yes|1(?:\.0)?", r"(?i)false|no|0(?:\.0)?"


class Measure(NamedTuple):
    """A number for each cell, higher for a worse one. A missing one has been given the median."""

    values: np.ndarray
    #: The quantiles of ``MEASURE_CUTS`` among the cells in use.
    cuts: np.ndarray
    #: A doublet is a mixture of two cells, which no slope on its score takes apart.
    of_doublets: bool

    @property
    def codes(self) -> np.ndarray:
        """Each cell's level between the cuts. The last holds the cells that a strict filter would drop."""
        return np.searchsorted(self.cuts, self.values)


@dataclass(frozen=True)
class Quality:
    """By column: the cells that it calls doublets, or its measure."""

    calls: dict[str, np.ndarray] = field(default_factory=dict)
    measures: dict[str, Measure] = field(default_factory=dict)

    @classmethod
    def read(cls, adata: AnnData, groupby: list[str], cells: np.ndarray) -> Quality:
        """Choose the columns by their names, and any column that has a label such as "doublet"."""
        found = cls()
        for name, levels in labelled_columns(adata):
            of_doublets, of_quality = bool(DOUBLET_COLUMN.search(name)), bool(QUALITY_COLUMN.search(name))
            has_label = levels is not None and matching(levels, DOUBLET_LABEL).any()
            if name in groupby or not (has_label or ((of_doublets or of_quality) and not _NO_MEASURE.search(name))):
                continue
            values, sound = column(adata.obs, name, "obs"), bool(_SOUND.search(name))
            if is_number(values) and not values.dropna().isin([0, 1]).all():
                numbers = values.to_numpy(np.float64, na_value=np.nan)
                if not sound and len(known := numbers[cells][np.isfinite(numbers[cells])]) and np.ptp(known):
                    numbers = np.where(np.isfinite(numbers), numbers, np.median(known))
                    found.measures[name] = Measure(numbers, np.quantile(known, MEASURE_CUTS), of_doublets)
                continue
            codes, labels = codes_of(adata, name)
            bad = matching(labels, DOUBLET_LABEL) | (of_doublets & matching(labels, _NO if sound else _YES))
            if 0 < (called := np.append(bad, False)[codes])[cells].mean() < 0.5:
                found.calls[name] = called
        return found

    def doublets(self, cells: np.ndarray, labellings: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Mark by column the cells that are called doublets, or lie in the upper mode of a score."""
        scores = {name: each.values for name, each in self.measures.items() if each.of_doublets}
        high = {name: exceptional(each > valley(each[cells]), cells, labellings) for name, each in scores.items()}
        return self.calls | {name: each for name, each in high.items() if each[cells].any()}


def exceptional(marked: np.ndarray, cells: np.ndarray, labellings: Sequence[np.ndarray]) -> np.ndarray:
    """Keep the marks that are a minority in their group and sample. Scores have another scale in some of those."""
    kept = marked.copy()
    for codes in (each[cells] for each in labellings):
        sizes = np.bincount(codes)
        usual = (2 * np.bincount(codes, marked[cells]) > sizes) & (sizes >= DETECTING_CELLS)
        kept[cells[usual[codes]]] = False
    return kept
