"""Open an AnnData. Every call that reads cells comes through :func:`open_cells`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from anndata import AnnData

from .._utils.messages import listing, logger, warn
from ..compute.machine import Machine, Resources
from ..core.checks import Check
from ..core.constants import CARRYING_CELLS, MOST_MISSING, VARIABLE_GENES
from ..core.places.local_means import most_local_means
from ..core.settings import Model
from ..core.values.covariates import Covariates, crossed, n_levels
from ..core.values.preprocessing import Preprocessing
from ..core.values.stored import StoredCells
from ..core.values.survey import ChunkedCells, Survey, survey_genes
from ..matrix.chunks import Chunks, Matrix
from .gene_pool import GenePool
from .grouping import Grouping
from .obs import Obs
from .search import matrices_to_try
from .selection import Selection
from .tissue import Spillover
from .values.depth import check_depth, read_depth, totals_in_obs, with_depth
from .values.missing import Filling, MissingValuesError
from .values.recognise import recognise
from .vocabulary import Role


@dataclass
class Reader:
    """An AnnData whose matrix, values, depth, groups and samples are settled, and the machine to work on."""

    adata: AnnData
    selection: Selection
    #: With the cells that turned out to have no counts.
    all_obs: Obs
    chunks: Chunks
    pool: GenePool
    preprocessing: Preprocessing
    machine: Machine
    #: Opens a machine, which closes with the reader. It takes the genes of the model, whether the cells are on a GPU,
    #: and the genes that the chunks were cut for.
    open_machine: Callable[[int, bool, int], Machine]
    #: Whether the pool has too many genes for one model, so that `machine` is planned for their screen.
    needs_screen: bool
    filling: Filling | None
    #: The column of ``obs`` that gives the depth.
    depth_column: str | None

    @cached_property
    def obs(self) -> Obs:
        """What ``obs`` says of the cells that have counts."""
        obs, depth = self.all_obs, self.preprocessing.depth
        if depth is None:
            return obs
        return replace(obs, grouping=obs.grouping.without(depth == 0, self.selection.min_cells))

    @cached_property
    def survey(self) -> Survey:
        """A first pass over all genes."""
        return survey_genes(self.chunked(self.obs.grouping), self.preprocessing, self.machine.backend)

    @cached_property
    def depth_checks(self) -> list[Check]:
        """The check of a depth that is the sum of the genes at hand, if some may be missing."""
        if not self.preprocessing.depth_is_own_total:
            return []
        return [check_depth(self.adata, self.chunks, self.preprocessing, self.obs.grouping.cells)]

    @cached_property
    def spillover(self) -> Spillover | None:
        """On a section, the genes that each group has only from its neighbours."""
        if (tissue := self.obs.tissue) is None:
            return None
        labels = Grouping.labelled(self.adata, self.selection)
        return Spillover.measure(tissue, self.obs.grouping, labels, self.chunks, self.preprocessing)

    def chunked(self, grouping: Grouping) -> ChunkedCells:
        """Hand these groups to the core."""
        held, groups = self.chunks.holding(grouping.cells), (grouping.names, grouping.members, grouping.codes)
        return ChunkedCells(held, self.chunks.runner, self.pool.ids, *groups, grouping.times)

    def most_variable(self, count: int, among: np.ndarray | None = None) -> np.ndarray:
        """Give the columns of so many genes, among these or the pool's candidates."""
        pool = replace(self.pool, included=self.pool.included[:0], n_wanted=count)
        return (pool if among is None else replace(pool, candidates=among)).choose(self.survey.spread)

    def store(self, columns: np.ndarray | None, covariates: Covariates) -> StoredCells:
        """Read these genes of each group's cells, or all genes."""
        chunked, weights = self.chunked(self.obs.grouping), self.survey.depth_weights
        places = self.obs.tissue.places if self.obs.tissue else None
        spilt = self.spillover.sources >= 0 if self.spillover else None
        return StoredCells(chunked, columns, self.preprocessing, weights, covariates, self.machine, places, spilt)

    def resize(self, n_genes: int) -> None:
        """Plan anew for the genes that the screen let through, or refuse them if they cannot fit."""
        on_gpu = self.machine.backend.name == "gpu"
        self.machine = self.open_machine(n_genes, on_gpu, on_gpu * self.pool.most_chosen)
        if on_gpu and self.machine.backend.name == "gpu":  # The chunks that are on the device stay there.
            self.chunks.runner = self.machine.local
            return
        chunks = Chunks(self.chunks.matrix, self.pool.columns, n_genes, self.machine)
        self.chunks = chunks.mended(self.filling) if self.filling else chunks


