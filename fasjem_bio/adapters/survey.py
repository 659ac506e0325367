"""One pass over all genes: how much each varies within groups, and what it says of depth."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .entries import entries_of
from .grouping import Grouping
from .matrix import Chunks
from .values.depth import DepthWeights, depth_weights
from .values.recipe import Recipe


class Survey(NamedTuple):
    """`spread` has an entry per gene. There are weights only where depth is a number of counts."""

    spread: np.ndarray
    depth_weights: DepthWeights | None


def survey_genes(chunks: Chunks, grouping: Grouping, recipe: Recipe) -> Survey:
    """Sum squared distances from group means, merging chunks by Chan's rule, which a large mean cannot upset."""
    n_groups, n_genes = len(grouping.names), chunks.shape[1]
    sizes, spread, means = np.zeros(n_groups), np.zeros(n_genes), np.zeros((n_groups, n_genes))
    # The genes that the matrix lacks count as one more.
    squares, totals = np.zeros(n_genes + 1), np.zeros((n_groups, n_genes + 1))
    jobs = [
        (chunk, rows, grouping.codes[cells], recipe.subset(cells))
        for chunk, rows, cells in chunks.holding(grouping.cells)
    ]
    for by_group, chunk_spread, chunk_squares in chunks.runner.map(
        _survey_chunk, jobs, label="Ranking genes", total=len(jobs)
    ):
        spread += chunk_spread
        squares += chunk_squares
        for k, size, mean, total in by_group:
            gap, share = mean - means[k], size / (sizes[k] + size)
            spread += gap**2 * sizes[k] * share
            means[k] += gap * share
            sizes[k] += size
            totals[k] += total
    return Survey(spread, depth_weights(totals, squares, sizes) if recipe.depth_is_total else None)


def _survey_chunk(
    chunk: Any, rows: np.ndarray, codes: np.ndarray, recipe: Recipe
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    matrix = entries_of(chunk, rows).matrix
    by_group, spread, squares = [], np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1] + 1)
    for k in np.unique(codes):
        members = np.flatnonzero(codes == k)
        group_recipe = recipe.subset(members)
        entries = group_recipe.restore(entries_of(matrix, members))
        values = group_recipe.for_ranking(entries)
        mean = values.sum_by_gene(values.values) / len(members)
        distance = values.values - values.per_gene(mean)
        distance *= distance
        spread += values.sum_by_gene(distance) + values.unstored_by_gene() * mean**2
        counts, totals = entries.values, np.zeros(1)
        if recipe.depth_is_total:
            absent = np.zeros(len(members)) if group_recipe.absent_counts is None else group_recipe.absent_counts
            depth = entries.sum_by_cell(counts) + absent
            squares += np.append(
                entries.sum_by_gene(counts / entries.per_cell(depth) * counts), absent / depth @ absent
            )
            totals = np.append(entries.sum_by_gene(counts), absent.sum())
        by_group.append((k, len(members), mean, totals))
    return by_group, spread, squares
