"""Tell which genes a group has only because RNA of its neighbours was counted as its own."""

from __future__ import annotations

import numpy as np

from ..constants import NOTABLE_Z, PUREST_MARKERS, SPILT_MARGIN, SPILT_RATIO


def sources_of_spill(totals: np.ndarray, detected: np.ndarray, touching: np.ndarray) -> np.ndarray:
    """Give each (group, gene) the group whose RNA accounts for it, or -1.

    `totals` is the expression of each group, in so many `detected` cells. `touching` marks the groups that are
    neighbours. A neighbour's RNA brings all of its genes at one ratio, which its purest markers show.
    """
    sizes = np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)
    rates = totals / sizes
    # A few cells must not make a marker by chance.
    surely = rates * (1 - NOTABLE_Z / np.sqrt(np.maximum(detected, 1))).clip(min=0)
    brought, sources = np.zeros(rates.shape), np.full(rates.shape, -1, np.int32)
    for source, theirs in enumerate(rates):
        others = np.flatnonzero(touching[source] & (np.arange(len(rates)) != source))
        if not len(others):
            continue
        purity = surely[source] / np.maximum(totals[others].sum(axis=0) / sizes[others].sum(), 1e-300)
        markers = np.argsort(-purity, kind="stable")[: min(PUREST_MARKERS, int((purity > SPILT_RATIO).sum()))]
        if not len(markers):
            continue
        ratios = np.quantile(rates[others][:, markers] / theirs[markers], 0.25, axis=1, keepdims=True)
        part = ratios * theirs * (surely[source] > SPILT_RATIO * rates[others])
        sources[others] = np.where(part > brought[others], source, sources[others])
        brought[others] = np.maximum(brought[others], part)
    return np.where((SPILT_MARGIN * brought >= rates) & (rates > 0), sources, -1)
