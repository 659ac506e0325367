"""Measure the null of single genes.

Dividing by a total that one gene dominates, or a denoiser's component that one gene carries, spoils the pairs of that
gene alone. Random pairs hardly show it, but the gene becomes a hub, and its z scores with random partners are too wide.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..backends import to_host
from ..groups import Groups
from ..machine import Machine
from .null import FEWEST_PAIRS, TOLERATED_WIDTH, null_scores
from .significance import Screen

_N_HUBS, _N_PARTNERS = 32, 400
#: Only the negative side is read, since a real programme widens the positive one.
_QUANTILES = np.array([0.25, 0.05])
#: The standard errors of the widths at those quantiles from one pair, and how many such errors they may stray.
_NOISE, _CHANCE = np.array([2.0, 1.3]), 2.0


def needs_hub_check(groups: Groups) -> bool:
    """Whether there are enough genes to tell, and no residuals of counts, whose model of depth has no such fault."""
    return groups.summaries[0].mean_count is None and len(groups.testable_genes) > FEWEST_PAIRS


def hub_widths(groups: Groups, screen: Screen, machine: Machine) -> np.ndarray:
    """Give (groups, genes) widths of the null: one, except for hubs whose null is wide throughout."""
    widths, pool = np.ones((len(groups.summaries), groups.n_genes)), groups.testable_genes
    if not needs_hub_check(groups):
        return widths
    degree = np.bincount(np.append(screen.candidates.first, screen.candidates.second), minlength=groups.n_genes)
    hubs = pool[np.argsort(-degree[pool], kind="stable")[:_N_HUBS]]
    partners = np.random.default_rng(0).permutation(pool)[:_N_PARTNERS]
    # Neighbours could only narrow the null, so plain correlations clear most hubs at next to no cost.
    for given in (None, screen.neighborhoods):
        ends = np.repeat(hubs, len(partners)), np.tile(partners, len(hubs))
        scores = map(to_host, null_scores(groups, *ends, given, machine))
        found = np.array([_width(z.reshape(-1, len(partners))) for z in scores])
        wide = (found > 1).any(axis=0)
        if not wide.any():
            return widths
        hubs = hubs[wide]
    widths[:, hubs] = np.maximum(found[:-1], found[-1])[:, wide]
    return widths


def _width(z: np.ndarray) -> np.ndarray:
    """Give the width of each row of z scores, which has NaN for untested pairs, or one if chance accounts for it."""
    counts = np.isfinite(z).sum(axis=1, keepdims=True)
    widths = np.take_along_axis(np.sort(z, axis=1), (counts * _QUANTILES).astype(np.intp), axis=1)
    widths = np.round(widths / special.ndtri(_QUANTILES), 2)
    wide = (counts >= FEWEST_PAIRS) & (widths > TOLERATED_WIDTH + _CHANCE * _NOISE / np.sqrt(np.maximum(counts, 1)))
    return np.where(wide.all(axis=1), widths.max(axis=1), 1)
