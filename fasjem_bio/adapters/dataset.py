"""Read an AnnData once into groups of cells over the chosen genes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._annotations import as_list, check_anndata, group_colors
from ..core.backward.factors import Factors
from ..core.groups import Groups, revisiting_step
from ..core.machine import Resources, Workload
from ..core.messages import listing, logger, warn
from ..core.moments import GroupSummary
from ..core.settings import Model
from ..core.stats.checks import Check
from ..core.stats.null import FEWEST_GENES
from .covariates import Covariates
from .genes import GenePool
from .grouping import Grouping, pooled_labels
from .pieces import split_by_group
from .prior import prior_positions, read_prior
from .selection import Selection
from .source import Source, open_source
from .survey import survey_genes
from .suspects import Suspects, separate_samples
from .values.depth import ENOUGH_GENES, check_depth
from .values.residuals import GroupPlan, correlate_group

#: Depth from fewer genes than this depends so much on each of them that removing it links them.
_FEW_GENES = 50
#: The fewest and the most genes that stand in for a small panel in the checks.
_WITNESSES = (100, 500)


@contextmanager
def open_dataset(
    adata: AnnData,
    selection: Selection,
    model: Model,
    resources: Resources,
    grouping: Grouping | None = None,
    covariates: Covariates | None = None,
) -> Iterator[Dataset]:
    """Check all that can be checked cheaply, and only then read the matrix. What is not given is read from ``obs``."""
    check_anndata(adata)
    grouping = grouping or Grouping.read(adata, selection)
    covariates = covariates or Covariates.read(adata, selection.covariates, grouping.cells)
    selection = replace(selection, prior=read_prior(selection.prior))
    with open_source(adata, selection, grouping, model, resources) as source:
        yield Dataset(adata, source, selection, grouping, covariates)


class Dataset:
    """Each group's cells, kept as pieces wherever the machine has room, so that any subset can be correlated."""

    def __init__(
        self, adata: AnnData, source: Source, selection: Selection, grouping: Grouping, covariates: Covariates
    ) -> None:
        pool, recipe, matrix = source.pool, source.recipe, source.chunks.matrix
        logger.info("%s: %s", matrix.name, recipe.describe())
        if recipe.depth is not None:
            grouping = grouping.without(recipe.depth == 0, selection.min_cells)
        grouping.warn_of_losses(selection.min_cells)
        self.machine = source.machine
        self.groups = grouping.names
        self.members = grouping.members()
        self._covariates = covariates
        if spent := [name for name, cells in zip(self.groups, self.members, strict=True) if not self._has_room(cells)]:
            raise _too_many_covariates(spent)
        self._suspects = Suspects.read(adata, selection, grouping.cells)
        self._checks = _check_depth(adata, source, selection, grouping.cells)

        self._source, self._grouping = source, grouping
        self._read_genes(pool)
        pool.log_choice(len(self.genes))
        #: The positions of the prior's pairs.
        self.prior = None if selection.prior is None else prior_positions(selection.prior, self.gene_ids, self.symbols)
        n_repeated = sum(int((~kept).sum()) for kept in self._distinct)
        self._checks.append(_check_repeats(n_repeated))
        self.has_count_model, self.has_whole_counts = recipe.transform == "pearson", recipe.has_whole_counts
        pools = pooled_labels(selection.groups) if isinstance(selection.groups, Mapping) else {}
        sample_column, sample_sets = separate_samples(adata, grouping)
        #: What was asked for and what was decided, for the result's parameters.
        self.record: dict[str, Any] = {
            "groupby": selection.groupby,
            "pooled_labels": list(pools),
            "pooled_into": list(pools.values()),
            "sample_column": sample_column,
            "sample_sets": sample_sets,
            "min_cells": selection.min_cells,
            "covariates": as_list(selection.covariates),
            "categorical_covariates": list(covariates.factors),
            "layer": matrix.layer,
            "use_raw": matrix.is_raw,
            "source": matrix.name,
            "source_reason": matrix.reason,
            "depth": selection.depth,
            "values": recipe.kind,
            "transform": recipe.transform,
            "treatment": recipe.describe(),
            "n_top_genes": selection.n_top_genes if selection.mask_var is None else None,
            "mask_var": selection.mask_var if isinstance(selection.mask_var, str | None) else "given as an array",
            "gene_symbols": selection.gene_symbols,
            "included_genes": pool.symbols[pool.included].tolist(),
            "prior": None if selection.prior is None else selection.prior.name,
            "excluded_genes": pool.excluded,
            "left_out_groups": list(grouping.left_out),
            "left_out_sizes": list(grouping.left_out.values()),
            "n_unlabelled_cells": grouping.n_unlabelled,
            "n_empty_cells": grouping.n_empty,
            "n_repeated_cells": n_repeated,
            "other_feature_types": list(pool.set_aside),
            "n_other_features": sum(pool.set_aside.values()),
            "group_colors": group_colors(adata, selection.groupby, self.groups),
        }

    def correlate(self, used: Sequence[np.ndarray] | None = None) -> Groups:
        """Correlate all cells, or those that `used` marks among each group's members."""
        machine = self.machine
        rows = [np.arange(len(cells)) for cells in self.members] if used is None else list(map(np.flatnonzero, used))

        def revisit(factors: Mapping[int, Factors]) -> list[GroupSummary]:
            jobs = [self.job(k, rows[k][:: revisiting_step(len(rows[k]))], factors=each) for k, each in factors.items()]
            return list(machine.runner.map(_summarise_group, jobs))

        jobs = [self.job(k, each, watch=used is None) for k, each in enumerate(rows)]
        kept = machine.runner.keep(correlate_group, jobs, parts=2, label="Correlating", costs=list(map(len, rows)))
        groups = Groups.from_results(kept, machine, np.argsort(self.gene_ids), revisit)
        spent = [name for name, dof in zip(self.groups, groups.dof, strict=True) if dof < 1]
        if spent:
            raise _too_many_covariates(spent)
        silent = [name for name, each in zip(self.groups, groups.summaries, strict=True) if each.active.sum() < 2]
        if silent and used is None:
            warn(f"Fewer than two of the genes are detected in {listing(silent)}, so there are no edges there.")
        return groups

    def checks(self, groups: Groups) -> list[Check]:
        """Give the checks of the input, from the correlation of all cells."""
        return [*self._checks, self._suspects.check(self.members, groups.summaries, self.record["covariates"])]

    def witnesses(self) -> Dataset | None:
        """Give the same cells over more genes, if too few were chosen to check values that may have been processed."""
        pool = self._source.pool
        if len(self.genes) >= FEWEST_GENES or self._source.recipe.has_counts or len(pool.ids) < _WITNESSES[0]:
            return None
        n_wanted = min(_WITNESSES[1], len(pool.ids))
        if not self.machine.budget.has_room_for(Workload(n_wanted, self._grouping.sizes, Model()), self.machine.dtype):
            return None
        wider = copy(self)
        wider._read_genes(replace(pool, candidates=np.arange(len(pool.ids)), n_wanted=n_wanted))
        return wider

    def _read_genes(self, pool: GenePool) -> None:
        chunks, recipe, grouping = self._source.chunks, self._source.recipe, self._grouping
        stored = grouping.members()
        survey = (
            survey_genes(chunks, grouping, recipe, self.machine.backend)
            if pool.needs_ranking or recipe.depth_is_total
            else None
        )
        columns = pool.choose(survey.spread if survey else None)
        self.genes = pool.labels(columns)
        self.gene_ids: list[str] = pool.ids[columns].tolist()
        self.symbols: list[str] = pool.symbols[columns].tolist()
        self.unchosen = pool.symbols.delete(columns).to_numpy(object)
        weights = survey.depth_weights if survey else None
        self._pieces, depth, repeated = split_by_group(chunks, grouping, columns, recipe, weights)
        self._recipe = replace(recipe, depth=depth).subset(np.arange(len(grouping.codes)), columns)
        self._depth_shares = None if weights is None else weights.shares[:, columns]
        #: Which of each group's stored cells are its members.
        self._distinct = [~repeated[cells] | (not self._has_room(cells[~repeated[cells]])) for cells in stored]
        self.members = [cells[kept] for cells, kept in zip(stored, self._distinct, strict=True)]

    def job(self, group: int, rows: np.ndarray, *, watch: bool = False, factors: Factors | None = None) -> tuple:
        """Give the arguments of :class:`GroupCells` for some of a group's members."""
        cells = self.members[group][rows]
        used = np.zeros(len(self._distinct[group]), bool)
        used[np.flatnonzero(self._distinct[group])[rows]] = True
        recipe = self._recipe.subset(cells)
        design = self._covariates.design(cells, recipe.depth, crossed=recipe.transform == "pearson")
        # A block of cells is on the device, and its rows of the design are made dense on the host.
        n_rows = min(self.machine.dense_entries // len(self.genes), self.machine.budget.rows_per_block(design.shape[1]))
        plan = GroupPlan(
            used=used,
            recipe=recipe,
            strata=self._covariates.strata(cells),
            design=design,
            depth_shares=None if self._depth_shares is None else self._depth_shares[group],
            rows_per_block=max(n_rows, 1),
            watched=self._suspects.within(cells) if watch else (),
            factors=factors,
        )
        return self._pieces[group], plan, self.machine.backend, self.machine.dtype

    def _has_room(self, cells: np.ndarray) -> bool:
        n_levels = self._covariates.most_levels(cells)
        return len(cells) - n_levels >= 3


def _summarise_group(*arguments: Any) -> GroupSummary:
    return correlate_group(*arguments)[1]


def _check_depth(adata: AnnData, source: Source, selection: Selection, cells: np.ndarray) -> list[Check]:
    """Check a depth that is the sum of the genes at hand, if some may be missing."""
    n_genes = source.chunks.shape[1]
    if selection.depth is not None or not source.recipe.depth_is_total:
        return []
    # Beside other kinds of features, larger totals are simply those of all features.
    whole = n_genes >= ENOUGH_GENES or source.chunks.lacks_features
    check = Check("depth", "", True, 1.0) if whole else check_depth(adata, source.recipe, cells)
    if check.passed and n_genes < _FEW_GENES:
        warn(
            f"Sequencing depth comes from only {n_genes} genes, which can create negative edges. Pass all genes and "
            "choose among them with mask_var, name each cell's total with depth, or use transform='none'."
        )
    return [check]


def _check_repeats(count: int) -> Check:
    advice = (
        f"{count:,} cells are exact copies of others in their group, as after resampling or joining data sets that "
        "overlap. They were left out, and each cell counts once. Remove them from adata to silence this."
    )
    return Check("repeats", "", not count, count, advice if count else "")


def _too_many_covariates(groups: Sequence[str]) -> ValueError:
    return ValueError(
        f"The covariates leave no degrees of freedom in {listing(groups)}: there are about as many terms as cells. "
        "Use fewer covariates or levels, or raise min_cells."
    )
