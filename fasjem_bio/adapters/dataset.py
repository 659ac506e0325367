"""Read an AnnData once into groups of cells over the chosen genes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from ..core.backward import Groups
from ..core.machine import Handle, Machine, Resources, Workload
from ..core.messages import listing, logger, warn
from ..core.model import Model
from .covariates import Covariates
from .depth import DepthWeights
from .entries import entries_of
from .genes import GenePool
from .grouping import Grouping, group_colors
from .matrix import Chunks, Matrix
from .recipe import Recipe
from .recognise import recognise
from .residuals import GroupPlan, correlate_group
from .selection import Selection, as_list
from .survey import survey_genes


@contextmanager
def open_dataset(adata: AnnData, selection: Selection, model: Model, resources: Resources) -> Iterator[Dataset]:
    """Check all that can be checked cheaply, and only then read the matrix."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData, not a {type(adata).__name__}. For arrays use fasjem_bio.FASJEM.")
    matrix = Matrix.choose(adata, selection)
    grouping = Grouping.read(adata, selection)
    covariates = Covariates.read(adata, selection.covariates, grouping.cells)
    pool = GenePool.read(adata, matrix, selection)
    workload = Workload(
        pool.n_wanted, grouping.sizes, model, whole_groups=selection.transform == "rank", on_disk=matrix.on_disk
    )
    with resources.open(workload) as machine:
        dataset = Dataset(Chunks(matrix, machine), selection, grouping, covariates, pool, machine)
        dataset.record["group_colors"] = group_colors(adata, selection.groupby, dataset.groups)
        yield dataset


class Dataset:
    """Each group's cells, kept as pieces wherever the machine has room, so that any subset can be correlated."""

    def __init__(
        self,
        chunks: Chunks,
        selection: Selection,
        grouping: Grouping,
        covariates: Covariates,
        pool: GenePool,
        machine: Machine,
    ) -> None:
        recipe = recognise(chunks, grouping.cells, selection.transform)
        logger.info("%s: %s", chunks.matrix.name, recipe.describe())
        if recipe.depth is not None:
            grouping = grouping.without(recipe.depth == 0, selection.min_cells)
        grouping.warn_of_losses(selection.min_cells)
        self.machine = machine
        self.groups = grouping.names
        self.members = grouping.members()
        self._covariates = covariates
        self._check_room_for_covariates()

        survey = survey_genes(chunks, grouping, recipe) if pool.needs_ranking or recipe.depth_is_total else None
        columns = pool.choose(survey.spread if survey else None)
        self.genes = pool.labels(columns)
        self.gene_ids: list[str] = pool.ids[columns].tolist()
        self.symbols: list[str] = pool.symbols[columns].tolist()
        weights = survey.depth_weights if survey else None
        self._pieces, depth = _split_by_group(chunks, grouping, columns, recipe, weights)
        self._recipe = replace(recipe, depth=depth).subset(np.arange(len(grouping.codes)), columns)
        self._depth_shares = None if weights is None else weights.shares[:, columns]
        #: What was asked for and what was decided, for the result's parameters.
        self.record: dict[str, Any] = {
            "groupby": selection.groupby,
            "min_cells": selection.min_cells,
            "covariates": as_list(selection.covariates),
            "categorical_covariates": list(covariates.factors),
            "layer": selection.layer,
            "use_raw": bool(selection.use_raw),
            "values": recipe.kind,
            "transform": recipe.transform,
            "treatment": recipe.describe(),
            "n_top_genes": selection.n_top_genes if selection.mask_var is None else None,
            "mask_var": selection.mask_var if isinstance(selection.mask_var, str | None) else "given as an array",
            "gene_symbols": selection.gene_symbols,
            "excluded_genes": pool.excluded,
            "left_out_groups": list(grouping.left_out),
            "left_out_sizes": list(grouping.left_out.values()),
            "n_unlabelled_cells": grouping.n_unlabelled,
            "n_empty_cells": grouping.n_empty,
        }

    def correlate(self, used: Sequence[np.ndarray] | None = None) -> Groups:
        """Correlate all cells, or those that `used` marks in each group."""
        machine = self.machine
        masks = [np.ones(len(cells), bool) for cells in self.members] if used is None else used
        jobs = [
            (pieces, self._plan(k, mask), machine.backend, machine.dtype)
            for k, (pieces, mask) in enumerate(zip(self._pieces, masks, strict=True))
        ]
        groups = Groups.from_results(machine.runner.keep(correlate_group, jobs, parts=2, label="Correlating"), machine)
        spent = [name for name, dof in zip(self.groups, groups.dof, strict=True) if dof < 1]
        if spent:
            raise _too_many_covariates(spent)
        silent = [name for name, each in zip(self.groups, groups.summaries, strict=True) if each.active.sum() < 2]
        if silent and used is None:
            warn(f"Fewer than two of the genes are detected in {listing(silent)}, so there are no edges there.")
        return groups

    def release_cells(self) -> None:
        """Free the pieces when nothing more will be correlated."""
        self._pieces = []

    def _plan(self, group: int, used: np.ndarray) -> GroupPlan:
        cells = self.members[group][used]
        shares = None if self._depth_shares is None else self._depth_shares[group]
        recipe = self._recipe.subset(cells)
        design = self._covariates.design(cells, recipe.depth, crossed=recipe.transform == "pearson")
        rows_per_block = self.machine.budget.rows_per_block(len(self.genes))
        return GroupPlan(used, recipe, self._covariates.strata(cells), design, shares, rows_per_block)

    def _check_room_for_covariates(self) -> None:
        def n_levels(cells: np.ndarray) -> int:
            return max((len(np.unique(codes[cells])) for codes in self._covariates.factors.values()), default=1)

        spent = [
            name for name, cells in zip(self.groups, self.members, strict=True) if len(cells) - n_levels(cells) < 3
        ]
        if spent:
            raise _too_many_covariates(spent)


