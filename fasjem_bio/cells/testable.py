"""Say which groups have the samples to test each effect, and why the others have not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.values.covariates import Covariates
from .grouping import Grouping
from .replicates import no_replicates_in
from .studies import Sampling, Studies


class Part(NamedTuple):
    """One group in one sampling: which members count, their replicates, and the studies that those can answer."""

    marks: np.ndarray
    samples: np.ndarray
    studies: list[int]


@dataclass(frozen=True)
class Testable:
    """What the samples of each group allow."""

    #: By group and then by sampling.
    parts: dict[str, list[Part]]
    #: By group and then by effect: why nothing can be tested, and why no link can. Both are empty where all is well.
    reasons: dict[str, np.ndarray]

    @classmethod
    def of(cls, studies: Studies, names: Sequence[str], members: list[np.ndarray]) -> Testable:
        """Raise if no group has the samples for any effect."""
        parts, reasons, min_cells = {}, {}, studies.selection.min_cells
        for name, cells in zip(names, members, strict=True):
            reasons[name] = np.full((2, len(studies.effects)), "", object)
            parts[name] = [_part(studies, sampling, cells, reasons[name]) for sampling in studies.samplings]
        if not any(part.studies for each in parts.values() for part in each):
            remedy = "Use coarser groups."
            if studies.sign_of_cells and max(studies.each[0].units.samples.sizes) < studies.least_cells:
                remedy = no_replicates_in(studies.sign_of_cells)
            raise ValueError(f"No group can be tested; in {names[0]!r}, {reasons[names[0]][0, 0]}. {remedy}")
        for name in studies.obs.grouping.left_out:
            reasons[name] = np.full((2, len(studies.effects)), f"under min_cells={min_cells} cells", object)
        return cls(parts, reasons)

    def has(self, group: str) -> bool:
        """Whether any effect can be tested in a group."""
        return any(part.studies for part in self.parts[group])

    def cells_of_network(self, studies: Studies, covariates: Covariates) -> Grouping:
        """Keep the untested cells too, as `infer` does. A few cells less would give other modules the same numbers."""
        grouping, min_cells = studies.obs.grouping.among(studies.cells), studies.selection.min_cells
        kept = [
            cells
            for name, cells in zip(grouping.names, grouping.members, strict=True)
            if self.has(name) or (len(cells) >= min_cells and covariates.leave_room(cells))
        ]
        return replace(grouping.among(np.concatenate(kept)), left_out={})


def _part(studies: Studies, sampling: Sampling, cells: np.ndarray, reasons: np.ndarray) -> Part:
    """Also fills in the `reasons` of the sampling's effects."""
    codes, least, min_cells, able = sampling.codes[cells], studies.least_cells, studies.selection.min_cells, []
    present = np.bincount(codes[codes >= 0], minlength=sampling.codes.max() + 1) >= least
    marks = (codes >= 0) & present[codes]
    for number, places in sampling.places.items():
        study, at = studies.each[number], np.flatnonzero(studies.effects["study"] == number)
        reasons[0, at] = study.shortfalls(present[places], least)
        if marks.sum() < min_cells:
            reasons[0, at] = [each or f"under min_cells={min_cells} cells" for each in reasons[0, at]]
        if not studies.sign_of_cells:
            reasons[1, at] = study.too_few_to_correlate(present[places])
        able += [number] * (not all(reasons[0, at]))
    return Part(marks, np.flatnonzero(present), able)
