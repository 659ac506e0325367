"""Test the mean correlation of a set of genes against random sets of like expression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ..constants import ALIKE_GENES
from ..moments.group import Group
from ..pairs import position_of
from ..screen.pvalues import tame_tail
from .counting import abundance

#: The random sets hold about so many pairs in all, within these bounds on their number.
_PAIRS, _DRAWS = 2_000_000, (200, 4000)
_PAIRS_AT_ONCE = 1 << 18


def coherence_in_group(
    correlation: Array, group: Group, modules: tuple[np.ndarray, ...], order: np.ndarray, seed: int, backend: Backend
) -> np.ndarray:
    """Give a row to each module: its coherence, the expected one, z, the normal score of z, and its usable genes."""
    level, rng = abundance(group), np.random.default_rng(seed)
    ranked = order[np.argsort(level[order].astype(np.float32), kind="stable")]
    rows = np.full((len(modules), 5), np.nan)
    for row, members in zip(rows, modules, strict=True):
        inside = np.isin(ranked, members)
        genes, others = (ranked[each & group.testable[ranked]] for each in (inside, ~inside))
        row[-1] = len(genes)
        if len(genes) < 2 or len(others) < len(genes):
            continue
        width = min(max(ALIKE_GENES, len(genes)), len(others))
        start = np.clip(np.searchsorted(level[others], level[genes]) - width // 2, 0, len(others) - width)
        n_draws = int(np.clip(2 * _PAIRS // len(genes) ** 2, *_DRAWS))
        drawn = others[start + rng.integers(width, size=(n_draws, len(genes)))]
        found, *null = _mean_correlations(correlation, [genes, *drawn], len(level), backend)
        mean, deviation = np.mean(null), max(float(np.std(null)), 1e-9)
        z = np.array([found - mean]) / np.sqrt(deviation**2 + _variance_by_place(group, genes))
        standard = (np.array(null) - mean) / deviation
        skewness = np.mean(standard**3)
        row[:-1] = found, mean, z[0], tame_tail(z, skewness, np.mean(standard**4) - 3 - 1.5 * skewness**2)[0]
    return rows


def _variance_by_place(group: Group, genes: np.ndarray) -> float:
    """Give what unrelated patterns add to the variance of these genes' mean correlation. Random sets may have none."""
    if group.dependence is None:
        return 0.0
    rows = group.dependence[genes]
    of_pairs = np.square(rows.sum(axis=0)).sum() - np.square(rows).sum()
    return 2 * max(float(of_pairs), 0) / group.moments.dof / (len(genes) * (len(genes) - 1)) ** 2


def _mean_correlations(correlation: Array, sets: Sequence[np.ndarray], n_genes: int, backend: Backend) -> np.ndarray:
    genes, means = np.array(sets), []
    left, right = np.triu_indices(genes.shape[1], 1)
    for part in spans(len(genes), max(1, _PAIRS_AT_ONCE // len(left))):
        first, second = genes[part][:, left], genes[part][:, right]
        distinct = first != second
        values = to_host(correlation[backend.to_device(position_of(first, second, n_genes) * distinct)])
        means.append((values * distinct).sum(axis=1) / np.maximum(distinct.sum(axis=1), 1))
    return np.concatenate(means)
