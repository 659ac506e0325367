"""The default backward map: the inverse of what the joint threshold leaves of each group."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...compute.backends import Array, Backend, to_host
from ...compute.machine import Handle
from ..constants import EIGENVALUE_FLOOR, INVERTED_IN_FULL, SKEW_DAMPING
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


def joint_backward_map(groups: Groups, threshold: Threshold, *, full: bool) -> BackwardMap:
    """Condition and invert what the threshold leaves, and express each group in its own standard errors.

    Unless the inverse is wanted in `full`, a gene whose counts are nothing but noise in a group stays out of it there.
    """
    runner = groups.machine.runner
    floor = float(np.clip(groups.active.any(axis=0).sum() / groups.dof.mean(), *EIGENVALUE_FLOOR))
    full = full or groups.n_genes <= INVERTED_IN_FULL or not groups.counted
    # Between a group's standard error and that of all cells, since pairs are ranked both by group and by their sum.
    noise = (groups.dof * float(groups.dof.sum())) ** -0.25 * (not full)
    by_group = groups.jobs(threshold.own, threshold.shared, floor)
    jobs = [(*levels, *job) for *levels, job in zip(threshold.alone.tolist(), noise.tolist(), by_group, strict=True)]
    costs = (groups.active.sum(axis=1) ** 3.0).tolist()
    kept = runner.keep(_invert_group, jobs, parts=3, label="Inverting", costs=costs)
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
    alone: float,
    least: float,
    correlation: Array,
    group: Group,
    own: Array,
    shared: Array,
    floor: float,
    backend: Backend,
) -> tuple[Array, np.ndarray, float]:
    moments = group.moments
    matrix, linked = backend.thresholded(correlation, own, shared, alone, moments.active * _reliability(moments), least)
    linked[0] |= not linked.any()  # The libraries refuse an empty matrix.
    inverse, ridge = _inverse_with_ridge(partial(backend.take_block, matrix, linked), floor, backend)
    diagonal = np.full(len(linked), 1 / (1 + ridge))
    diagonal[linked] = to_host(inverse.diagonal())
    # The ridge shrinks partial correlations by about 1 + ridge.
    scale = np.sqrt((1 + ridge) * math.sqrt(moments.dof) / diagonal)
    # To first order, the inverse at a pair is minus its entry times the inverse's diagonal at both genes.
    matrix = backend.put_block(matrix, scale * diagonal, linked, inverse, scale[linked])
    variance = np.where(moments.active, moments.deviation**2, 1)
    return matrix, diagonal * (1 + ridge) / variance, ridge


def _inverse_with_ridge(make_square: Callable[[], Array], floor: float, backend: Backend) -> tuple[Array, float]:
    square = make_square()
    # The error falls with the square of the steps, and matters only in proportion to the floor.
    ridge = max(0.0, floor - smallest_eigenvalue(square, backend, n_steps=round(16 / math.sqrt(floor))))
    while True:
        backend.xp.fill_diagonal(square, 1 + ridge)
        if (inverse := backend.inverse(square)) is not None:
            return inverse, ridge
        del square  # The eigenvalue was overestimated.
        square, ridge = make_square(), 2 * ridge + floor
