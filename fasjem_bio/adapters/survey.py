"""One pass over all genes: how much each varies within groups, and its mean count in each group."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .entries import entries_of
from .grouping import Grouping
from .matrix import Chunks
from .recipe import Recipe


class Survey(NamedTuple):
    """`spread` has an entry per gene, and `mean_counts` a row per group, which is zero without counts."""

    spread: np.ndarray
    mean_counts: np.ndarray


def survey_genes(chunks: Chunks, grouping: Grouping, recipe: Recipe) -> Survey:
    """Sum squared distances from group means, merging chunks by Chan's rule, which a large mean cannot upset."""
    n_groups, n_genes = len(grouping.names), chunks.matrix.values.shape[1]
    sizes, spread = np.zeros(n_groups), np.zeros(n_genes)
    means, totals = np.zeros((2, n_groups, n_genes))
    jobs = [
        (chunk, rows, grouping.codes[cells], recipe.subset(cells))
        for chunk, rows, cells in chunks.holding(grouping.cells)
    ]
    for by_group, chunk_spread in chunks.runner.map(_survey_chunk, jobs, label="Ranking genes", total=len(jobs)):
        spread += chunk_spread
        for k, size, mean, total in by_group:
            gap, share = mean - means[k], size / (sizes[k] + size)
            spread += gap**2 * sizes[k] * share
            means[k] += gap * share
            sizes[k] += size
            totals[k] += total
    return Survey(spread, totals / sizes[:, None])


def _survey_chunk(chunk: Any, rows: np.ndarray, codes: np.ndarray, recipe: Recipe) -> tuple[list[Any], np.ndarray]:
    matrix = entries_of(chunk, rows).matrix
    by_group, spread = [], np.zeros(matrix.shape[1])
    for k in np.unique(codes):
        members = np.flatnonzero(codes == k)
        group_recipe = recipe.subset(members)
        entries = group_recipe.restore(entries_of(matrix, members))
        values = group_recipe.for_ranking(entries)
        mean = values.sum_by_gene(values.values) / len(members)
        distance = values.values - values.per_gene(mean)
        distance *= distance
        spread += values.sum_by_gene(distance) + values.unstored_by_gene() * mean**2
        by_group.append((k, len(members), mean, entries.sum_by_gene(entries.values) if recipe.has_counts else 0))
    return by_group, spread