@contextmanager
def open_cells(
    adata: AnnData,
    selection: Selection,
    model: Model,
    resources: Resources,
    obs: Obs | None = None,
    *,
    screen: bool = True,
    keeps_all: bool = False,
) -> Iterator[Reader]:
    """Check ``obs``, and only then open the best matrix. One that was not asked for gives way if it is unusable.

    `keeps_all` plans room for the cells with all genes, and not only with those that are correlated.
    """
    obs = obs or Obs.read(adata, selection)
    grouping, named = obs.grouping, selection.depth
    given = None if named is None or named == "auto" else (named, read_depth(adata, named, grouping.cells))
    *preferred, last = matrices_to_try(adata, selection, grouping.cells)

    def look_over(matrix: Matrix, stack: ExitStack) -> Reader:
        pool = GenePool.read(adata, matrix, selection)

        def open_machine(n_genes: int, on_gpu: bool, n_screened: int) -> Machine:
            storage = {"whole_groups": selection.transform == "rank", "on_disk": matrix.on_disk}
            storage |= {"screens": needs_screen and n_screened > 0, "on_device": matrix.on_device or on_gpu}
            n_means = most_local_means(max(grouping.sizes)) if obs.tissue else 0
            workload = model.workload(n_genes, grouping.sizes, n_screened=n_screened, n_local_means=n_means, **storage)
            return stack.enter_context(resources.open(workload))

        needs_screen = screen and model.screens(pool.most_chosen)
        n_kept = len(pool.ids) if keeps_all else pool.most_chosen
        machine = open_machine(VARIABLE_GENES if needs_screen else pool.most_chosen, False, n_kept)
        chunks = Chunks(matrix, pool.columns, pool.most_chosen, machine)
        try:
            preprocessing, filling = recognise(chunks, grouping.cells, selection.transform), None
        except MissingValuesError as error:
            filling = Filling.measure(chunks, grouping.codes, _batches(obs), zeros=error.zeros)
            chunks, pool = chunks.mended(filling), pool.without(np.flatnonzero(filling.blank.all(axis=0)))
            preprocessing = recognise(chunks, grouping.cells, selection.transform)
            _tell_of(filling, pool)
        found = totals_in_obs(adata, chunks, preprocessing, grouping.cells) if named == "auto" else given
        if found:
            preprocessing = with_depth(preprocessing, found[1], found[0], grouping.cells)
        if matrix.reason:
            logger.warning("Reading %s: %s.", matrix.name, matrix.reason)
        machines, depth = (machine, open_machine, needs_screen), found[0] if found else None
        return Reader(adata, selection, obs, chunks, pool, preprocessing, *machines, filling, depth)

    for matrix in preferred:
        with ExitStack() as stack:
            try:
                reader = look_over(matrix, stack)
            except ValueError as error:
                logger.warning("Passed over %s: %s", matrix.name, error)
                continue
            yield reader
            return
    with ExitStack() as stack:
        yield look_over(last, stack)


def _batches(obs: Obs) -> np.ndarray:
    """Give the cells in use the numbers of the levels that may come to have their own means."""
    cells = obs.grouping.cells
    columns = (each.codes[cells] for each in obs.samples.columns.values() if (each.role or 0) >= Role.BATCH)
    large = (codes for codes in columns if len(cells) >= CARRYING_CELLS * n_levels(codes))
    return reduce(crossed, large, obs.covariates.strata(cells))


def _tell_of(filling: Filling, pool: GenePool) -> None:
    everywhere, somewhere = filling.blank.all(axis=0), filling.blank.any(axis=0)
    kind = "NaN, or zeros among logged intensities" if filling.zeros else "NaN"
    logger.warning(
        "Filled %s missing values (%s) with the mean of their group and batch.", f"{filling.n_missing:,}", kind
    )
    if somewhere.any():
        in_some = f", and {n:,} more in some groups" if (n := (somewhere & ~everywhere).sum()) else ""
        warn(
            f"Left out {everywhere.sum():,} genes{in_some}, since over {MOST_MISSING:.0%} of their values are missing: "
            f"{listing(pool.symbols[somewhere], 4)}."
        )
