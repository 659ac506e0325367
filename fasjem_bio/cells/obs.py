"""All that ``obs`` says of the cells, read once before the matrix is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from anndata import AnnData

from .._utils.annotations import check_anndata
from .._utils.arguments import as_list
from .._utils.messages import listing
from ..core.values.covariates import Covariates
from .covariates import read_covariates
from .grouping import Grouping
from .quality import Quality, exceptional
from .samples import Samples
from .selection import Selection
from .tissue import Tissue

TRIMMED = "cells with the highest scores"


@dataclass(frozen=True)
class Obs:
    """The groups hold the cells that are used. The covariates are the user's, and `samples` are only candidates."""

    grouping: Grouping
    covariates: Covariates
    samples: Samples
    quality: Quality
    #: The groups before any cell was left out for its quality.
    labelled: Grouping
    #: By reason, how many cells were left out, and the columns that said so.
    left_out: Mapping[str, tuple[int, list[str]]] = field(default_factory=dict)
    #: The samples and measures to allow for without a test, where an earlier fit has chosen them.
    settled: list[str] | None = None
    tissue: Tissue | None = None

    @classmethod
    def read(cls, adata: AnnData, selection: Selection, conditions: Sequence[str] = ()) -> Obs:
        """Leave out the doublets, and cells of no sample or no place. Groups and conditions keep every label."""
        check_anndata(adata)
        grouping = Grouping.read(adata, selection)
        cells = grouping.cells
        samples = Samples.read(adata, selection.named_samples, cells)
        quality = Quality.read(adata, as_list(selection.groupby), cells)
        found = cls(grouping, Covariates({}, {}), samples, quality, grouping)
        if selection.technical:
            found = found.without("doublets", quality.doublets(cells, found.labellings), selection.min_cells)
        if selection.sample:
            marks, asked = samples.unassigned(found.grouping.cells), [*as_list(selection.groupby), *conditions]
            marks = {name: each for name, each in marks.items() if name not in asked}
            found = found.without("cells of no sample", marks, selection.min_cells)
        if tissue := Tissue.read(adata, selection.spatial, samples, found.grouping.cells):
            found = replace(found, grouping=found.grouping.without(tissue.placeless, selection.min_cells, empty=False))
        covariates = read_covariates(adata, selection.covariates, found.grouping.cells)
        return replace(found, covariates=covariates, tissue=tissue)

    @classmethod
    def of_every_cell(cls, n_cells: int) -> Obs:
        """Take all cells as one group, whatever is said of them."""
        grouping = Grouping([""], np.zeros(n_cells, np.intp))
        return cls(grouping, Covariates({}, {}), Samples({}), Quality(), grouping)

    @property
    def labellings(self) -> list[np.ndarray]:
        """The codes of the groups and of each column of samples."""
        return [self.grouping.codes, *(each.codes for each in self.samples.columns.values())]

    def without(self, reason: str, marks: Mapping[str, np.ndarray], min_cells: int) -> Obs:
        """Leave out the cells that any of these columns marks."""
        if not marks:
            return self
        marked = np.any(list(marks.values()), axis=0)
        left_out = {**self.left_out, reason: (int(marked[self.grouping.cells].sum()), list(marks))}
        return replace(self, grouping=self.grouping.without(marked, min_cells, empty=False), left_out=left_out)

    def trimmed(self, names: list[str], min_cells: int) -> Obs:
        """Leave out the cells past the last cut of these measures, in the groups that can spare them."""
        grouping, marks = self.grouping, {}
        for name in names:
            measure = self.quality.measures[name]
            marks[name] = exceptional(measure.values > measure.cuts[-1], grouping.cells, self.labellings)
        for cells in grouping.members if marks else ():
            if len(cells) - np.any([each[cells] for each in marks.values()], axis=0).sum() < max(
                min_cells, len(cells) / 2
            ):
                marks = {name: each & (grouping.codes != grouping.codes[cells[0]]) for name, each in marks.items()}
        return self.without(TRIMMED, marks, min_cells)

    def describe(self) -> list[str]:
        """Say which cells were left out."""
        return [
            f"Left out {count:,} {reason}, by {listing(names)} in obs"
            for reason, (count, names) in self.left_out.items()
        ]
