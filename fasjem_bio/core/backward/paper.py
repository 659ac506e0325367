"""The backward map as published: the inverse of each soft-thresholded covariance matrix."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..backends import Array, Backend, to_host
from ..condensed import spans
from ..groups import Groups
from ..machine import Machine
from ..messages import warn
from ..moments import GroupSummary
from .joint import BackwardMap

_GRID_SIZE = 1000
#: The share of each variance that a matrix must be able to lose and stay positive definite. Nearly collinear genes
#: cannot meet the first margin at any v.
_MARGINS = (0.1, 0.01, 1e-4)


def paper_backward_map(groups: Groups, v: float | None, machine: Machine) -> BackwardMap:
    """Invert ``T_v(S)`` for each group."""
    runner = machine.runner
    rescaling = np.ones((len(groups.summaries), groups.n_genes))
    if v is None and (v := _choose_v(groups, machine)) is None:
        rescaling = np.array([np.where(each.active, each.deviation, 1) ** 2 for each in groups.summaries])
        groups = replace(groups, summaries=[each.standardised() for each in groups.summaries])
        if (v := _choose_v(groups, machine)) is None:
            raise ValueError(
                "No v makes every thresholded covariance matrix positive definite; the usual cause is two identical "
                "genes. Remove one of them, or use method='joint'."
            )
        warn("The variances differ too much for any v to give positive definite matrices, so correlations were used.")
    elif not _all_definite(groups, v, 1e-10, machine):
        raise ValueError(
            f"With v={v:g} a thresholded covariance matrix is not positive definite, so its inverse would give "
            "edges no better than chance. Leave v unset to have it chosen, or use method='joint'."
        )
    jobs = [(*group, v, machine.backend) for group in zip(groups.correlations, groups.summaries, strict=True)]
    matrices, diagonals = zip(*runner.keep(_invert_group, jobs, parts=2, label="Inverting"), strict=True)
    diagonal = np.array([runner.fetch(each) for each in diagonals])
    return BackwardMap(matrices=matrices, units=np.sqrt(diagonal), diagonal=diagonal / rescaling, v=float(v), chosen={})


def _choose_v(groups: Groups, machine: Machine) -> float | None:
    """Find a small v on the paper's grid 0.001 … 1, moved by powers of ten for variances far from one."""
    variances = np.concatenate([summary.deviation[summary.active] ** 2 for summary in groups.summaries])
    step = 10.0 ** (math.trunc(math.log10(np.median(variances))) if len(variances) else 0) / _GRID_SIZE
    # v also comes off the diagonal, so it must stay under every variance, and success is not monotone in v.
    top = min(_GRID_SIZE, int(variances.min(initial=np.inf).clip(max=_GRID_SIZE * step) / step))
    from_either_end = np.geomspace(1, max(top, 1), 8)
    rungs = np.concatenate([from_either_end, np.linspace(1, top, 11), top - from_either_end])
    ladder = np.unique(rungs.round().clip(min=1))
    for margin in _MARGINS:
        failing = 0
        for passing in map(int, ladder):
            if not _all_definite(groups, passing * step, margin, machine):
                failing = passing
                continue
            while passing - failing > 1:
                middle = (passing + failing) // 2
                if _all_definite(groups, middle * step, margin, machine):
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


def _all_definite(groups: Groups, v: float, margin: float, machine: Machine) -> bool:
    smallest_first = np.argsort(groups.dof, kind="stable")  # The likeliest to fail.
    jobs = [(groups.correlations[k], groups.summaries[k], v, margin, machine.backend) for k in smallest_first]
    return all(machine.runner.map(_is_definite, jobs))


def _is_definite(correlation: Array, summary: GroupSummary, v: float, margin: float, backend: Backend) -> bool:
    return backend.cholesky(_thresholded(correlation, summary, v, margin, backend)) is not None


def _invert_group(correlation: Array, summary: GroupSummary, v: float, backend: Backend) -> tuple[Array, np.ndarray]:
    inverse = backend.inverse(backend.cholesky(_thresholded(correlation, summary, v, 0, backend)))
    matrix = backend.pack(inverse, np.ones(len(inverse)))
    matrix *= -1
    return matrix, to_host(inverse.diagonal()).copy()


def _thresholded(correlation: Array, summary: GroupSummary, v: float, margin: float, backend: Backend) -> Array:
    diagonal = np.where(summary.active, (1 - margin) * summary.deviation**2 - v, 1)
    square = backend.unpack(correlation, summary.deviation, diagonal)
    for rows in spans(len(square), max(1, backend.span // len(square))):
        square[rows] -= backend.xp.clip(square[rows], -v, v)
    # A silent gene has no variance to threshold, and is set apart with a unit diagonal.
    index = backend.xp.arange(len(square))
    square[index, index] = backend.to_device(diagonal)
    return square
