"""Open the matrix to read, with its genes, its treatment and the machine to work on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData

from .._utils.messages import listing, logger, warn
from ..compute.machine import Machine, Resources
from ..core.constants import MOST_MISSING, VARIABLE_GENES
from ..core.settings import Model
from .genes import GenePool
from .grouping import Grouping
from .matrix import Chunks, Matrix
from .search import matrices_to_try
from .selection import Selection
from .values.depth import read_depth, totals_in_obs, with_depth
from .values.missing import Filling, MissingValuesError
from .values.recipe import Recipe
from .values.recognise import recognise


@dataclass(frozen=True)
class Source:
    """A matrix that has been looked over, and how to treat it."""

    chunks: Chunks
    pool: GenePool
    recipe: Recipe
    machine: Machine
    #: Opens a machine for a model of so many genes.
    open_machine: Callable[[int], AbstractContextManager[Machine]]
    #: Whether the pool has too many genes for one model, so that `machine` is planned for their screen.
    needs_screen: bool
    filling: Filling | None = None
    #: The column of ``obs`` that gives the depth.
    depth_column: str | None = None

    @property
    def incomplete(self) -> list[str]:
        """The genes that were left out for their missing values."""
        return [] if self.filling is None else self.pool.symbols[self.filling.blank.all(axis=0)].tolist()

    @contextmanager
    def resized(self, n_genes: int) -> Iterator[Source]:
        """Plan anew for the genes that the screen let through, or refuse them if they cannot fit."""
        with self.open_machine(n_genes) as machine:
            chunks = Chunks(self.chunks.matrix, self.pool.columns, n_genes, machine)
            chunks = chunks.mended(self.filling) if self.filling else chunks
            yield replace(self, chunks=chunks, machine=machine, needs_screen=False)


@contextmanager
def open_source(
    adata: AnnData,
    selection: Selection,
    grouping: Grouping,
    model: Model,
    resources: Resources,
    batches: np.ndarray | None = None,
    *,
    screen: bool = True,
    keeps_all: bool = False,
) -> Iterator[Source]:
    """Open the best matrix. One that was not asked for gives way to the next if it turns out to be unusable.

    Missing values are filled within the `batches`, which number the cells in use.
    `keeps_all` says that the cells will be kept with all genes, and not only with those that are correlated.
    """
    named = selection.named_depth
    given = None if named is None else (named, read_depth(adata, named, grouping.cells))
    *preferred, last = matrices_to_try(adata, selection, grouping.cells)

    def look_over(matrix: Matrix, stack: ExitStack) -> Source:
        pool = GenePool.read(adata, matrix, selection)

        def open_machine(n_genes: int, n_screened: int = 0) -> AbstractContextManager[Machine]:
            storage = {"whole_groups": selection.transform == "rank", "on_disk": matrix.on_disk}
            return resources.open(model.workload(n_genes, grouping.sizes, n_screened=n_screened, **storage))

        needs_screen = screen and model.screens(pool.most_chosen)
        n_kept = len(pool.ids) if keeps_all else pool.most_chosen
        machine = stack.enter_context(open_machine(VARIABLE_GENES if needs_screen else pool.most_chosen, n_kept))
        chunks = Chunks(matrix, pool.columns, pool.most_chosen, machine)
        try:
            recipe, filling = recognise(chunks, grouping.cells, selection.transform), None
        except MissingValuesError as error:
            strata = np.zeros_like(grouping.cells) if batches is None else batches
            filling = Filling.measure(chunks, grouping.codes, strata, zeros=error.zeros)
            chunks, pool = chunks.mended(filling), pool.without(np.flatnonzero(filling.blank.all(axis=0)))
            recipe = recognise(chunks, grouping.cells, selection.transform)
            _tell_of(filling, pool)
        depth = totals_in_obs(adata, chunks, recipe, grouping.cells) if selection.depth == "auto" else given
        if depth:
            recipe = with_depth(recipe, depth[1], depth[0], grouping.cells)
        if matrix.reason:
            logger.warning("Reading %s: %s.", matrix.name, matrix.reason)
        return Source(chunks, pool, recipe, machine, open_machine, needs_screen, filling, depth[0] if depth else None)

    for matrix in preferred:
        with ExitStack() as stack:
            try:
                source = look_over(matrix, stack)
            except ValueError as error:
                logger.warning("Passed over %s: %s", matrix.name, error)
                continue
            yield source
            return
    with ExitStack() as stack:
        yield look_over(last, stack)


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
