"""Threshold the correlations of all groups jointly. ``docs/method.md`` states the rule and the reasons for it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._utils.slices import spans
from ...compute.backends import Array, all_to_host
from ...compute.machine import Handle
from ..constants import GROUP_MARGIN, POOLED_THRESHOLD
from ..moments.groups import Groups
from ..pairs import n_pairs


class Threshold(NamedTuple):
    """A group keeps ``own * correlation + shared`` of a pair, or what its `alone` leaves if that is more."""

    own: Handle
    shared: Handle
    #: For each group, a correlation that is too large to be the chance maximum over groups.
    alone: np.ndarray
    strength: float
    #: From 0 to 1. It limits how much the groups borrow from each other.
    similarity: float


def joint_threshold(groups: Groups, v: float | None) -> Threshold:
    """Shrink every pair by the evidence of all groups, looking at one group at a time."""
    backend, runner, strength = groups.machine.backend, groups.machine.runner, 1.0 if v is None else float(v)
    xp = backend.xp
    squares: Array = None
    sums: Array = None
    energies = []
    for correlation, dof in zip(runner.fetch_each(groups.correlations), groups.dof.tolist(), strict=True):
        if squares is None:
            squares, sums = (xp.zeros(len(correlation), dtype=correlation.dtype) for _ in range(2))
        energies.append(backend.add_weighted(correlation, dof, sums, squares))

    similarity = _similarity(backend.sum_of_squares(sums), np.array(all_to_host(*energies)), groups)
    borrowing = math.sqrt(similarity)
    n_groups, total = len(groups), int(groups.dof.sum())

    def surviving_share(threshold: float, squared_norm: Array) -> Array:
        level = max(strength * threshold, 1e-12)
        return 1 - level / xp.sqrt(xp.clip(squared_norm, level**2, math.inf))

    for part in spans(len(sums), backend.span):
        pooled = sums[part] / total
        pooled_square = pooled * sums[part]
        whole = surviving_share(math.sqrt(n_groups) + GROUP_MARGIN, squares[part])
        common = surviving_share(POOLED_THRESHOLD, pooled_square)
        differing = surviving_share(math.sqrt(n_groups - 1) + GROUP_MARGIN, squares[part] - pooled_square)
        # The pooled part is kept more readily, and a group's departure from it less readily, than the whole.
        least = xp.minimum(whole, differing)
        squares[part] = whole + borrowing * (least - whole)
        sums[part] = borrowing * (xp.maximum(whole, common) - least) * pooled

    alone = strength * (math.sqrt(2 * math.log(n_groups)) + 1 + GROUP_MARGIN) / np.sqrt(groups.dof)
    return Threshold(runner.share(squares), runner.share(sums), alone, strength, similarity)


def _similarity(pooled_energy: float, energies: np.ndarray, groups: Groups) -> float:
    """Estimate how well the true correlations of two groups agree: their mean product over their mean square."""
    dof, noise = groups.dof.astype(np.float64), sum(map(n_pairs, groups.active.sum(axis=1).tolist()))
    mean_square = (energies.sum() - noise) / dof.sum()
    if len(dof) == 1 or mean_square <= 0:
        return 0.0
    mean_product = (pooled_energy - dof @ energies) / (dof.sum() ** 2 - dof @ dof)
    return float(np.clip(mean_product / mean_square, 0, 1))
