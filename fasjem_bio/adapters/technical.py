"""Find the edges that may be technical: by the measures and the samples in ``obs``, and by what their genes are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.messages import listing
from ..compute.backends import Backend
from ..compute.machine import Handle
from ..core.checks import Check
from ..core.constants import FEWEST_SAMPLES, MARKER_RATIO, TECHNICAL_ROWS, TECHNICAL_SHARES
from ..core.moments.groups import Groups
from ..core.testing.leaning import Labelling, leans, losses
from ..networks.caveats import Caveat
from .cells import StoredCells
from .obs import Obs
from .samples import n_levels
from .values.residuals import GroupCells, GroupPlan, narrowed

#: Among more samples no edge rests on one, and a sum for each sample and pair would outgrow the memory bound.
_MOST_SAMPLES = 1000


class Judgement(NamedTuple):
    """The check, the (pairs, groups) caveats, and the columns that account for edges."""

    checks: list[Check]
    caveats: np.ndarray
    guilty: list[str]


@dataclass(frozen=True)
class Technical:
    """The columns of ``obs`` that an edge should not lean on."""

    measures: dict[str, Labelling]
    samples: Labelling | None
    #: Whether the user lets them be dealt with.
    automatic: bool

    @classmethod
    def of(cls, obs: Obs, *, automatic: bool) -> Technical:
        """Take the measures, the calls whose cells are still there, and the finest samples."""
        cells, quality = obs.grouping.cells, obs.quality
        measures = {name: Labelling(each.codes, len(each.cuts) + 1, False) for name, each in quality.measures.items()}
        calls = {name: each for name, each in quality.calls.items() if each[cells].any()}
        measures |= {name: Labelling(each.astype(np.intp), 2, False) for name, each in calls.items()}
        samples = None
        if (found := obs.samples.replicates(cells)) and FEWEST_SAMPLES <= n_levels(
            found.samples[cells]
        ) <= _MOST_SAMPLES:
            samples = Labelling(found.samples, int(found.samples.max()) + 1, True)
        return cls(measures, samples, automatic)

    def __bool__(self) -> bool:
        return bool(self.measures or self.samples)

    def judge(self, cells: StoredCells, groups: Groups, ends: np.ndarray, listed: np.ndarray) -> Judgement:
        """Read the cells once more for the (pairs, groups) rows that are listed."""
        labellings = [*self.measures.values(), *([self.samples] if self.samples else [])]
        jobs, present = [], np.flatnonzero(listed.any(axis=0)).tolist()
        for k in present:
            step = cells.sampling_step(k)
            own = [each._replace(codes=each.codes[cells.members[k][::step]]) for each in labellings]
            jobs.append((*cells.job(k, step, groups.each[k].factors), ends[:, listed[:, k]], own))
        accounted = np.zeros((len(self.measures), *listed.shape), bool)
        of_samples = np.zeros((3, self.samples.n_levels if self.samples else 0, len(listed)), np.float32)
        for k, terms in zip(present, cells.machine.runner.map(_losses, jobs, label="Checking edges"), strict=True):
            for marks, each in zip(accounted, terms, strict=False):
                marks[listed[:, k], k] = leans(each)
            if self.samples:
                of_samples[:, :, listed[:, k]] += terms[-1]
        counts, n_rows = accounted.sum(axis=(1, 2)), int(listed.sum())
        least, ample = (share * n_rows for share in TECHNICAL_SHARES)
        guilty = counts >= max(np.clip(ample, *TECHNICAL_ROWS), least)
        caveats = leans(of_samples)[:, None] * int(Caveat.ONE_SAMPLE)
        caveats = caveats | accounted[guilty].any(axis=0) * int(Caveat.TECHNICAL_MEASURE)
        names = [name for name, each in zip(self.measures, guilty, strict=True) if each]
        checks = [self._check(int(counts.max()), n_rows, names)] if self.measures else []
        return Judgement(checks, caveats.astype(np.uint8), names)

    def _check(self, count: int, n_rows: int, guilty: list[str]) -> Check:
        share = count / max(n_rows, 1)
        if not guilty:
            return Check("technical", "", True, share)
        remedy = (
            "Leaving out the worst tenth of the cells did not mend this, so filter them more strictly."
            if self.automatic
            else "Leave technical unset to mend this."
        )
        advice = (
            f"{count:,} of the {n_rows:,} edges ({share:.0%}) may be technical: they lose over half of their "
            f"correlation once {listing(guilty)} in obs is allowed for. The column caveat marks them. {remedy}"
        )
        return Check("technical", "", False, share, advice)


def marking_another_group(means: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mark the (pairs, groups) rows whose genes are both far higher in one other group, by their mean expression."""
    left, right, marked = means.T[first], means.T[second], np.zeros((len(first), len(means)), bool)
    for k in range(len(means)):
        marked |= (left[:, k, None] > MARKER_RATIO * left) & (right[:, k, None] > MARKER_RATIO * right)
    return marked


def _losses(
    pieces: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    ends: np.ndarray,
    labellings: Sequence[Labelling],
) -> list[np.ndarray]:
    if not plan.factors:  # Their scores would need all genes.
        genes, places = np.unique(ends, return_inverse=True)
        (pieces, plan), ends = narrowed(pieces, plan, genes), places.reshape(ends.shape)
    return losses(GroupCells(pieces, plan, backend, dtype).residuals(), ends, labellings)
