"""Find the pairs whose correlation differs between the cells of a study's arms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ...compute.machine import Handle
from ..constants import CARRYING_CELLS, CELLS_TO_SCREEN, DIFFERING_Z
from ..moments.group import Group
from ..pairs import pairs_at
from ..screen.pvalues import tame_tail
from ..values.residuals import GroupPlan, correlate_group
from ..values.stored import StoredCells


def differing_between_arms(
    stored: StoredCells, groups: Sequence[int], studies: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Find pairs that the pooled cells of these groups may hide: an edge of a small arm, or one whose sign turns.

    Each study is the sample of each cell, or -1, and the arm of each sample.
    """
    jobs: list[tuple] = []
    pooled = stored.groups.jobs()
    for k in groups:
        cells, job, arms = stored.members[k], pooled[k], []
        for samples, of_sample in ((samples[cells], of_sample) for samples, of_sample in studies):
            codes = np.where(samples >= 0, of_sample[samples], -1)
            # Each arm is set against all cells, so the largest one would only mirror the others.
            each = sorted((np.flatnonzero(codes == arm) for arm in np.unique(of_sample)), key=len)[:-1]
            arms += [_thinned(rows, samples[rows]) for rows in each if len(rows) >= 2 * CARRYING_CELLS]
        if arms:
            jobs.append((stored.job(k)[0], tuple(stored.plan(k, rows) for rows in arms), stored.machine.dtype, *job))
    runner, costs = stored.machine.runner, [sum(len(plan.strata) for plan in job[1]) for job in jobs]
    found = runner.keep(_differing_pairs, jobs, parts=1, costs=costs)
    return np.concatenate([np.empty(0, np.int64), *(runner.fetch(each) for (each,) in found)])


def _thinned(rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Take the same share of each sample's cells, and at least a few."""
    if len(rows) <= CELLS_TO_SCREEN:
        return rows
    by_sample = pd.Series(samples).groupby(samples)
    allowed = np.maximum(by_sample.transform("size") * CELLS_TO_SCREEN / len(rows), 2 * CARRYING_CELLS)
    return rows[(by_sample.cumcount() < allowed).to_numpy()]


def _differing_pairs(
    blocks: Sequence[Handle], arms: Sequence[GroupPlan], dtype: np.dtype, pooled: Array, theirs: Group, backend: Backend
) -> tuple[np.ndarray]:
    """Give the positions at which the cells of some arm correlate clearly otherwise than all cells."""
    xp, found = backend.xp, [np.empty((0, 2))]
    for plan in arms:
        gaps, ours = correlate_group(blocks, plan, backend, dtype)
        gaps -= pooled
        dof = max(ours.moments.dof, 1)
        stderr = np.sqrt(max(ours.inflation, theirs.inflation) * max(1 / dof - 1 / theirs.moments.dof, 0.1 / dof))
        for part in spans(len(gaps), 64 * backend.span):
            at = xp.flatnonzero(xp.abs(gaps[part]) > DIFFERING_Z * stderr) + part.start
            z, positions = to_host(gaps[at]) / stderr, to_host(at)
            first, second = pairs_at(positions, len(ours.testable))
            clear = np.ones(len(z), bool)
            for each in (ours, theirs):
                tails = each.moments.excess_kurtosis
                kurtosis = (tails[first] * tails[second]).clip(min=0) / max(each.moments.dof, 1)
                clear &= each.testable[first] & each.testable[second]
                clear &= np.abs(tame_tail(z, 0 * z, kurtosis)) > DIFFERING_Z
            found.append(np.column_stack([positions, np.abs(z)])[clear])
    positions, size = np.concatenate(found).T
    return (positions[np.argsort(-size, kind="stable")[: len(theirs.testable)]].astype(np.int64),)
