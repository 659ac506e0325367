"""Let many tests lend each other their variance."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..constants import MOST_LENT, ROWS_PER_LENT


def lent_variance(variances: np.ndarray, dof: np.ndarray) -> tuple[float, float]:
    """Give the degrees of freedom and the scale of the prior, from the moments of the logarithms (Smyth 2004)."""
    most = min(MOST_LENT, len(variances) // ROWS_PER_LENT)
    if not most:
        return 0.0, 0.0
    logs = np.log(np.maximum(variances, 1e-6)) - special.digamma(dof / 2) + np.log(dof / 2)
    choices = np.geomspace(most, 0.01, 200)
    excess = logs.var(ddof=1) - special.polygamma(1, dof / 2).mean()
    lent = float(np.interp(excess, special.polygamma(1, choices / 2), choices))
    return lent, float(np.exp(logs.mean() + special.digamma(lent / 2) - np.log(lent / 2)))
