"""The groups of cells that a reader gives the method, and what was allowed for in them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import listing, logger, warn
from ..core.caveats import Caveat, marking_another_group
from ..core.checks import Check
from ..core.constants import FEWEST_GENES, VARIABLE_GENES
from ..core.fit import Fit, fit
from ..core.pairs import pairs_at, position_of
from ..core.settings import Model
from ..core.values.stored import StoredCells
from ..genes.families import are_nuclear
from ..genes.labels import Genes
from ..genes.universe import Universe
from .adjustment import Adjustment, adjust
from .obs import Obs
from .reader import Reader

#: The fewest and the most genes that stand in for a small panel in the checks.
_CONTROL_GENES = (100, 500)


@dataclass(frozen=True)
class Dataset:
    """An AnnData, ready for the method."""

    reader: Reader
    #: The genes that were asked for. After a screen, `cells` has fewer.
    columns: np.ndarray
    cells: StoredCells
    obs: Obs
    adjustment: Adjustment
    #: The positions of the prior's pairs among `all_genes`.
    all_prior: np.ndarray | None = None
    #: Once there is a fit: the positions of its edges and links, and the caveats that their cells give their rows.
    influenced: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of_chosen_genes(cls, reader: Reader, model: Model) -> Dataset:
        """Read the genes of a network, and screen them if they are many."""
        pool, obs, spread, prior = reader.pool, reader.obs, reader.survey.spread, reader.selection.prior
        logger.info("%s: %s", reader.chunks.matrix.name, reader.preprocessing.describe())
        obs.grouping.warn_of_losses(reader.selection.min_cells)
        if readings := obs.covariates.describe(obs.grouping.cells):
            logger.info("Covariates: %s", "; ".join(readings))
        pool.log_choice(len(columns := pool.choose(spread)))
        positions = None if prior is None else _prior_positions(prior, pool.genes(columns))
        screens = reader.needs_screen and model.screens(len(columns))
        if reader.needs_screen and not screens:
            reader.resize(len(columns))
        found = replace(cls._adjusted(reader, columns, spread[columns]), all_prior=positions)
        if screens:
            variable = np.isin(columns, np.append(reader.most_variable(VARIABLE_GENES), pool.included))
            screened = found.cells.screen(variable)
            reader.resize(len(screened.kept))
            found = replace(found, cells=reader.store(columns[screened.kept], found.adjustment.covariates))
            found.cells.screened = screened
        return replace(found, cells=found.cells.given_place())

    @classmethod
    def of_all_genes(cls, reader: Reader) -> Dataset:
        """Read every gene, to set each against a few scores."""
        pool = reader.pool
        # Excluded genes make no edges, and the mitochondrial ones would always follow their own share.
        spread = reader.survey.spread * (np.isin(np.arange(len(pool.ids)), pool.candidates) & ~pool.in_families())
        spread[pool.included] = np.inf
        found = cls._adjusted(reader, None, spread)
        if found.obs.settled is None:
            found.log_decisions()
        return found

    @classmethod
    def _adjusted(cls, reader: Reader, columns: np.ndarray | None, spread: np.ndarray) -> Dataset:
        adjustment = adjust(reader, cells := reader.store(columns, reader.obs.covariates), spread)
        return cls(reader, cells.columns, cells.given(adjustment.covariates), reader.obs, adjustment)

    @cached_property
    def all_genes(self) -> Genes:
        """The genes that were asked for."""
        return self.reader.pool.genes(self.columns)

    @cached_property
    def genes(self) -> Genes:
        """The genes of the cells."""
        every, kept = self.all_genes, self.cells.screened.kept if self.cells.screened else slice(None)
        return Genes.all_shown(every.labels[kept], every.ids[kept], every.symbols[kept])

    @cached_property
    def prior(self) -> np.ndarray | None:
        """The positions of the prior's pairs among `genes`."""
        if self.all_prior is None or self.cells.screened is None:
            return self.all_prior
        ends, kept = np.array(pairs_at(self.all_prior, len(self.columns))), self.cells.screened.kept
        first, second = np.searchsorted(kept, ends[:, np.isin(ends, kept).all(axis=0)])
        return position_of(first, second, len(kept))

    @property
    def decisions(self) -> list[str]:
        """Say which cells were left out, and what was allowed for in the others."""
        lines = [
            *filter(None, [self.reader.pool.translation]),
            *self.obs.describe(),
            *self.adjustment.describe(self.obs),
        ]
        if self.obs.tissue:
            lines.append(self.obs.tissue.describe(self.obs.grouping.cells))
            lines += self.reader.spillover.describe(self.columns) if self.reader.spillover else ()
            lines += ["Tested the edges given local means, since genes have spatial patterns"] * self.cells.local
        return lines

    def log_decisions(self) -> None:
        """Give each decision a line."""
        for line in self.decisions:
            logger.info("%s", line)

    def fit(self, model: Model) -> Fit:
        """Run the method on all cells, with the checks that need to know where they came from."""
        fitted, count = fit(self.cells, model, self.prior, control=self._control()), self.cells.n_repeated
        if silent := [
            name for name, each in zip(self.cells.names, fitted.measured.active, strict=True) if each.sum() < 2
        ]:
            warn(f"Fewer than two of the genes are detected in {listing(silent)}, so there are no edges there.")
        advice = (
            f"{count:,} cells are exact copies of others in their group, as after resampling or joining data sets that "
            "overlap. They were left out, and each cell counts once. Remove them from adata to silence this."
        )
        repeats = Check("repeats", "", not count, count, advice if count else "")
        fitted.checks[:0] = [*self.reader.depth_checks, repeats, self.adjustment.check]
        return fitted

    def over(self, columns: np.ndarray) -> Dataset:
        """Read the same cells again, over other genes."""
        return replace(
            self, columns=columns, cells=self.reader.store(columns, self.adjustment.covariates).given_place()
        )

    def ranked(self) -> Dataset | None:
        """Give the same cells as normal scores of their ranks, if that could mend a failed check."""
        values = self.cells.preprocessing
        continuous = values.kind in ("continuous", "intensities") and values.transform != "rank"
        return replace(self, cells=self.cells.ranked()) if continuous and self.cells.can_be_ranked else None

    def cleaned(self, measures: list[str]) -> Dataset:
        """Regress out those of these measures that have not been, or else leave out their worst cells."""
        obs, adjustment, cells = self.obs, self.adjustment, self.cells
        taken = adjustment.covariates.numeric
        fresh = [name for name in measures if not obs.quality.measures[name].of_doublets and name not in taken]
        for name in fresh:
            adjustment = adjustment.with_measure(name, obs)
        if not fresh:
            obs = obs.trimmed(measures, self.reader.selection.min_cells)
            cells = cells.among([obs.grouping.codes[each] >= 0 for each in cells.members])
        return replace(self, obs=obs, adjustment=adjustment, cells=cells.given(adjustment.covariates))

    def caveats(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Give the (pairs, groups) caveats of pairs of `all_genes`, other than shared reads."""
        caveats, nuclear = np.zeros(weight.shape, np.uint8), are_nuclear(pd.Index(self.all_genes.symbols))
        caveats[nuclear[first] | nuclear[second]] = int(Caveat.NUCLEAR_SHARE)
        values = self.cells.preprocessing
        if self.cells.times is None and (values.has_counts or values.kind == "log-normalised"):
            marked = marking_another_group(np.expm1(self.reader.survey.means[:, self.columns]), first, second)
            # Molecules of other cells bring both genes at once, so they cannot make a negative edge.
            caveats[marked & (weight > 0)] |= int(Caveat.MARKERS_OF_ANOTHER_GROUP)
        if self.influenced:
            rows = pd.Index(self.influenced[0]).get_indexer(position_of(first, second, len(self.columns)))
            caveats[rows >= 0] |= self.influenced[1][rows[rows >= 0]]
        return caveats

    def _control(self) -> StoredCells | None:
        """Give the same cells over more genes, if too few were chosen to check values that may have been processed."""
        reader, machine = self.reader, self.cells.machine
        everything, n_genes = np.arange(len(reader.pool.ids)), min(_CONTROL_GENES[1], len(reader.pool.ids))
        if len(self.cells.columns) >= FEWEST_GENES or reader.preprocessing.has_counts or n_genes < _CONTROL_GENES[0]:
            return None
        if not machine.budget.has_room_for(Model().workload(n_genes, self.cells.sizes), machine.dtype):
            return None
        return self.over(np.union1d(reader.most_variable(n_genes, everything), reader.pool.included)).cells


def _prior_positions(prior: Any, genes: Genes) -> np.ndarray:
    """Give the sorted positions of a reference's pairs."""
    pairs = Universe.of(pd.DataFrame({"id": genes.ids, "symbol": genes.symbols}), prior).pairs()
    logger.info("The prior has %d pairs among the chosen genes", len(pairs[0]))
    if not len(pairs[0]):
        warn(
            f"The prior has no pair among the chosen genes, so it has no effect. It has names like "
            f"{listing(prior.genes, 4)}, and the data {listing(genes.symbols, 4)}. See gene_symbols and include."
        )
    return np.sort(position_of(*pairs, len(genes.ids)))
