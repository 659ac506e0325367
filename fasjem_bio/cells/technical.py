"""Find the edges that may be technical, by the measures and the samples in ``obs``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.messages import listing
from ..core.caveats import Caveat
from ..core.checks import Check
from ..core.constants import FEWEST_SAMPLES, TECHNICAL_ROWS, TECHNICAL_SHARES
from ..core.moments.groups import Groups
from ..core.testing.influence import Labelling, influenced_rows
from ..core.values.covariates import n_levels
from ..core.values.stored import StoredCells
from .obs import Obs

#: Among more samples no edge rests on one, and a sum for each sample and pair would outgrow the memory bound.
_MOST_SAMPLES = 1000


@dataclass(frozen=True)
class Technical:
    """The columns of ``obs`` that an edge should not depend on."""

    measures: dict[str, Labelling]
    samples: Labelling | None
    #: Whether the user lets them be dealt with.
    automatic: bool

    @classmethod
    def of(cls, obs: Obs, *, automatic: bool, by_sample: bool) -> Technical:
        """Take the measures, the calls whose cells are still there, and the finest samples."""
        cells, quality = obs.grouping.cells, obs.quality
        measures = {name: Labelling(each.codes, len(each.cuts) + 1, False) for name, each in quality.measures.items()}
        calls = {name: each for name, each in quality.calls.items() if each[cells].any()}
        measures |= {name: Labelling(each.astype(np.intp), 2, False) for name, each in calls.items()}
        samples, found = None, obs.samples.replicates(cells) if by_sample else None
        if found and FEWEST_SAMPLES <= n_levels(found.samples[cells]) <= _MOST_SAMPLES:
            samples = Labelling(found.samples, int(found.samples.max()) + 1, True)
        return cls(measures, samples, automatic)

    def __bool__(self) -> bool:
        return bool(self.measures or self.samples)

    def judge(
        self, cells: StoredCells, groups: Groups, ends: np.ndarray, listed: np.ndarray, others: np.ndarray
    ) -> tuple[list[Check], np.ndarray, list[str]]:
        """Give the check, the caveats of (pairs, groups) rows, and the columns that account for some `listed` ones."""
        labellings = [*self.measures.values()], self.samples
        accounted, of_one_sample = influenced_rows(cells, groups, ends, listed | others, *labellings)
        counts, n_rows = (accounted & listed).sum(axis=(1, 2)), int(listed.sum())
        least, ample = (share * n_rows for share in TECHNICAL_SHARES)
        confounders = counts >= max(np.clip(ample, *TECHNICAL_ROWS), least)
        caveats = of_one_sample[:, None] * int(Caveat.ONE_SAMPLE)
        caveats = caveats | accounted[confounders].any(axis=0) * int(Caveat.TECHNICAL_MEASURE)
        names = [name for name, each in zip(self.measures, confounders, strict=True) if each]
        checks = [self._check(int(counts.max()), n_rows, names)] if self.measures else []
        return checks, caveats.astype(np.uint8), names

    def _check(self, count: int, n_rows: int, confounders: list[str]) -> Check:
        share = count / max(n_rows, 1)
        if not confounders:
            return Check("technical", "", True, share)
        remedy = (
            "Leaving out the worst tenth of the cells did not mend this, so filter them more strictly."
            if self.automatic
            else "Leave technical unset to mend this."
        )
        advice = (
            f"{count:,} of the {n_rows:,} edges ({share:.0%}) may be technical: they lose over half of their "
            f"correlation once {listing(confounders)} in obs is allowed for. The column caveat marks them. {remedy}"
        )
        return Check("technical", "", False, share, advice)
