"""Transform one group's cells block by block and hand them to the core."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse, special

from ...core.backends import Array, Backend, namespace, to_host
from ...core.backward.factors import Factors
from ...core.condensed import spans
from ...core.machine import Handle, load
from ...core.moments import GroupSummary, correlate
from ..entries import Entries
from .recipe import Recipe

#: The negative binomial's θ, and the bound on its Pearson residuals.
_DISPERSION = 10.0
_CLIP = 4.0
#: A gene is silent in a group where fewer cells than this detect it.
_MIN_DETECTED = 10
#: The weight, in counts, of the group's rate of a gene in the rate of each donor or batch.
_PRIOR_COUNTS = 1.0

Blocks = Callable[[], Iterator[tuple[slice, Array]]]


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

    def blocks() -> Iterator[tuple[slice, Array]]:
        return _regroup(pieces, plan.used, plan.rows_per_block, backend)

    def transformed() -> Iterator[Array]:
        for rows, block in blocks():
            if recipe.transform == "pearson" and recipe.depth is not None:
                yield backend.pearson_residuals(block, recipe.depth[rows], rates, plan.strata[rows], _DISPERSION, _CLIP)
            else:
                values = Entries(block.astype(np.promote_types(block.dtype, dtype), copy=False))
                yield recipe.subset(np.arange(rows.start, rows.stop)).log_normalise(values).values

    if recipe.has_counts and recipe.depth is not None:
        rates, detected = _rates_and_detection(blocks, recipe.depth, plan.strata, backend)
        rates = backend.to_device(rates.astype(dtype))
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


def _regroup(
    pieces: Sequence[Handle], used: np.ndarray, rows_per_block: int, backend: Backend
) -> Iterator[tuple[slice, Array]]:
    """Join and cut the stored pieces into blocks of the size that BLAS and the budget like."""
    waiting: list[Array] = []
    n_read = n_given = n_waiting = 0
    for number, handle in enumerate(pieces, start=1):
        piece = backend.to_device(load(handle))
        rows = np.flatnonzero(used[n_read : n_read + len(piece)])
        n_read += len(piece)
        waiting.append(piece if len(rows) == len(piece) else piece[backend.to_device(rows)])
        n_waiting += len(rows)
        last = number == len(pieces)
        if n_waiting < rows_per_block and not last:
            continue
        joined = waiting[0] if len(waiting) == 1 else backend.xp.concatenate(waiting)
        n_ready = n_waiting if last else n_waiting - n_waiting % rows_per_block
        for part in spans(n_ready, rows_per_block):
            yield slice(n_given + part.start, n_given + part.stop), joined[part]
        waiting, n_waiting, n_given = [joined[n_ready:]], n_waiting - n_ready, n_given + n_ready


def _rates_and_detection(
    blocks: Blocks, depth: np.ndarray, strata: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Give counts per unit of depth for each stratum and gene, and how many cells detect each gene that varies."""
    xp = backend.xp
    totals: Array = None
    for rows, block in blocks():
        if totals is None:
            totals, detected = xp.zeros((int(strata.max()) + 1, block.shape[1])), xp.zeros(block.shape[1])
            first_cell = to_host(block[0]).copy()
        backend.tally(block, strata[rows], totals, detected)
    totals, detected = to_host(totals), to_host(detected)
    # Beside a varying depth, a constant count would seem to vary. Its sum gives it away, so few need a second look.
    constant = np.flatnonzero((detected == len(depth)) & np.isclose(totals.sum(axis=0) / len(depth), first_cell, 1e-9))
    for _, block in blocks() if len(constant) else ():
        constant = constant[(to_host(block[:, backend.to_device(constant)]) == first_cell[constant]).all(axis=0)]
    detected[constant] = 0
    overall = np.maximum(totals.sum(axis=0), 1e-6) / depth.sum()
    return (totals + _PRIOR_COUNTS) / (np.bincount(strata, depth)[:, None] + _PRIOR_COUNTS / overall), detected


def _detection(blocks: Blocks) -> np.ndarray:
    """Count cells that are neither zero nor at the gene's minimum, which is what zero becomes by scaling."""
    floor = reduce(np.minimum, (to_host(block.min(axis=0)) for _, block in blocks()))
    counts = np.zeros((2, len(floor)))
    for _, block in blocks():
        counts[0] += to_host((block != 0).sum(axis=0, dtype=np.int32))
        counts[1] += to_host((block > namespace(block).asarray(floor)).sum(axis=0, dtype=np.int32))
    return counts.min(axis=0)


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
