"""The default backward map: the inverse of what the joint threshold leaves of each group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...compute.backends import Array, Backend, to_host
from ...compute.machine import Handle
from ..constants import EIGENVALUE_FLOOR, SKEW_DAMPING
from ..moments.group import Group, Moments
from ..moments.groups import Groups
from ..screen.threshold import Threshold
from .lanczos import smallest_eigenvalue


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


def joint_backward_map(groups: Groups, threshold: Threshold) -> BackwardMap:
    """Condition and invert what the threshold leaves, and express each group in its own standard errors."""
    runner = groups.machine.runner
    floor = float(np.clip(groups.active.any(axis=0).sum() / groups.dof.mean(), *EIGENVALUE_FLOOR))
    jobs = zip(threshold.alone.tolist(), groups.jobs(threshold.own, threshold.shared, floor), strict=True)
    costs = (groups.active.sum(axis=1) ** 3.0).tolist()
    kept = runner.keep(_invert_group, [(alone, *job) for alone, job in jobs], parts=3, label="Inverting", costs=costs)
    matrices, diagonals, ridges = zip(*kept, strict=True)
    return BackwardMap(
        matrices=matrices,
        units=np.array([group.moments.dof**0.25 * _reliability(group.moments) for group in groups]),
        diagonal=np.array([runner.fetch(each) for each in diagonals]),
        v=threshold.strength,
        chosen={"similarity": threshold.similarity, "ridge": [runner.fetch(each) for each in ridges]},
    )


def _reliability(moments: Moments) -> np.ndarray:
    """Damp skewed genes. For Gaussian data or many cells this is one."""
    return 1 / np.sqrt(1 + SKEW_DAMPING * moments.skewness**2 / math.sqrt(moments.dof))


def _invert_group(
    alone: float, correlation: Array, group: Group, own: Array, shared: Array, floor: float, backend: Backend
) -> tuple[Array, np.ndarray, float]:
    moments = group.moments
    thresholded = partial(backend.thresholded, correlation, own, shared, alone, moments.active * _reliability(moments))
    square = thresholded()
    # The error falls with the square of the steps, and matters only in proportion to the floor.
    ridge = max(0.0, floor - smallest_eigenvalue(square, backend, n_steps=round(16 / math.sqrt(floor))))
    backend.xp.fill_diagonal(square, 1 + ridge)
    while (inverse := backend.inverse(square, moments.active)) is None:  # The eigenvalue was overestimated.
        ridge = 2 * ridge + floor
        square = thresholded()
        backend.xp.fill_diagonal(square, 1 + ridge)
    del square
    diagonal = to_host(inverse.diagonal()).astype(np.float64)
    # The ridge shrinks partial correlations by about 1 + ridge.
    matrix = backend.pack(inverse, np.sqrt((1 + ridge) * math.sqrt(moments.dof) / diagonal))
    matrix *= -1
    variance = np.where(moments.active, moments.deviation**2, 1)
    return matrix, diagonal * (1 + ridge) / variance, ridge
