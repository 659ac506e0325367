"""Each group's cells over the chosen genes, as the input of the method."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.messages import listing, logger
from ...compute.machine import Machine
from ...compute.machine.budget import CELLS_PER_SUM
from ..constants import CELLS_FOR_PATTERNS, CELLS_PER_SQUARE, CELLS_WITH_PATTERNS, FALSE_NEIGHBORS_PER_GENE
from ..moments.cells import Cells
from ..moments.group import Factors
from ..moments.groups import Groups, Screened
from ..places.neighbours import Places
from ..places.rings import Patterns, dependence, shows_patterns
from ..screen.genes import partner_pvalues
from ..settings import Model
from .covariates import Covariates
from .depth import DepthWeights
from .drift import drift_of, sums_in_window
from .patterns import lags_in_group, patterns_in_group, sum_of_genes
from .preprocessing import Preprocessing
from .residuals import GroupPlan, correlate_group, lay_out_group
from .sorting import split_by_group
from .survey import ChunkedCells

#: A slab for the screen takes so many of the bytes that the budget allows for each entry of a chunk.
_BYTES_PER_SLAB_ENTRY = 8


class StoredCells(Cells):
    """Each group's cells, kept as blocks wherever the machine has room, so that any subset can be correlated.

    Without `columns` they keep all genes, sparse if they were, which only :mod:`..programmes.all_genes` reads.
    """

    def __init__(
        self,
        chunked: ChunkedCells,
        columns: np.ndarray | None,
        preprocessing: Preprocessing,
        weights: DepthWeights | None,
        covariates: Covariates,
        machine: Machine,
        places: Places | None = None,
        spilt: np.ndarray | None = None,
    ) -> None:
        self._chunked, self.times, self.covariates = chunked, chunked.times, covariates
        self.names, self.machine, self.correlate = chunked.names, machine, correlate_group
        self._refuse([not self._has_room(cells) for cells in chunked.members])
        #: The chosen genes, among those of the chunks.
        self.columns = np.arange(len(chunked.gene_ids)) if columns is None else columns
        self._blocks, depth, repeated = split_by_group(chunked, columns, preprocessing, weights)
        self.preprocessing = replace(preprocessing, depth=depth).subset(np.arange(len(chunked.codes)), self.columns)
        #: On a section: where all cells lie, and the (groups, genes) that come only from neighbours.
        self.places, self._spilt = places, None if spilt is None else spilt[:, self.columns]
        #: Whether local means are taken out, since the genes have patterns.
        self.local, self._patterns = False, list[Patterns]()
        self._depth_shares = None if weights is None else weights.shares[:, self.columns]
        distinct = [~repeated[cells] | (not self._has_room(cells[~repeated[cells]])) for cells in chunked.members]
        self.n_repeated = sum(int((~kept).sum()) for kept in distinct)
        self._use(distinct)
        self._spilt_share = self._share_of_spill()
        self.covariates = self._completed(covariates)

    @cached_property
    def gene_order(self) -> np.ndarray:  # type: ignore[override]
        """The genes in the order of their ids."""
        return np.argsort(self._chunked.gene_ids[self.columns].tolist())

    def among(self, marks: Sequence[np.ndarray]) -> StoredCells:
        """Keep the marked members of each group."""
        used = [each.copy() for each in self._used]
        for each, marked in zip(used, marks, strict=True):
            each[each] = marked
        (subset := self._changed())._use(used)
        return subset

    def given(self, covariates: Covariates) -> StoredCells:
        """Take other covariates."""
        return self._changed(covariates=self._completed(covariates))

    @property
    def can_be_ranked(self) -> bool:
        """Whether there is room to hold a whole group."""
        workload = Model().workload(len(self.columns), self.sizes, whole_groups=True)
        return self.machine.budget.has_room_for(workload, self.machine.dtype)

    def ranked(self) -> StoredCells:
        """Take normal scores of the ranks."""
        return self._changed(preprocessing=replace(self.preprocessing, transform="rank"))

    def job(self, group: int, step: int = 1, factors: Factors | None = None) -> tuple:
        """Give the arguments of :class:`GroupCells` for every so many of a group's members."""
        plan = replace(self.plan(group, np.arange(0, self.sizes[group], step)), factors=factors)
        return self._blocks[group], plan, self.machine.backend, self.machine.dtype

    def plan(self, group: int, rows: np.ndarray) -> GroupPlan:
        """Say how these members of a group become residuals."""
        cells, used = self.members[group][rows], np.zeros(len(self._used[group]), bool)
        used[np.flatnonzero(self._used[group])[rows]] = True
        preprocessing, machine = self.preprocessing.subset(cells), self.machine
        design = self.covariates.design(cells, preprocessing.depth, by_strata=preprocessing.transform == "pearson")
        # A block of cells is on the device, and its rows of the design are made dense on the host.
        n_rows = min(machine.dense_entries // len(self.columns), machine.budget.rows_per_block(design.shape[1]))
        return GroupPlan(
            used=used,
            preprocessing=preprocessing,
            strata=self.covariates.strata(cells),
            design=design,
            depth_shares=None if self._depth_shares is None else self._depth_shares[group],
            rows_per_block=max(n_rows, 1),
            places=None if self.places is None else self.places.take(cells),
            local=self.local,
            spilt=None if self._spilt is None else self._spilt[group],
            spilt_column=self.covariates.spilt_column(preprocessing.depth),
        )

    @cached_property
    def groups(self) -> Groups:
        """The correlations and moments, unless the covariates have used up a group."""
        self._refuse((groups := super().groups).dof < 1)
        if not self.local:
            return groups
        rows = [self._places_of(k).sample(CELLS_WITH_PATTERNS) for k in range(len(self.names))]
        marks = [np.bincount(each, minlength=size) > 0 for each, size in zip(rows, self.sizes, strict=True)]
        cells = self.with_patterns().among(marks)
        patterns = [each.among(size) for each, size in zip(self._patterns, cells.sizes, strict=True)]
        groups = groups.depending(dependence(self.patterns(local=True)))
        return replace(groups, on_section=(groups, cells.groups.depending(dependence(patterns))))

    def given_place(self) -> StoredCells:
        """Take out local means, if genes have patterns."""
        if self.places is None or not shows_patterns(patterns := self.patterns()):
            return self
        return self._changed(local=True, _patterns=patterns)

    def with_patterns(self) -> StoredCells:
        """Leave the local means in."""
        return self._changed(local=False) if self.local else self

    def patterns(self, mixing: sparse.csr_matrix | None = None, *, local: bool = False) -> list[Patterns]:
        """Measure those of the genes in each group, and then those of any scores with these weights."""
        jobs, mixing = [], sparse.csr_matrix((len(self.columns), 0)) if mixing is None else mixing
        for k, size in enumerate(self.sizes):
            job = self._changed(local=local)._sampled(k, in_squares=local)
            jobs.append((*job, self.machine.budget.chunk_entries, len(job[1].strata) if local else size, mixing))
        return list(self.machine.runner.map(patterns_in_group, jobs, label="Measuring patterns"))

    def lags(self, ends: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Give :func:`lags_in_group` for (2, pairs) genes, as a mean over the (pairs, groups) that show each pair."""
        cells, weights, total = self.with_patterns(), shown * self.sizes, np.zeros((len(shown), 3), np.float32)
        groups = np.flatnonzero(shown.any(axis=0)).tolist()
        jobs = [(*cells._sampled(k, in_squares=True), ends[:, shown[:, k]]) for k in groups]
        for k, each in zip(groups, self.machine.runner.map(lags_in_group, jobs), strict=True):
            total[shown[:, k]] += each * (weights[:, k] / weights.sum(axis=1))[shown[:, k], None]
        return total

    def drift(self) -> np.ndarray | None:
        """Give the shifts between windows of time, within the samples."""
        if self.times is None:
            return None
        samples = np.split(self.covariates.strata(np.concatenate(self.members)), np.cumsum(self.sizes[:-1], dtype=int))
        sums = self.machine.runner.map(sums_in_window, [(*self.job(k), each) for k, each in enumerate(samples)])
        return drift_of(sums, counted=self.preprocessing.transform == "pearson")

    def screen(self, always: np.ndarray) -> Screened:
        """Keep the genes that `always` marks, and those with a partner. The stored cells are used up."""
        machine, n_genes = self.machine, len(self.columns)
        n_cells = min(_BYTES_PER_SLAB_ENTRY * max(1, machine.dense_entries // n_genes), CELLS_PER_SUM)
        n_cells //= (
            1 if self.preprocessing.transform == "pearson" and machine.dtype == np.float32 else machine.dtype.itemsize
        )
        n_slabs = -(-max(self.sizes) // n_cells)
        # No product is taken of these blocks, so they may be small enough to stay in the cache.
        plans = [self.plan(k, np.arange(size)) for k, size in enumerate(self.sizes)]
        plans = [replace(plan, rows_per_block=-(-plan.rows_per_block // 4)) for plan in plans]
        shared = machine.backend, machine.dtype, n_cells, n_slabs
        jobs = [(*own, *shared) for own in zip(self._blocks, plans, strict=True)]
        slabs = machine.runner.keep(lay_out_group, jobs, parts=n_slabs + 1, label="Taking residuals", costs=self.sizes)
        del jobs, self._blocks
        pvalue, groups = partner_pvalues(slabs, machine)
        kept = np.flatnonzero(always | (pvalue <= FALSE_NEIGHBORS_PER_GENE / n_genes))
        logger.info("Screened %d genes; %d of them are variable or have a partner", n_genes, len(kept))
        return Screened(groups, kept, ~always[kept])

    def _completed(self, covariates: Covariates) -> Covariates:
        return covariates.along(self.times, self._chunked.codes).beside(self._spilt_share)

    def _share_of_spill(self) -> np.ndarray | None:
        """Give how much of each cell is from its neighbours. That dilutes all of its own genes, and would link them."""
        if self._spilt is None or not self._spilt.any():
            return None
        share, jobs = np.zeros(len(self._chunked.codes)), list(zip(self._blocks, self._spilt, strict=True))
        for cells, sums in zip(self._chunked.members, self.machine.runner.map(sum_of_genes, jobs), strict=True):
            share[cells] = sums
        depth = self.preprocessing.depth
        return share / np.maximum(depth, 1e-9) if self.preprocessing.has_counts and depth is not None else share

    def _places_of(self, group: int) -> Places:
        assert self.places is not None
        return self.places.take(self.members[group])

    def _sampled(self, group: int, *, in_squares: bool) -> tuple:
        """Give the job for a sample of a group's cells: scattered ones, or ones that have their neighbours."""
        assert self.places is not None
        places, (least, per_root) = self._places_of(group), CELLS_FOR_PATTERNS
        rows = places.sample(
            max(least, int(per_root * len(places) ** 0.5)),
            in_squares * CELLS_PER_SQUARE * len(self.places) / len(places),
        )
        return self._blocks[group], self.plan(group, rows), self.machine.backend, self.machine.dtype

    def _changed(self, **attributes: Any) -> StoredCells:
        changed = copy(self)
        vars(changed).pop("groups", None)
        vars(changed).update(attributes)
        return changed

    def _use(self, used: list[np.ndarray]) -> None:
        self._used = used
        #: The rows in the matrix of each group's cells.
        self.members = [cells[kept] for cells, kept in zip(self._chunked.members, used, strict=True)]
        self.sizes = list(map(len, self.members))

    def _has_room(self, cells: np.ndarray) -> bool:
        return len(cells) - self.covariates.most_levels(cells) >= 3

    def _refuse(self, spent: Iterable[bool]) -> None:
        if names := [name for name, each in zip(self.names, spent, strict=True) if each]:
            raise ValueError(
                f"The covariates leave no degrees of freedom in {listing(names)}: there are about as many terms as "
                "cells. Use fewer covariates or levels, or raise min_cells."
            )
