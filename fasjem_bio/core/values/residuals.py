"""Turn one group's cells into residuals, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse, special

from ..._utils.slices import spans
from ...compute.backends import (
    LARGEST_BYTE,
    Array,
    Backend,
    CountModel,
    DeviceRows,
    all_to_host,
    namespace,
    take,
    to_host,
)
from ...compute.entries import Entries
from ...compute.machine import Handle, Lazy, load
from ..constants import CLIP, DETECTING_CELLS, PRIOR_COUNTS, RARE_COUNT, THETA
from ..moments.group import Counting, Factors, Group
from ..moments.residuals import Residuals
from ..moments.sums import correlate
from ..places.local_means import LocalMeans
from ..places.neighbours import Places
from ..screen.slabs import Layout, slabs_of
from .covariates import crossed
from .preprocessing import Preprocessing

#: Large counts have less noise than single precision can tell.
_LEAST_NOISE = 1e-4
#: The level of a patch that lacks a gene, so that its residuals are zero and not undefined.
_LEAST_LEVEL = 1e-12

Blocks = Callable[[], Iterator[tuple[slice, Array]]]


@dataclass(frozen=True)
class GroupPlan:
    """Which of a group's stored cells to use. The preprocessing, strata and design cover those cells alone."""

    used: np.ndarray
    preprocessing: Preprocessing
    strata: np.ndarray
    design: sparse.csr_matrix
    depth_shares: np.ndarray | None
    rows_per_block: int
    factors: Factors | None = None
    #: On a section: where the cells lie, whether their local means are taken out, and the genes of their neighbours.
    places: Places | None = None
    local: bool = False
    spilt: np.ndarray | None = None
    #: The column of the design that has each cell's share of those genes.
    spilt_column: int | None = None


