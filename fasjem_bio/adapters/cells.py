"""The cells of an AnnData over the chosen genes, as the input of the method."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.messages import listing, logger
from ..compute.machine.budget import CELLS_PER_SUM
from ..core.checks import Check
from ..core.constants import FALSE_NEIGHBORS_PER_GENE, FEWEST_GENES
from ..core.moments.cells import Cells
from ..core.moments.group import Factors
from ..core.moments.groups import Groups, Screened
from ..core.screen.genes import partner_pvalues
from ..core.settings import Model
from .covariates import Covariates
from .grouping import Grouping
from .input_checks import InputChecks
from .pieces import split_by_group
from .source import Source
from .survey import Survey
from .values.residuals import GroupPlan, correlate_group, lay_out_group

#: The fewest and the most genes that stand in for a small panel in the checks.
_WITNESSES = (100, 500)
#: A slab for the screen takes so many of the bytes that the budget allows for each entry of a chunk.
_BYTES_PER_SLAB_ENTRY = 8


class StoredCells(Cells):
    """Each group's cells, kept as pieces wherever the machine has room, so that any subset can be correlated.

    Without `columns` they keep all genes, sparse if they were, which only :mod:`.every_gene` reads.
    """

    def __init__(
        self,
        source: Source,
        grouping: Grouping,
        covariates: Covariates,
        survey: Survey,
        columns: np.ndarray | None,
        checks: InputChecks | None = None,
    ) -> None:
        chunks, pool, recipe, stored = source.chunks, source.pool, source.recipe, grouping.members()
        self._source, self._grouping, self._checks = source, grouping, checks
        self.covariates = covariates.along(grouping.times, grouping.codes)
        self.names, self.machine, self.correlate = grouping.names, source.machine, correlate_group
        self._refuse([not self._has_room(cells) for cells in stored])
        #: The chosen genes, as indices into the pool.
        self.columns = np.arange(len(pool.ids)) if columns is None else columns
        self._survey = survey
        weights = survey.depth_weights
        self._pieces, depth, repeated = split_by_group(chunks, grouping, columns, recipe, weights)
        self._recipe = replace(recipe, depth=depth).subset(np.arange(len(grouping.codes)), self.columns)
        self._depth_shares = None if weights is None else weights.shares[:, self.columns]
        distinct = [~repeated[cells] | (not self._has_room(cells[~repeated[cells]])) for cells in stored]
        self.n_repeated = sum(int((~kept).sum()) for kept in distinct)
        self._stored = stored
        self._use(distinct)

    @cached_property
    def gene_order(self) -> np.ndarray:  # type: ignore[override]
        """The genes in the order of their ids."""
        return np.argsort(self._source.pool.ids[self.columns].tolist())

    def among(self, marks: Sequence[np.ndarray], *, checked: bool = False) -> StoredCells:
        """Keep the marked members of each group. The checks of the input are repeated for them only if `checked`."""
        used = [each.copy() for each in self._used]
        for each, marked in zip(used, marks, strict=True):
            each[each] = marked
        subset = self._changed(_checks=self._checks if checked else None)
        subset._use(used)
        return subset

    def given(self, covariates: Covariates, checks: InputChecks | None = None) -> StoredCells:
        """Take other covariates and, if there are any, other checks of the input."""
        covariates = covariates.along(self._grouping.times, self._grouping.codes)
        return self._changed(covariates=covariates, _checks=checks or self._checks)

    @property
    def can_be_ranked(self) -> bool:
        """Whether there is room to hold a whole group."""
        workload = Model().workload(len(self.columns), self.sizes, whole_groups=True)
        return self.machine.budget.has_room_for(workload, self.machine.dtype)

    def ranked(self) -> StoredCells:
        """Take normal scores of the ranks."""
        return self._changed(_recipe=replace(self._recipe, transform="rank"))

    def job(self, group: int, step: int = 1, factors: Factors | None = None) -> tuple:
        """Give the arguments of :class:`GroupCells` for every so many of a group's members."""
        plan = replace(self.plan(group, np.arange(0, self.sizes[group], step)), factors=factors)
        return self._pieces[group], plan, self.machine.backend, self.machine.dtype

    def plan(self, group: int, rows: np.ndarray) -> GroupPlan:
        """Say how these members of a group become residuals."""
        cells, used = self.members[group][rows], np.zeros(len(self._used[group]), bool)
        used[np.flatnonzero(self._used[group])[rows]] = True
        recipe, machine = self._recipe.subset(cells), self.machine
        design = self.covariates.design(cells, recipe.depth, by_strata=recipe.transform == "pearson")
        # A block of cells is on the device, and its rows of the design are made dense on the host.
        n_rows = min(machine.dense_entries // len(self.columns), machine.budget.rows_per_block(design.shape[1]))
        return GroupPlan(
            used=used,
            recipe=recipe,
            strata=self.covariates.strata(cells),
            design=design,
            depth_shares=None if self._depth_shares is None else self._depth_shares[group],
            rows_per_block=max(n_rows, 1),
        )

    @cached_property
    def groups(self) -> Groups:
        """The correlations and moments, unless the covariates have used up a group."""
        self._refuse((groups := super().groups).dof < 1)
        return groups

    def checks(self) -> list[Check]:
        """Give the checks of depth, repeats and samples."""
        return self._checks.of(self.groups, self.n_repeated) if self._checks else []

    def witnesses(self) -> StoredCells | None:
        """Give the same cells over more genes, if too few were chosen to check values that may have been processed."""
        source, n_genes = self._source, min(_WITNESSES[1], len(self._source.pool.ids))
        if not self._checks or len(self.columns) >= FEWEST_GENES or source.recipe.has_counts or n_genes < _WITNESSES[0]:
            return None
        if not self.machine.budget.has_room_for(Model().workload(n_genes, self.sizes), self.machine.dtype):
            return None
        pool = replace(source.pool, candidates=np.arange(len(source.pool.ids)), n_wanted=n_genes)
        return StoredCells(source, self._grouping, self.covariates, self._survey, pool.choose(self._survey.spread))

    def screen(self, always: np.ndarray) -> Screened:
        """Keep the genes that `always` marks, and those with a partner. The stored cells are used up."""
        machine, n_genes = self.machine, len(self.columns)
        n_cells = min(_BYTES_PER_SLAB_ENTRY * machine.budget.rows_per_block(n_genes), CELLS_PER_SUM)
        n_cells //= 1 if self._recipe.transform == "pearson" and machine.dtype == np.float32 else machine.dtype.itemsize
        n_slabs = -(-max(self.sizes) // n_cells)
        # No product is taken of these blocks, so they may be small enough to stay in the cache.
        plans = [self.plan(k, np.arange(size)) for k, size in enumerate(self.sizes)]
        plans = [replace(plan, rows_per_block=-(-plan.rows_per_block // 4)) for plan in plans]
        shared = machine.backend, machine.dtype, n_cells, n_slabs
        jobs = [(*own, *shared) for own in zip(self._pieces, plans, strict=True)]
        slabs = machine.runner.keep(lay_out_group, jobs, parts=n_slabs + 1, label="Taking residuals", costs=self.sizes)
        del jobs, self._pieces
        pvalue, groups = partner_pvalues(slabs, machine)
        kept = np.flatnonzero(always | (pvalue <= FALSE_NEIGHBORS_PER_GENE / n_genes))
        logger.info("Screened %d genes; %d of them are variable or have a partner", n_genes, len(kept))
        return Screened(groups, kept, ~always[kept])

    def _changed(self, **attributes: Any) -> StoredCells:
        changed = copy(self)
        vars(changed).pop("groups", None)
        vars(changed).update(attributes)
        return changed

    def _use(self, used: list[np.ndarray]) -> None:
        self._used = used
        #: The rows in the AnnData of each group's cells.
        self.members = [cells[kept] for cells, kept in zip(self._stored, used, strict=True)]
        self.sizes = list(map(len, self.members))

    def _has_room(self, cells: np.ndarray) -> bool:
        return len(cells) - self.covariates.most_levels(cells) >= 3

    def _refuse(self, spent: Iterable[bool]) -> None:
        if names := [name for name, each in zip(self.names, spent, strict=True) if each]:
            raise ValueError(
                f"The covariates leave no degrees of freedom in {listing(names)}: there are about as many terms as "
                "cells. Use fewer covariates or levels, or raise min_cells."
            )
