"""One pass over all genes: how much each varies within groups, and what it says of depth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...compute import backends
from ...compute.backends import Array, Backend, all_to_host
from ...compute.entries import SparseEntries, entries_of, rows_by_code
from ...compute.machine import Handle, Runner
from ..constants import DETECTING_CELLS
from ..moments.residuals import without_gaps
from .depth import DepthWeights, depth_weights
from .preprocessing import Preprocessing


class ChunkedCells(NamedTuple):
    """Arrays run over all cells of the matrix."""

    #: Each chunk with a cell in use, those cells' rows in it, and their rows in the whole matrix.
    chunks: Sequence[tuple[Handle, np.ndarray, np.ndarray]]
    #: What can read the chunks.
    runner: Runner
    gene_ids: pd.Index
    #: The groups, their rows, and each cell's group or -1.
    names: list[str]
    members: list[np.ndarray]
    codes: np.ndarray
    #: Where the groups are windows: each cell's time.
    times: np.ndarray | None


class Survey(NamedTuple):
    """Arrays have an entry per gene. There are weights only where depth is a number of counts."""

    spread: np.ndarray
    #: The mean count or, without counts, the mean value.
    level: np.ndarray
    #: Groups by genes: the mean value, with counts log-normalised.
    means: np.ndarray
    #: Whether a gene varies and, with counts, has enough of them to be tested.
    expressed: np.ndarray
    depth_weights: DepthWeights | None


def survey_genes(chunked: ChunkedCells, preprocessing: Preprocessing, backend: Backend) -> Survey:
    """Sum squared distances from group means, merging chunks by Chan's rule, which a large mean cannot upset."""
    xp, n_groups, n_genes = backend.xp, len(chunked.names), len(chunked.gene_ids)
    sizes, spread, squares = np.zeros(n_groups), xp.zeros(n_genes), xp.zeros(n_genes)
    means, totals = xp.zeros((n_groups, n_genes)), xp.zeros((n_groups, n_genes))
    jobs = [(chunk, rows, chunked.codes[cells], preprocessing.subset(cells)) for chunk, rows, cells in chunked.chunks]
    for present, counts, part in chunked.runner.map(_survey_chunk, jobs, label="Ranking genes"):
        share = counts / (sizes[present] + counts)
        at = slice(None) if len(present) == n_groups else xp.asarray(present)
        gaps = part.means - means[at]
        gaps *= xp.asarray(share)[:, None]
        means[at] += gaps
        gaps *= gaps
        gaps *= xp.asarray(sizes[present] / share)[:, None]
        spread += part.spread + gaps.sum(axis=0)
        sizes[present] += counts
        if preprocessing.depth_is_total:
            totals[at] += part.totals
            squares += part.squares
    # The sums below avoid BLAS, which would leave threads spinning against the next pass.
    spread, means, totals, squares = all_to_host(spread, means, totals, squares)
    if not preprocessing.depth_is_total:
        return Survey(spread, np.average(means, axis=0, weights=sizes), means, spread > 0, None)
    # The genes that the matrix lacks count as one more.
    cells = np.flatnonzero(chunked.codes >= 0)
    absent = np.zeros(len(cells)) if preprocessing.absent_counts is None else preprocessing.absent_counts[cells]
    all_totals = np.column_stack([totals, np.bincount(chunked.codes[cells], absent)])
    all_squares = np.append(squares, (absent**2 / _depth(preprocessing)[cells]).sum())
    counts, weights = all_totals[:, :-1].sum(axis=0), depth_weights(all_totals, all_squares, sizes)
    return Survey(spread, counts / sizes.sum(), means, counts >= DETECTING_CELLS, weights)


class _Part(NamedTuple):
    """Means and total counts by the groups of a chunk; squared distances and count² / depth by gene."""

    means: Array
    spread: Array
    totals: Array = None
    squares: Array = None


def _survey_chunk(
    chunk: Any, rows: np.ndarray, codes: np.ndarray, preprocessing: Preprocessing
) -> tuple[np.ndarray, np.ndarray, _Part]:
    """Give the groups that are present, their numbers of cells, and their sums."""
    entries, sizes = preprocessing.restore(entries_of(chunk, rows)), np.bincount(codes)
    present = np.flatnonzero(sizes)
    codes, sizes = without_gaps(codes), sizes[present]
    if preprocessing.has_counts and isinstance(entries, SparseEntries):
        return present, sizes, _survey_sparse_counts(entries, codes, preprocessing)
    part = _Part(*preprocessing.for_ranking(entries).spread(codes, sizes))
    if preprocessing.depth_is_total:
        counts = entries.values
        squares = entries.gene_sums(counts / entries.per_cell(_depth(preprocessing)) * counts)
        part = part._replace(totals=entries.sum_by_group(counts, codes, len(sizes)), squares=squares)
    return present, sizes, part


def _survey_sparse_counts(entries: SparseEntries, codes: np.ndarray, preprocessing: Preprocessing) -> _Part:
    """Do the same in one pass. Logarithms of counts are small, so their plain sums of squares lose nothing."""
    matrix, depth = entries.matrix, _depth(preprocessing)
    factors = (preprocessing.median_depth / depth).astype(np.float32)
    means, totals = np.empty((2, codes.max() + 1, matrix.shape[1]))
    sums = np.zeros((matrix.shape[1], 4))
    for k, cells in rows_by_code(codes).items():
        backends.cell_kernels.survey_counts(
            entries.values, matrix.indices, matrix.indptr, cells, factors, depth, sums, means[k], totals[k]
        )
    return _Part(means, np.maximum(sums[:, 1], 0), totals, sums[:, 3].copy())


def _depth(preprocessing: Preprocessing) -> np.ndarray:
    assert preprocessing.depth is not None
    return preprocessing.depth
