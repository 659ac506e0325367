"""The last pass over the matrix: keep the chosen genes of each group's cells, and measure each cell on all genes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.machine import Handle
from .entries import entries_of
from .grouping import Grouping
from .matrix import Chunks
from .values.depth import DepthWeights
from .values.recipe import Recipe

#: Cells with fewer values than this can be equal by chance.
_TELLING_VALUES = 40


class Pieces(NamedTuple):
    """The pieces of each group, and arrays over all cells."""

    by_group: list[list[Handle]]
    depth: np.ndarray | None
    #: Marks a cell that equals an earlier one of its group in every gene.
    repeated: np.ndarray


def split_by_group(
    chunks: Chunks, grouping: Grouping, columns: np.ndarray, recipe: Recipe, weights: DepthWeights | None
) -> Pieces:
    """Sort the cells. Given weights, also measure depth anew."""
    runner, n_groups = chunks.runner, len(grouping.names)
    per_count = None if weights is None else runner.share(weights.per_count)
    held = chunks.holding(grouping.cells)
    jobs = [
        (chunk, rows, columns, grouping.codes[cells], n_groups, recipe.subset(cells), per_count)
        for chunk, rows, cells in held
    ]
    kept = runner.keep(_split_chunk, jobs, parts=n_groups + 1, label="Sorting cells")
    pieces: list[list[Handle]] = [[] for _ in range(n_groups)]
    measures = np.zeros((2, len(grouping.codes)))
    for (_, _, cells), (*parts, measured) in zip(held, kept, strict=True):
        measures[:, cells] = runner.fetch(measured)
        for k in np.unique(grouping.codes[cells]):
            pieces[k].append(parts[k])
    depth, fingerprints = measures
    repeated = pd.DataFrame({"group": grouping.codes, "cell": fingerprints}).duplicated().to_numpy() & (
        fingerprints != 0
    )
    if weights is None or recipe.depth is None:
        return Pieces(pieces, recipe.depth, repeated)
    for cells in grouping.members():  # Back on the scale of the totals, to which counts are normalised.
        depth[cells] *= recipe.depth[cells].mean() / depth[cells].mean()
    return Pieces(pieces, depth, repeated)


def _split_chunk(
    chunk: Any,
    rows: np.ndarray,
    columns: np.ndarray,
    codes: np.ndarray,
    n_groups: int,
    recipe: Recipe,
    weights: np.ndarray | None,
) -> list[Any]:
    matrix = entries_of(chunk, rows).matrix
    pieces, (depth, fingerprints) = [None] * n_groups, np.zeros((2, len(rows)))
    scramble = np.random.default_rng(0).standard_normal(matrix.shape[1])
    for k in np.unique(codes):
        members = np.flatnonzero(codes == k)
        group_recipe = recipe.subset(members)
        entries = group_recipe.restore(entries_of(matrix, members))
        pieces[k] = entries_of(entries.matrix, columns=columns).matrix
        fingerprints[members] = entries.weighted_by_cell(scramble) * (entries.nonzero_by_cell() >= _TELLING_VALUES)
        if weights is not None:
            absent = 0 if group_recipe.absent_counts is None else group_recipe.absent_counts
            depth[members] = entries.weighted_by_cell(weights[k, :-1]) + weights[k, -1] * absent
    return [*pieces, np.array([depth, fingerprints])]
