"""The default backward map: threshold the groups jointly, and invert each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import Array, Backend, to_host
from ..groups import Groups
from ..machine import Handle, Machine
from ..moments import GroupSummary
from .lanczos import smallest_eigenvalue
from .threshold import joint_threshold, solo_threshold

#: The smallest eigenvalue allowed is genes per cell, held within these bounds.
_EIGENVALUE_FLOOR = (0.1, 3.0)
_SKEW_DAMPING = 4.0
#: Up to this share of active genes, inverting them alone saves more than copying them costs.
_FEW_ACTIVE = 0.9


@dataclass(frozen=True)
class BackwardMap:
    """One condensed matrix a group, signed like partial correlations."""

    matrices: Sequence[Handle]
    #: Dividing entry (i, j) of group k by ``units[k, i] * units[k, j]`` gives a partial correlation.
    units: np.ndarray
    #: The diagonal of each precision matrix, in the units of the data.
    diagonal: np.ndarray
    #: The threshold in force.
    v: float
    #: What else was chosen on the way, for the record.
    chosen: dict[str, object]


def joint_backward_map(groups: Groups, v: float | None, machine: Machine) -> BackwardMap:
    """Threshold jointly, condition, invert, and express each group in its own standard errors."""
    runner, backend = machine.runner, machine.backend
    strength = 1.0 if v is None else float(v)
    own, shared, similarity = joint_threshold(
        runner.fetch_each(groups.correlations), groups.summaries, strength, backend
    )
    own, shared = runner.share(own), runner.share(shared)
    n_active = np.any([summary.active for summary in groups.summaries], axis=0).sum()
    floor = float(np.clip(n_active / groups.dof.mean(), *_EIGENVALUE_FLOOR))
    jobs = [
        (correlation, own, shared, summary, len(groups.summaries), strength, floor, backend)
        for correlation, summary in zip(groups.correlations, groups.summaries, strict=True)
    ]
    matrices, diagonals, ridges = zip(*runner.keep(_invert_group, jobs, parts=3, label="Inverting"), strict=True)
    return BackwardMap(
        matrices=matrices,
        units=np.array([summary.dof**0.25 * _reliability(summary) for summary in groups.summaries]),
        diagonal=np.array([runner.fetch(each) for each in diagonals]),
        v=strength,
        chosen={"similarity": similarity, "ridge": [runner.fetch(each) for each in ridges]},
    )


def _reliability(summary: GroupSummary) -> np.ndarray:
    """Damp skewed genes, whose chance correlations have a long tail. For Gaussian data or many cells this is one."""
    return 1 / np.sqrt(1 + _SKEW_DAMPING * summary.skewness**2 / math.sqrt(summary.dof))


def _invert_group(
    correlation: Array,
    own: Array,
    shared: Array,
    summary: GroupSummary,
    n_groups: int,
    strength: float,
    floor: float,
    backend: Backend,
) -> tuple[Array, np.ndarray, float]:
    def thresholded() -> Array:
        alone = solo_threshold(summary.dof, n_groups, strength)
        return backend.thresholded(correlation, own, shared, alone, summary.active * _reliability(summary))

    square = thresholded()
    # The error falls with the square of the steps, and matters only in proportion to the floor.
    ridge = max(0.0, floor - smallest_eigenvalue(square, backend, n_steps=round(16 / math.sqrt(floor))))
    backend.xp.fill_diagonal(square, 1 + ridge)
    while (inverse := _inverse(square, summary.active, backend)) is None:  # The eigenvalue was overestimated.
        ridge = 2 * ridge + floor
        square = thresholded()
        backend.xp.fill_diagonal(square, 1 + ridge)
    del square
    diagonal = to_host(inverse.diagonal()).astype(np.float64)
    # The ridge shrinks partial correlations by about 1 + ridge.
    matrix = backend.pack(inverse, np.sqrt((1 + ridge) * math.sqrt(summary.dof) / diagonal))
    matrix *= -1
    variance = np.where(summary.active, summary.deviation**2, 1)
    return matrix, diagonal * (1 + ridge) / variance, ridge


def _inverse(square: Array, active: np.ndarray, backend: Backend) -> Array | None:
    """Invert a square, which is lost, or give None if it is not positive definite. Silent genes stand alone in it."""
    if not 2 <= active.sum() <= _FEW_ACTIVE * len(active):
        factor = backend.cholesky(square)
        return None if factor is None else backend.inverse(factor)
    kept, silent = (backend.to_device(np.flatnonzero(each)) for each in (active, ~active))
    factor = backend.cholesky(square[kept[:, None], kept])
    if factor is None:
        return None
    square[kept[:, None], kept] = backend.inverse(factor)
    square[silent, silent] = 1 / square[silent, silent]
    return square
