"""The paper's backward map: the inverse of each soft-thresholded covariance matrix."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._utils.messages import warn
from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ..constants import PAPER_GRID, PAPER_MARGINS
from ..moments.group import Group, Moments
from ..moments.groups import Groups
from .joint import BackwardMap


def paper_backward_map(groups: Groups, v: float | None) -> BackwardMap:
    """Invert ``T_v(S)`` for each group."""
    runner = groups.machine.runner
    rescaling = np.ones((len(groups), groups.n_genes))
    if v is None and (v := _choose_v(groups)) is None:
        rescaling = np.array([np.where(each.moments.active, each.moments.deviation, 1) ** 2 for each in groups])
        groups = replace(groups, each=[group.without_units() for group in groups])
        if (v := _choose_v(groups)) is None:
            raise ValueError(
                "No v makes every thresholded covariance matrix positive definite; the usual cause is two identical "
                "genes. Remove one of them, or use method='joint'."
            )
        warn("The variances differ too much for any v to give positive definite matrices, so correlations were used.")
    elif not _all_definite(groups, v, 1e-10):
        raise ValueError(
            f"With v={v:g} a thresholded covariance matrix is not positive definite, so its inverse would give "
            "edges no better than chance. Leave v unset to have it chosen, or use method='joint'."
        )
    matrices, diagonals = zip(*runner.keep(_invert_group, groups.jobs(v), parts=2, label="Inverting"), strict=True)
    diagonal = np.array([runner.fetch(each) for each in diagonals])
    return BackwardMap(matrices=matrices, units=np.sqrt(diagonal), diagonal=diagonal / rescaling, v=float(v), chosen={})


def _choose_v(groups: Groups) -> float | None:
    """Find a small v on the paper's grid 0.001 … 1, moved by powers of ten for variances far from one."""
    variances = np.concatenate([group.moments.deviation[group.moments.active] ** 2 for group in groups])
    step = 10.0 ** (math.trunc(math.log10(np.median(variances))) if len(variances) else 0) / PAPER_GRID
    # v also comes off the diagonal, so it must stay under every variance, and success is not monotone in v.
    top = min(PAPER_GRID, int(variances.min(initial=np.inf).clip(max=PAPER_GRID * step) / step))
    from_either_end = np.geomspace(1, max(top, 1), 8)
    rungs = np.concatenate([from_either_end, np.linspace(1, top, 11), top - from_either_end])
    ladder = np.unique(rungs.round().clip(min=1))
    for margin in PAPER_MARGINS:
        failing = 0
        for passing in map(int, ladder):
            if not _all_definite(groups, passing * step, margin):
                failing = passing
                continue
            while passing - failing > 1:
                middle = (passing + failing) // 2
                if _all_definite(groups, middle * step, margin):
                    passing = middle
                else:
                    failing = middle
            if len(variances) and passing * step > np.median(variances) / 2:
                warn(
                    f"Only v={passing * step:.3g}, over half of a typical variance, gives positive definite matrices. "
                    "That erases all but the strongest covariances; method='joint' will do better."
                )
            return passing * step
    return None


def _all_definite(groups: Groups, v: float, margin: float) -> bool:
    smallest_first = sorted(groups.jobs(v, margin), key=lambda job: job[1].moments.dof)  # The likeliest to fail.
    return all(groups.machine.runner.map(_is_definite, smallest_first))


def _is_definite(correlation: Array, group: Group, v: float, margin: float, backend: Backend) -> bool:
    return backend.cholesky(_thresholded(correlation, group.moments, v, margin, backend)) is not None


def _invert_group(correlation: Array, group: Group, v: float, backend: Backend) -> tuple[Array, np.ndarray]:
    inverse = backend.inverse(_thresholded(correlation, group.moments, v, 0, backend))
    assert inverse is not None
    matrix = backend.pack(inverse, np.ones(len(inverse)))
    matrix *= -1
    return matrix, to_host(inverse.diagonal()).copy()


def _thresholded(correlation: Array, moments: Moments, v: float, margin: float, backend: Backend) -> Array:
    diagonal = np.where(moments.active, (1 - margin) * moments.deviation**2 - v, 1)
    square = backend.unpack(correlation, moments.deviation, diagonal)
    for rows in spans(len(square), max(1, backend.span // len(square))):
        square[rows] -= backend.xp.clip(square[rows], -v, v)
    # A silent gene has no variance to threshold, and is set apart with a unit diagonal.
    index = backend.xp.arange(len(square))
    square[index, index] = backend.to_device(diagonal)
    return square
