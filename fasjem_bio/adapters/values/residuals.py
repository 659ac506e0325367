"""Transform one group's cells block by block and hand them to the core."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse, special

from ...core.backends import Array, Backend, namespace, to_host
from ...core.backward.factors import Factors
from ...core.condensed import spans
from ...core.machine import Handle, load
from ...core.moments import GroupSummary, correlate
from ..entries import DenseEntries, dense, entries_of
from .recipe import Recipe

#: The negative binomial's θ, and the bound on its Pearson residuals.
_DISPERSION = 10.0
_CLIP = 4.0
#: A gene is silent in a group where fewer cells than this detect it.
_MIN_DETECTED = 10
#: The weight, in counts, of the group's rate of a gene in the rate of each donor or batch.
_PRIOR_COUNTS = 1.0

Blocks = Callable[[], Iterator[tuple[slice, Any]]]


@dataclass(frozen=True)
class GroupPlan:
    """Which of a group's stored cells to use. The recipe, strata and design cover those cells alone."""

    used: np.ndarray
    recipe: Recipe
    strata: np.ndarray
    design: sparse.csr_matrix
    depth_shares: np.ndarray | None
    rows_per_block: int
    #: Labels of the cells that are not in the design, to see whether they should be.
    watched: Sequence[np.ndarray] = ()
    factors: Factors | None = None


def correlate_group(
    pieces: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype
) -> tuple[Array, GroupSummary]:
    """Correlate the residuals of one group."""
    recipe = plan.recipe

    def blocks() -> Iterator[tuple[slice, Any]]:
        return _regroup(pieces, plan.used, plan.rows_per_block)

    def transformed() -> Iterator[Array]:
        for rows, block in blocks():
            values = backend.to_device(dense(block))
            values = values.astype(np.promote_types(values.dtype, dtype), copy=False)
            if recipe.transform == "pearson" and recipe.depth is not None:
                yield _pearson_residuals(values, recipe.depth[rows], rates, plan.strata[rows], backend)
            else:
                yield recipe.subset(np.arange(rows.start, rows.stop)).log_normalise(DenseEntries(values)).values

    if recipe.has_counts and recipe.depth is not None:
        rates, detected = _rates_and_detection(blocks, recipe.depth, plan.strata)
    else:
        detected = _detection(blocks)
    read: Callable[[], Iterator[Array]] = transformed
    if recipe.transform == "rank":
        scores = _normal_scores(transformed(), len(plan.strata), len(detected), dtype)
        read = lambda: (backend.to_device(scores[rows]) for rows in spans(len(scores), plan.rows_per_block))  # noqa: E731
    silent = detected < min(_MIN_DETECTED, len(plan.strata) / 2)
    correlation, summary = correlate(
        read,
        plan.design,
        backend=backend,
        dtype=dtype,
        silent=silent,
        closure=plan.depth_shares,
        watched=plan.watched,
        factors=plan.factors,
    )
    if recipe.transform != "none" or recipe.kind in ("scaled", "log-normalised"):
        # These values have no units worth keeping, and method="paper" needs variances of one size.
        summary = summary.standardised()
    return correlation, summary


def _regroup(pieces: Sequence[Handle], used: np.ndarray, rows_per_block: int) -> Iterator[tuple[slice, Any]]:
    """Join and cut the stored pieces into blocks of the size that BLAS and the budget like."""
    waiting: list[Any] = []
    n_read = n_given = n_waiting = 0
    for number, handle in enumerate(pieces, start=1):
        piece = load(handle)
        rows = np.flatnonzero(used[n_read : n_read + piece.shape[0]])
        n_read += piece.shape[0]
        waiting.append(entries_of(piece, rows).matrix)
        n_waiting += len(rows)
        last = number == len(pieces)
        if n_waiting < rows_per_block and not last:
            continue
        joined = _stack(waiting)
        n_ready = n_waiting if last else n_waiting - n_waiting % rows_per_block
        for part in spans(n_ready, rows_per_block):
            yield slice(n_given + part.start, n_given + part.stop), joined[part]
        waiting, n_waiting, n_given = [joined[n_ready:]], n_waiting - n_ready, n_given + n_ready


