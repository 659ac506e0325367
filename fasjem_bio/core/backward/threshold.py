"""Threshold the correlations of all groups jointly. ``docs/method.md`` states the rule and the reasons for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..backends import Array, Backend
from ..condensed import n_pairs
from ..moments import GroupSummary

#: The norm of K standard normal values is near √K whatever K is; this much more is the threshold.
_GROUP_MARGIN = 0.5
#: The threshold, in standard errors, on the correlation pooled over groups.
POOLED_THRESHOLD = 1.25


def joint_threshold(
    correlations: Iterable[Array], summaries: Sequence[GroupSummary], strength: float, backend: Backend
) -> tuple[Array, Array, float]:
    """Reduce all groups to two arrays, so that a group's thresholded matrix is ``own * correlation + shared``.

    Also gives the estimated similarity of the groups, from 0 to 1, which limits how much they borrow from each other.
    """
    xp = backend.xp
    squares: Array = None
    sums: Array = None

    def add(correlation: Array, dof: int, part: slice) -> float:
        return backend.add_weighted(correlation[part], dof, sums[part], squares[part])

    energies = []
    for correlation, summary in zip(correlations, summaries, strict=True):
        if squares is None:
            squares, sums = (xp.zeros(len(correlation), dtype=correlation.dtype) for _ in range(2))
        energies.append(sum(backend.for_each_span(partial(add, correlation, summary.dof), len(correlation))))

    similarity = _similarity(backend.sum_of_squares(sums), np.array(energies), summaries)
    borrowing = math.sqrt(similarity)
    n_groups, total = len(summaries), sum(summary.dof for summary in summaries)

    def surviving_share(threshold: float, squared_norm: Array) -> Array:
        level = max(strength * threshold, 1e-12)
        return 1 - level / xp.sqrt(xp.clip(squared_norm, level**2, math.inf))

    def finish(part: slice) -> None:
        pooled = sums[part] / total
        pooled_square = pooled * sums[part]
        whole = surviving_share(math.sqrt(n_groups) + _GROUP_MARGIN, squares[part])
        common = surviving_share(POOLED_THRESHOLD, pooled_square)
        differing = surviving_share(math.sqrt(n_groups - 1) + _GROUP_MARGIN, squares[part] - pooled_square)
        # The pooled part is kept more readily, and a group's departure from it less readily, than the whole.
        least = xp.minimum(whole, differing)
        squares[part] = whole + borrowing * (least - whole)
        sums[part] = borrowing * (xp.maximum(whole, common) - least) * pooled

    backend.for_each_span(finish, len(sums))
    return squares, sums, similarity


def solo_threshold(dof: int, n_groups: int, strength: float) -> float:
    """Give the correlation that is too large to be the chance maximum over groups, and so survives on its own."""
    return strength * (math.sqrt(2 * math.log(n_groups)) + 1 + _GROUP_MARGIN) / math.sqrt(dof)


def _similarity(pooled_energy: float, energies: np.ndarray, summaries: Sequence[GroupSummary]) -> float:
    """Estimate how well the true correlations of two groups agree: their mean product over their mean square."""
    dof = np.array([summary.dof for summary in summaries], dtype=np.float64)
    noise = sum(n_pairs(int(summary.active.sum())) for summary in summaries)
    mean_square = (energies.sum() - noise) / dof.sum()
    if len(dof) == 1 or mean_square <= 0:
        return 0.0
    mean_product = (pooled_energy - dof @ energies) / (dof.sum() ** 2 - dof @ dof)
    return float(np.clip(mean_product / mean_square, 0, 1))
