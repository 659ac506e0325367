"""Read a sample of a group's cells, to measure the patterns that its genes have on the section."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ...compute.backends import Backend, to_host
from ...compute.entries import entries_of
from ...compute.machine import Handle, load
from ..constants import MORAN_NEIGHBORS
from ..places.rings import Patterns, Rings
from .residuals import GroupCells, GroupPlan, narrowed

#: Local means leave no pattern beyond a few patches, which so many steps of rings reach.
_LOCAL_STEPS = 2
_PAIRS_AT_ONCE = 64


def patterns_in_group(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    n_entries: int,
    group_size: int,
    mixing: sparse.csr_matrix,
) -> Patterns:
    """Measure the genes, so many entries at a time, and after them the scores with these (genes, scores) weights."""
    assert plan.places is not None
    rings = Rings(plan.places, _LOCAL_STEPS) if plan.local else Rings(plan.places)
    scores, parts = np.zeros((len(plan.places), 1)), []
    for genes, values, fitted in _standardised(blocks, plan, backend, dtype, n_entries):
        parts.append(rings.patterns(values, group_size, fitted))
        scores = scores + values @ mixing[genes]
    parts.append(rings.patterns(_unit_variance(scores), group_size, fitted))
    rings_of_all, squares, n_rings = (np.concatenate([each[at] for each in parts]) for at in range(3))
    return Patterns(rings_of_all, squares, n_rings, group_size)


def lags_in_group(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, ends: np.ndarray
) -> np.ndarray:
    """Give (pairs, 3) correlations: of the two genes in one cell, in neighbours, and of each with itself there."""
    assert plan.places is not None
    genes, places = np.unique(ends, return_inverse=True)
    (first, second), near = places.reshape(ends.shape), plan.places.nearest(MORAN_NEIGHBORS)
    values = _values(GroupCells(*narrowed(*_drawn(blocks, plan), genes), backend, dtype))
    pairs = sparse.csr_array((np.ones(len(near.cell), np.float32), near[:2]), (len(values),) * 2)
    lagged = (pairs + pairs.T) @ values * (len(values) / max(2 * len(near.cell), 1))
    own, sums = np.einsum("cg,cg->g", values, lagged), np.empty((len(first), 3), np.float32)
    values, lagged, sums[:, 2] = values.T.copy(), lagged.T.copy(), (own[first] + own[second]) / 2
    for part in spans(len(first), _PAIRS_AT_ONCE):
        for at, others in enumerate((values, lagged)):
            sums[part, at] = np.einsum("pc,pc->p", values[first[part]], others[second[part]])
    return sums / values.shape[1]


def sum_of_genes(blocks: Sequence[Handle], marked: np.ndarray) -> np.ndarray:
    """Add up the stored values of these genes in each cell."""
    return np.concatenate([entries_of(load(block)).weighted_by_cell(marked.astype(np.float64)) for block in blocks])


def _standardised(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, n_entries: int
) -> Iterator[tuple[slice, np.ndarray, sparse.csr_array | None]]:
    (block,), plan = _drawn(blocks, plan)
    genes = np.arange(block.shape[1])
    for part in spans(len(genes), max(n_entries // block.shape[0], 1)):
        cells = GroupCells(*narrowed([block], plan, genes[part]), backend, dtype)
        yield part, _values(cells), cells.local_means.matrix if cells.local_means else None


def _drawn(blocks: Sequence[Handle], plan: GroupPlan) -> tuple[list[Handle], GroupPlan]:
    """Gather the cells in use into one block on the host."""
    parts, n_read = [], 0
    for block in map(load, blocks):
        kept, n_read = np.flatnonzero(plan.used[n_read : n_read + block.shape[0]]), n_read + block.shape[0]
        parts.append(to_host(block)[kept])
    block = sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.vstack(parts)
    return [block], replace(plan, used=np.ones(block.shape[0], bool))


def _values(cells: GroupCells) -> np.ndarray:
    return np.vstack([to_host(block) for _, block in cells.residuals().blocks()]).astype(np.float32, copy=False)


def _unit_variance(scores: np.ndarray) -> np.ndarray:
    return (scores / np.maximum(scores.std(axis=0), 1e-9)).astype(np.float32)
