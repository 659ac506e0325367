"""Read an AnnData once into groups of cells over the chosen genes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.messages import logger
from ..compute.machine import Resources
from ..core.constants import VARIABLE_GENES
from ..core.pairs import pairs_at, position_of
from ..core.settings import Model
from ..networks.caveats import Caveat
from ..networks.genes import Genes
from .adjustment import Adjustment, adjust
from .cells import StoredCells
from .features import are_nuclear
from .input_checks import InputChecks
from .obs import Obs
from .opened import open_cells
from .pairing import sketch
from .prior import prior_positions, read_prior
from .record import describe_cells, describe_input
from .selection import Selection
from .technical import Technical, marking_another_group
from .values.recipe import Recipe


@dataclass(frozen=True)
class Dataset:
    """An AnnData, ready for the method."""

    cells: StoredCells
    #: The genes of the cells, and all that were asked for. They differ if there was a screen.
    genes: Genes
    all_genes: Genes
    #: The genes in the data that are not in the model.
    unchosen: Genes
    #: For `all_genes` and then for those: :attr:`Survey.level` and :attr:`Survey.expressed`.
    levels: np.ndarray
    expressed: np.ndarray
    #: For windows of time: :attr:`Survey.means` of `all_genes`.
    window_means: np.ndarray | None
    #: The positions of the prior's pairs among `all_genes`.
    all_prior: np.ndarray | None
    recipe: Recipe
    selection: Selection
    obs: Obs
    adjustment: Adjustment
    #: What was decided about the matrix and the genes.
    input_record: dict[str, Any]
    technical: Technical
    #: Groups by `all_genes`: the mean expression, where groups can have markers.
    expression: np.ndarray | None
    #: As from :func:`.pairing.sketch`.
    sketches: np.ndarray
    #: Once there is a fit: the positions of the pairs that pass, and the caveats that their cells give their rows.
    leaning: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def record(self) -> dict[str, Any]:
        """All that was asked for and decided about the input."""
        treatment = {"transform": self.recipe.transform, "treatment": self.recipe.describe()}
        return self.input_record | treatment | describe_cells(self.obs, self.adjustment)

    @cached_property
    def prior(self) -> np.ndarray | None:
        """The positions of the prior's pairs among `genes`."""
        if self.all_prior is None or self.cells.screened is None:
            return self.all_prior
        ends, kept = np.array(pairs_at(self.all_prior, len(self.all_genes.ids))), self.cells.screened.kept
        first, second = np.searchsorted(kept, ends[:, np.isin(ends, kept).all(axis=0)])
        return position_of(first, second, len(kept))

    def ranked(self) -> Dataset | None:
        """Give the same cells as normal scores of their ranks, if that could mend a failed check."""
        continuous = self.recipe.kind in ("continuous", "intensities") and self.recipe.transform != "rank"
        if not (continuous and self.cells.can_be_ranked):
            return None
        return replace(self, cells=self.cells.ranked(), recipe=replace(self.recipe, transform="rank"))

    def cleaned(self, measures: list[str]) -> Dataset:
        """Regress out those of these measures that have not been, or else leave out their worst cells."""
        obs, adjustment, cells = self.obs, self.adjustment, self.cells
        fresh = [
            name
            for name in measures
            if not obs.quality.measures[name].of_doublets and name not in adjustment.covariates.numeric
        ]
        for name in fresh:
            adjustment = adjustment.with_measure(name, obs)
        if not fresh:
            obs = obs.trimmed(measures, self.selection.min_cells)
            cells = cells.among([obs.grouping.codes[each] >= 0 for each in cells.members], checked=True)
        return replace(self, obs=obs, adjustment=adjustment, cells=cells.given(adjustment.covariates))

    def caveats(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Give the (pairs, groups) caveats of pairs of `all_genes`, other than shared reads."""
        caveats, nuclear = np.zeros(weight.shape, np.uint8), are_nuclear(pd.Index(self.all_genes.symbols))
        caveats[nuclear[first] | nuclear[second]] = int(Caveat.NUCLEAR_SHARE)
        if self.expression is not None:
            # Molecules of other cells bring both genes at once, so they cannot make a negative edge.
            marked = marking_another_group(self.expression, first, second) & (weight > 0)
            caveats[marked] |= int(Caveat.MARKERS_OF_ANOTHER_GROUP)
        if self.leaning:
            rows = pd.Index(self.leaning[0]).get_indexer(position_of(first, second, len(self.all_genes.ids)))
            caveats[rows >= 0] |= self.leaning[1][rows[rows >= 0]]
        return caveats


@contextmanager
def open_dataset(
    adata: AnnData,
    selection: Selection,
    model: Model,
    resources: Resources,
    obs: Obs | None = None,
    *,
    screen: bool = True,
) -> Iterator[Dataset]:
    """Check all that can be checked cheaply, and only then read the matrix."""
    obs = obs or Obs.read(adata, selection)
    selection = replace(selection, prior=read_prior(selection.prior))
    with ExitStack() as stack:
        source, obs, survey = stack.enter_context(open_cells(adata, selection, obs, model, resources, screen=screen))
        pool, recipe, grouping = source.pool, source.recipe, obs.grouping
        logger.info("%s: %s", source.chunks.matrix.name, recipe.describe())
        grouping.warn_of_losses(selection.min_cells)
        if readings := obs.covariates.describe(grouping.cells):
            logger.info("Covariates: %s", "; ".join(readings))
        pool.log_choice(len(columns := pool.choose(survey.spread)))
        genes = Genes.all_shown(pool.labels(columns), pool.ids[columns].tolist(), pool.symbols[columns].tolist())
        prior = None if selection.prior is None else prior_positions(selection.prior, genes)
        screens, kept = source.needs_screen and model.screens(len(columns)), np.arange(len(columns))
        if source.needs_screen and not screens:
            source = stack.enter_context(source.resized(len(columns)))
        cells = StoredCells(source, grouping, obs.covariates, survey, columns)
        adjustment = adjust(adata, selection, source, obs, cells, survey.spread[columns])
        if screens:
            variable = np.isin(columns, replace(pool, n_wanted=VARIABLE_GENES).choose(survey.spread))
            cells = cells.given(adjustment.covariates)
            kept = (screened := cells.screen(variable)).kept
            source = stack.enter_context(source.resized(len(kept)))
            cells = StoredCells(source, grouping, obs.covariates, survey, columns[kept])
            cells.screened = screened
        cells = cells.given(adjustment.covariates, InputChecks.read(adata, source, grouping.cells, adjustment.check))
        others = np.delete(np.arange(len(pool.ids)), columns)
        has_markers = grouping.times is None and (recipe.has_counts or recipe.kind == "log-normalised")
        yield Dataset(
            cells,
            Genes.all_shown(genes.labels[kept], genes.ids[kept], genes.symbols[kept]),
            genes,
            Genes.all_shown(pool.symbols[others], pool.ids[others], pool.symbols[others]),
            survey.level[np.append(columns, others)].astype(np.float32),
            survey.expressed[np.append(columns, others)],
            None if grouping.times is None else survey.means[:, columns].astype(np.float32),
            prior,
            recipe,
            selection,
            obs,
            adjustment,
            describe_input(adata, selection, source, grouping, cells.n_repeated),
            Technical.of(obs, automatic=bool(selection.technical)),
            np.expm1(survey.means[:, columns]) if has_markers else None,
            sketch(source.chunks.matrix.obs_names, obs.labelled)[
                pd.Index(obs.labelled.names).get_indexer(grouping.names)
            ],
        )
