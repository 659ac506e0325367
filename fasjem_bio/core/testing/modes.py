"""Find the valley below a second, higher mode of some scores."""

from __future__ import annotations

import numpy as np

from ..constants import CLEAR_Z, VALLEY_DEPTHS

#: The range is cut into so many steps, and counted in windows of these numbers of steps.
_STEPS, _WINDOWS = 200, (10, 20, 40)


def valley(scores: np.ndarray) -> float:
    """Give the score above which a minority forms a mode of its own, or infinity if it only forms a tail."""
    low, high = np.quantile(scores, [0.001, 0.999])
    if not high > low:
        return np.inf
    bounds = np.linspace(low, high, _STEPS + 1)
    totals, best, cut = _smooth_ranks(scores, bounds), CLEAR_Z, np.inf
    for width in _WINDOWS:
        inside, middles = totals[width:] - totals[:-width], (bounds[width:] + bounds[:-width]) / 2
        lower, upper = np.maximum.accumulate(inside), np.maximum.accumulate(inside[::-1])[::-1]
        z = (upper - inside) / np.sqrt(np.maximum(upper + inside, 1))
        z[
            (inside > VALLEY_DEPTHS[0] * lower) | (inside > VALLEY_DEPTHS[1] * upper) | (middles <= np.median(scores))
        ] = 0
        if z.max() > best:
            deepest = np.flatnonzero(z == z.max())
            best, cut = z.max(), float(middles[deepest[len(deepest) // 2]])
    return cut


def _smooth_ranks(scores: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Count the scores below each bound. Shares of neighbours take few values, whose gaps are no valleys."""
    values, counts = np.unique(scores, return_counts=True)
    gaps = np.diff(values)
    reach = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 2
    ends = np.column_stack([values - reach, values + reach]).ravel()
    return np.interp(
        bounds, np.maximum.accumulate(ends), np.column_stack([counts.cumsum() - counts, counts.cumsum()]).ravel()
    )
