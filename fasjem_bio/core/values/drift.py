"""How the genes move from one window of time to the next, which the correlations within windows leave out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ...compute.backends import Array, Backend, sum_by_level, to_host
from ...compute.machine import Handle
from ..moments.residuals import without_gaps
from .residuals import GroupCells, GroupPlan

Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def sums_in_window(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, samples: np.ndarray
) -> Sums:
    """Give a window's samples, their numbers of cells, their sums of each gene, and the squares about their means."""
    cells, (present, sizes), codes = (
        GroupCells(blocks, plan, backend, dtype),
        np.unique_counts(samples),
        without_gaps(samples),
    )
    counted, done = plan.preprocessing.transform == "pearson", 0
    totals: Array = 0.0
    squares: Array = 0.0
    for block in (block for _, block in cells.stored()) if counted else cells.transformed():
        values, done = block.astype(np.float64), done + len(block)
        totals += sum_by_level(values, codes[done - len(block) : done], len(present), np.float64)
        squares += (values * values).sum(axis=0)
    totals = to_host(totals)
    return present, sizes, totals, to_host(squares) - (totals**2 / sizes[:, None]).sum(axis=0)


def drift_of(windows: Iterable[Sums], *, counted: bool) -> np.ndarray:
    """Give (windows, genes) shifts within samples, whose products are the windows' share of each correlation."""
    samples, sizes, totals, squares = zip(*windows, strict=True)
    exposures = [each.sum(axis=1) for each in totals] if counted else sizes
    of_sample, exposure = (
        np.zeros((max(map(max, samples)) + 1, len(squares[0]))),
        np.bincount(np.hstack(samples), np.hstack(exposures)),
    )
    for present, each in zip(samples, totals, strict=True):
        of_sample[present] += each
    rates, n_cells = of_sample / np.maximum(exposure, 1e-300)[:, None], np.array(list(map(sum, sizes)))
    observed = np.array([each.sum(axis=0) for each in totals])
    expected = np.array([each @ rates[present] for present, each in zip(samples, exposures, strict=True)])
    if counted:  # Genes that rise take their share from all others, so the usual gene sets a window's depth.
        for seen, each in zip(observed, expected, strict=True):
            ratios = seen / np.maximum(each, 1e-300)
            each *= np.quantile(ratios, 0.5, weights=np.sqrt(each) + 1e-300, method="inverted_cdf")
    shifts = (observed - expected) / np.sqrt(n_cells)[:, None]
    return shifts / np.sqrt(np.maximum(np.sum(squares, axis=0).clip(min=0) + np.square(shifts).sum(axis=0), 1e-300))