class GroupCells:
    """One group's stored cells, and the residuals that the plan makes of them."""

    def __init__(self, blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype) -> None:
        self._blocks, self._plan, self._backend, self._dtype = blocks, plan, backend, dtype
        preprocessing, n_cells = plan.preprocessing, len(plan.strata)
        #: Where there are counts: each gene's mean count in each stratum.
        self.mean_counts: np.ndarray | None = None
        #: For residuals of counts: their counting noise, summed over the last pass.
        self._noise: Array = None
        self._pearson_depth = preprocessing.depth if preprocessing.transform == "pearson" else None
        self._model = CountModel(THETA, CLIP)
        if self._pearson_depth is not None and dtype == np.float32:
            self._model = CountModel(THETA, CLIP, LARGEST_BYTE / CLIP, RARE_COUNT / self._pearson_depth.mean())
        if preprocessing.has_counts and preprocessing.depth is not None:
            rates, detected = _rates_and_detection(self.stored, preprocessing.depth, plan.strata, backend)
            self.mean_counts = (
                rates * (np.bincount(plan.strata, preprocessing.depth) / np.bincount(plan.strata))[:, None]
            )
            self._rates = backend.to_device(rates.astype(dtype))
        else:
            detected = _detection(self.stored)
        self._silent, self._detected = detected < min(DETECTING_CELLS, n_cells / 2), detected / n_cells
        if plan.spilt is not None:
            self._silent |= plan.spilt

    @cached_property
    def local_means(self) -> LocalMeans | None:
        """The patches, if the plan takes their means out."""
        return local_means_of(self._plan, self._backend) if self._plan.local else None

    def residuals(self) -> Residuals:
        """Fit the design."""
        plan, backend, local = self._plan, self._backend, self.local_means
        read: Callable[[], Iterator[Array]] = self.transformed
        if plan.preprocessing.transform == "rank":
            scores = normal_scores(self.transformed(), len(plan.strata), len(self._silent), self._dtype)
            read = lambda: (backend.to_device(scores[rows]) for rows in spans(len(scores), plan.rows_per_block))  # noqa: E731
        if local and self._pearson_depth is None:
            read = partial(local.residuals, read, local.fit(read(), self._dtype))
        return Residuals(
            read,
            local.without(plan.design) if local else plan.design,
            backend,
            silent=self._silent,
            factors=plan.factors,
            centred=self._pearson_depth is not None or local is not None,
            whole=bool(self._model.steps),
            n_fitted=local.n_fitted if local else 0,
        )

    def described(self, group: Group) -> Group:
        """Add what is known from the kind of the values, once they have been read."""
        plan, moments = self._plan, group.moments
        group = replace(group, symptoms=group.symptoms._replace(detected=self._detected))
        if self._noise is not None and self.mean_counts is not None:
            # The design takes its share of the noise too, and depth takes more of the genes that make it up.
            noise = to_host(self._noise) / moments.n_cells * moments.dof / moments.n_cells
            noise *= (self._model.steps or 1) ** 2 * (1 if plan.depth_shares is None else 1 - plan.depth_shares)
            share = np.where(moments.active, noise / np.where(moments.active, moments.deviation, 1) ** 2, 1)
            mean = np.bincount(plan.strata) @ self.mean_counts / moments.n_cells
            group = replace(group, counting=Counting(mean, share.clip(min=_LEAST_NOISE)))
        # Other values have no units worth keeping, and method="paper" needs variances of one size.
        as_measured = plan.preprocessing.transform == "none" and plan.preprocessing.kind not in (
            "scaled",
            "log-normalised",
        )
        return group if as_measured else group.without_units()

    def stored(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows and the values of each block, before they are transformed."""
        return _regroup(self._blocks, self._plan.used, self._plan.rows_per_block, self._backend)

    def transformed(self) -> Iterator[Array]:
        """Yield the values of each block, before the design is taken out."""
        preprocessing, total = self._plan.preprocessing, None
        for rows, block in self.stored():
            if self._pearson_depth is not None:
                values, noise = self._backend.pearson_residuals(*self._beside_means(block, rows), self._model)
                self._noise = total = noise if total is None else total + noise
                yield values
            else:
                entries = Entries(block.astype(np.promote_types(block.dtype, self._dtype), copy=False))
                yield preprocessing.subset(np.arange(rows.start, rows.stop)).log_normalise(entries).values

    def _beside_means(self, counts: Array, rows: slice) -> tuple[Array, np.ndarray, Array, np.ndarray]:
        """Give the counts, the sizes of their cells, a table of rates, and each cell's row in that."""
        assert self._pearson_depth is not None
        if local := self.local_means:
            return *local.levelled(counts, rows, self._planes), self._planes[0], local.patches[rows]
        return counts, self._pearson_depth[rows], self._rates, self._plan.strata[rows]

    @cached_property
    def _planes(self) -> Array:
        assert self.local_means is not None
        planes = self.local_means.fit((block for _, block in self.stored()), self._dtype, counts=True)
        planes[0] += _LEAST_LEVEL
        return planes


def local_means_of(plan: GroupPlan, backend: Backend) -> LocalMeans | None:
    """Find patches within the strata, unless those have so few cells each that little would be left."""
    assert plan.places is not None
    places = replace(plan.places, sections=crossed(plan.places.sections, plan.strata))
    depth = plan.preprocessing.depth if plan.preprocessing.transform == "pearson" else None
    found = LocalMeans(places, depth, backend)
    return found if 2 * (found.n_fitted + plan.design.shape[1]) <= len(places) else None


def correlate_group(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype
) -> tuple[Array, Group]:
    """Correlate the residuals of one group."""
    cells = GroupCells(blocks, plan, backend, dtype)
    correlation, group = correlate(residuals := cells.residuals(), dtype, closure=plan.depth_shares)
    if plan.spilt_column is not None:
        group = replace(group, dilution=residuals.effect_of(plan.spilt_column))
    return correlation, cells.described(group)


def lay_out_group(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, n_cells: int, n_slabs: int
) -> Iterator[np.ndarray | Layout | None]:
    """Prepare the residuals of one group for the screen of genes."""
    cells = GroupCells(blocks, plan, backend, dtype)
    return slabs_of(cells.residuals(), plan.depth_shares, n_cells, n_slabs, cells.described)


def narrowed(blocks: Sequence[Handle], plan: GroupPlan, genes: np.ndarray) -> tuple[list[Handle], GroupPlan]:
    """Give the same cells over some of their genes, dense."""
    shares, spilt = (None if each is None else each[genes] for each in (plan.depth_shares, plan.spilt))
    preprocessing = plan.preprocessing.subset(np.arange(len(plan.strata)), genes)
    plan = replace(plan, preprocessing=preprocessing, depth_shares=shares, spilt=spilt)
    return [Lazy(partial(_columns, block, genes)) for block in blocks], plan


def _columns(block: Handle, genes: np.ndarray) -> Array:
    values = load(block)
    if isinstance(values, DeviceRows):
        return values.toarray(genes)
    return values[:, genes].toarray() if sparse.issparse(values) else take(values, None, genes)


def _regroup(
    blocks: Sequence[Handle], used: np.ndarray, rows_per_block: int, backend: Backend
) -> Iterator[tuple[slice, Array]]:
    """Join and cut the stored blocks to the size that BLAS and the budget like."""
    waiting: list[Array] = []
    n_read, rows, all_used = 0, slice(0, 0), used.all()

    def joined() -> Array:
        return waiting[0] if len(waiting) == 1 else backend.xp.concatenate(waiting)

    for handle in blocks:
        block = backend.to_device(load(handle))
        if not all_used:
            kept = np.flatnonzero(used[n_read : n_read + len(block)])
            n_read += len(block)
            block = block if len(kept) == len(block) else take(block, kept)
        for part in spans(len(block), rows_per_block):
            size = part.stop - part.start
            if rows.stop - rows.start + size > rows_per_block:
                yield rows, joined()
                waiting, rows = [], slice(rows.stop, rows.stop)
            waiting.append(block[part])
            rows = slice(rows.start, rows.stop + size)
    if waiting:
        yield rows, joined()


def _rates_and_detection(
    blocks: Blocks, depth: np.ndarray, strata: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Give counts per unit of depth for each stratum and gene, and how many cells detect each gene that varies."""
    totals: Array = None
    for rows, block in blocks():
        if totals is None:
            totals, detected = backend.zeros((int(strata.max()) + 1, block.shape[1])), backend.zeros(block.shape[1])
            first_cell = take(block, np.arange(1))[0]
        backend.tally(block, strata[rows], totals, detected)
    totals, detected, first_cell = all_to_host(totals, detected, first_cell)
    # Beside a varying depth, a constant count would seem to vary. Its sum gives it away, so few are read again.
    constant = np.flatnonzero(detected == len(depth))
    constant = constant[np.isclose(totals[:, constant].sum(axis=0) / len(depth), first_cell[constant], 1e-9)]
    for _, block in blocks() if len(constant) else ():
        constant = constant[(to_host(take(block, None, constant)) == first_cell[constant]).all(axis=0)]
    detected[constant] = 0
    return shrunk_rates(totals, depth, strata), detected


def shrunk_rates(totals: np.ndarray, depth: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Turn (strata, genes) counts into counts per unit of depth, of which none is zero."""
    overall = np.maximum(totals.sum(axis=0), 1e-6) / depth.sum()
    return (totals + PRIOR_COUNTS) / (np.bincount(strata, depth)[:, None] + PRIOR_COUNTS / overall)


def _detection(blocks: Blocks) -> np.ndarray:
    """Count cells that are neither zero nor at the gene's minimum, which is what zero becomes by scaling."""
    floor = reduce(np.minimum, (to_host(block.min(axis=0)) for _, block in blocks()))
    counts = np.zeros((2, len(floor)))
    for _, block in blocks():
        counts[0] += to_host((block != 0).sum(axis=0, dtype=np.int32))
        counts[1] += to_host((block > namespace(block).asarray(floor)).sum(axis=0, dtype=np.int32))
    return counts.min(axis=0)


def normal_scores(blocks: Iterator[Array], n_cells: int, n_genes: int, dtype: np.dtype) -> np.ndarray:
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