def _too_many_covariates(groups: Sequence[str]) -> ValueError:
    return ValueError(
        f"The covariates leave no degrees of freedom in {listing(groups)}: there are about as many terms as cells. "
        "Use fewer covariates or levels, or raise min_cells."
    )


def _split_by_group(
    chunks: Chunks, grouping: Grouping, columns: np.ndarray, recipe: Recipe, weights: DepthWeights | None
) -> tuple[list[list[Handle]], np.ndarray | None]:
    """Keep the chosen genes of each group's cells. Given weights, also measure depth anew from all genes."""
    runner, n_groups = chunks.runner, len(grouping.names)
    per_count = None if weights is None else runner.share(weights.per_count)
    held = chunks.holding(grouping.cells)
    jobs = [
        (chunk, rows, columns, grouping.codes[cells], n_groups, recipe.subset(cells), per_count)
        for chunk, rows, cells in held
    ]
    kept = runner.keep(_split_chunk, jobs, parts=n_groups + 1, label="Sorting cells")
    pieces: list[list[Handle]] = [[] for _ in range(n_groups)]
    depth = np.zeros(len(grouping.codes))
    for (_, _, cells), (*parts, chunk_depth) in zip(held, kept, strict=True):
        depth[cells] = runner.fetch(chunk_depth)
        for k in np.unique(grouping.codes[cells]):
            pieces[k].append(parts[k])
    if weights is None or recipe.depth is None:
        return pieces, recipe.depth
    for cells in grouping.members():  # Back on the scale of the totals, to which counts are normalised.
        depth[cells] *= recipe.depth[cells].mean() / depth[cells].mean()
    return pieces, depth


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
    pieces, depth = [None] * n_groups, np.zeros(len(rows))
    for k in np.unique(codes):
        members = np.flatnonzero(codes == k)
        entries = recipe.subset(members).restore(entries_of(matrix, members))
        pieces[k] = entries_of(entries.matrix, columns=columns).matrix
        if weights is not None:
            depth[members] = entries.sum_by_cell(entries.values * entries.per_gene(weights[k]))
    return [*pieces, depth]
