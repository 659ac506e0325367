"""The last pass over the matrix: keep the chosen genes of each group's cells, and measure each cell on all genes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...compute.backends import to_host
from ...compute.entries import entries_of
from ...compute.machine import Handle
from .depth import DepthWeights
from .preprocessing import Preprocessing
from .survey import ChunkedCells

#: Cells with fewer values than this can be equal by chance.
_TELLING_VALUES = 40


class SortedCells(NamedTuple):
    """The blocks of each group, dense and as narrow as their values allow, and arrays over all cells."""

    by_group: list[list[Handle]]
    depth: np.ndarray | None
    #: Marks a cell that equals an earlier one of its group in every gene.
    repeated: np.ndarray


def split_by_group(
    chunked: ChunkedCells, columns: np.ndarray | None, preprocessing: Preprocessing, weights: DepthWeights | None
) -> SortedCells:
    """Sort the cells. Given weights, also measure depth anew. Without `columns`, all are kept, and may stay sparse."""
    runner, n_groups, n_genes = chunked.runner, len(chunked.names), len(chunked.gene_ids)
    of_depth = np.zeros((n_groups, n_genes + 1)) if weights is None else weights.per_count
    both = np.empty((n_groups, n_genes, 2))
    both[:, :, 0], both[:, :, 1] = of_depth[:, :-1], np.random.default_rng(0).standard_normal(n_genes)
    per_count = runner.share(both)
    jobs = [
        (chunk, rows, columns, chunked.codes[cells], preprocessing.subset(cells), per_count, of_depth[:, -1])
        for chunk, rows, cells in chunked.chunks
    ]
    kept = runner.keep(_split_chunk, jobs, parts=n_groups + 1, label="Sorting cells")
    blocks: list[list[Handle]] = [[] for _ in range(n_groups)]
    measures = np.zeros((2, len(chunked.codes)))
    for (_, _, cells), (*parts, measured) in zip(chunked.chunks, kept, strict=True):
        measures[:, cells] = runner.fetch(measured)
        for k in np.flatnonzero(np.bincount(chunked.codes[cells])).tolist():
            blocks[k].append(parts[k])
    depth, fingerprints = measures
    repeated = _repeated(fingerprints, chunked.codes)
    if weights is None or preprocessing.depth is None:
        return SortedCells(blocks, preprocessing.depth, repeated)
    for cells in chunked.members:  # Back on the scale of the totals, to which counts are normalised.
        depth[cells] *= preprocessing.depth[cells].mean() / depth[cells].mean()
    return SortedCells(blocks, depth, repeated)


def _repeated(fingerprints: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Mark each later copy of a fingerprint in its group. Zero is no fingerprint."""
    ordered = np.sort(fingerprints[fingerprints != 0])  # Sorting is quick, and as a rule leaves nothing to hash.
    repeated = np.isin(fingerprints, ordered[1:][ordered[1:] == ordered[:-1]])
    if repeated.any():
        repeated[repeated] = pd.DataFrame({"group": codes[repeated], "cell": fingerprints[repeated]}).duplicated()
    return repeated


def _split_chunk(
    chunk: Any,
    rows: np.ndarray,
    columns: np.ndarray | None,
    codes: np.ndarray,
    preprocessing: Preprocessing,
    per_count: np.ndarray,
    per_absent_count: np.ndarray,
) -> list[Any]:
    entries = preprocessing.restore(entries_of(chunk, rows))
    dtype = entries.values.dtype
    if (
        preprocessing.has_whole_counts
        and (greatest := float(to_host(entries.values.max())) if entries.values.size else 0) < 2**16
    ):
        dtype = np.min_scalar_type(int(greatest))
    chosen = np.empty(0, np.intp) if columns is None else columns
    blocks, (depth, fingerprints, filled) = entries.split(codes, chosen, per_count, dtype)
    blocks = entries.by_code(codes, dtype) if columns is None else blocks
    if preprocessing.absent_counts is not None:
        depth += per_absent_count[codes] * preprocessing.absent_counts
    return [*map(blocks.get, range(len(per_count))), np.array([depth, fingerprints * (filled >= _TELLING_VALUES)])]