def _stack(matrices: list[Any]) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    if sparse.issparse(matrices[0]):
        return sparse.vstack(matrices, format="csr")
    return namespace(matrices[0]).concatenate(matrices)


def _rates_and_detection(blocks: Blocks, depth: np.ndarray, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give counts per unit of depth for each stratum and gene, and how many cells detect each gene that varies."""
    totals: Any = None
    detected: Any = 0
    for rows, block in blocks():
        if totals is None:
            totals, first_cell = np.zeros((strata.max() + 1, block.shape[1])), to_host(dense(block[:1]))[0]
        for stratum in np.unique(strata[rows]):
            entries = entries_of(block, np.flatnonzero(strata[rows] == stratum))
            totals[stratum] += entries.sum_by_gene(entries.values)
            detected = detected + entries.sum_by_gene(entries.values > 0)
    # Beside a varying depth, a constant count would seem to vary. Its sum gives it away, so few need a second look.
    constant = np.flatnonzero((detected == len(depth)) & np.isclose(totals.sum(axis=0) / len(depth), first_cell, 1e-9))
    for _, block in blocks() if len(constant) else ():
        values = to_host(dense(entries_of(block, columns=constant).matrix))
        constant = constant[(values == first_cell[constant]).all(axis=0)]
    detected[constant] = 0
    overall = np.maximum(totals.sum(axis=0), 1e-6) / depth.sum()
    return (totals + _PRIOR_COUNTS) / (np.bincount(strata, depth)[:, None] + _PRIOR_COUNTS / overall), detected


def _detection(blocks: Blocks) -> np.ndarray:
    """Count cells that are neither zero nor at the gene's minimum, which is what zero becomes by scaling."""
    floor = reduce(np.minimum, (to_host(dense(block).min(axis=0)) for _, block in blocks()))
    counts = np.zeros((2, len(floor)))
    for _, block in blocks():
        entries = DenseEntries(dense(block))
        counts[0] += entries.sum_by_gene(entries.values != 0)
        counts[1] += entries.sum_by_gene(entries.values > entries.per_gene(floor))
    return counts.min(axis=0)


def _pearson_residuals(
    counts: Array, depth: np.ndarray, rates: np.ndarray, strata: np.ndarray, backend: Backend
) -> Array:
    xp = backend.xp
    cell_depth, gene_rates = (backend.to_device(array.astype(counts.dtype)) for array in (depth, rates))
    cell_strata = backend.to_device(strata)
    residuals = xp.empty(counts.shape, dtype=counts.dtype)
    for rows in spans(len(counts), max(1, 2 * backend.span // counts.shape[1])):
        mean = gene_rates[cell_strata[rows]] * cell_depth[rows, None]
        residuals[rows] = xp.clip((counts[rows] - mean) / xp.sqrt(mean * (1 + mean / _DISPERSION)), -_CLIP, _CLIP)
    return residuals


def _normal_scores(blocks: Iterator[Array], n_cells: int, n_genes: int, dtype: np.dtype) -> np.ndarray:
    """Replace each gene's values by the normal quantiles of their ranks; ties share their mean rank."""
    from scipy.stats import rankdata

    scores, start = None, 0
    for block in blocks:
        scores = np.empty((n_cells, n_genes), block.dtype) if scores is None else scores
        scores[start : start + len(block)] = to_host(block)
        start += len(block)
    assert scores is not None
    for genes in spans(n_genes, max(1, (1 << 16) // n_cells)):
        scores[:, genes] = special.ndtri(rankdata(scores[:, genes], axis=0) / (n_cells + 1))
    return scores.astype(dtype, copy=False)
