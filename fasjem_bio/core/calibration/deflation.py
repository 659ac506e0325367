"""Decide whether the edges are tested with the hidden factors in them, or without.

Factors that reach most genes bury the network, and removing them brings it out. Programmes are factors too, but
removing them takes their edges along. Neither of these signs moves with the number of cells.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..constants import (
    AS_WIDE,
    CELLS_PER_FACTOR,
    DISTANT_RANK,
    FADING_WIDTHS,
    FEW_SAMPLES,
    FULL_SAMPLE,
    LEFT_IN_BULK,
    MANY_CELLS,
    MANY_GENES,
    MENDABLE_WIDTH,
    NOISE_MARGIN,
    PAIRS_KEPT,
    REFERENCE_FDR,
    RESEMBLING,
    SOME_GENES,
    SYMMETRIC,
    SYMMETRIC_GENES,
)
from ..moments.group import Group
from ..moments.groups import Groups
from ..testing.shortlist import Shortlist
from ..testing.significance import Proof
from .null import Null, hub_widths, measure_null


@dataclass(frozen=True)
class Stage:
    """A shortlist, whose groups may lack some factors, and what the checks make of those groups."""

    shortlist: Shortlist

    @property
    def groups(self) -> Groups:
        """The groups to test."""
        return self.shortlist.groups

    @cached_property
    def null(self) -> Null:
        """The null given the neighbours."""
        return measure_null(self.groups, self.shortlist.neighbors, FULL_SAMPLE)

    @cached_property
    def is_buried(self) -> bool:
        """Whether random pairs, or those of a hub, correlate so much that a group of usual size could not be mended."""
        widths = np.fmax(np.minimum(self.null.centre, self.null.width)[:-1], 1)
        if not self.has_few_samples:  # There the factors cost more pairs than stricter tests of a hub do.
            widths = widths * hub_widths(self.groups.judged(inflation=widths**2), self.shortlist).max(axis=1)
        excess = (widths**2 - 1) * np.minimum(MANY_CELLS / self.groups.dof, 1)
        return bool((1 + excess > MENDABLE_WIDTH**2).any())

    def cleared(self, margin: float = NOISE_MARGIN) -> Stage:
        """Remove all clear factors from the groups whose null is spoiled, or from all if only their sum is."""
        spoiled = self.null.spoiled[:-1]
        return self._without(dict.fromkeys(np.flatnonzero(spoiled | (not spoiled.any())).tolist()), margin)

    def dug_out(self, cleared: Stage) -> Stage:
        """Remove the faint factors too if the clear ones are not enough, or else no more than leave a sound null.

        The network's own hubs make small factors. Removing those takes edges along, and makes false ones in many cells.
        """
        if cleared.explained:
            return cleared
        if cleared.is_buried:
            return self.cleared(margin=1)
        counts = {k: group.n_factors for k, group in enumerate(cleared.groups) if group.factors}
        too_few, enough, widest = 0, max(counts.values(), default=0), max(cleared.null.widest, 1) + AS_WIDE
        # With fewer cells than genes, no hub stands clear of noise, and the null is too coarse to miss a factor.
        while enough - too_few > 1 and self.groups.dof.max() > self.groups.n_genes and not cleared.null.spoiled.any():
            most = (too_few + enough) // 2
            fewer = self._without({k: min(count, most) for k, count in counts.items()})
            if fewer.null.spoiled.any() or fewer.null.widest > widest or fewer.is_buried:
                too_few = most
            else:
                cleared, enough = fewer, most
        return cleared

    def _without(self, counts: Mapping[int, int | None], margin: float = NOISE_MARGIN) -> Stage:
        return Stage(replace(self.shortlist, groups=self.groups.without(self.groups.hidden_factors(counts, margin))))

    def gives_way_to(self, cleared: Stage) -> bool:
        """Whether the edges are better tested without the factors."""
        if cleared.explained or self.is_buried:
            return True
        # Enough factors would hide copies too, and with them the network.
        return cleared.lacks_factors and not cleared.has_copies.any() and cleared.n_proven >= PAIRS_KEPT * self.n_proven

    @property
    def lacks_factors(self) -> bool:
        """Whether any were removed."""
        return any(group.factors for group in self.groups)

    @property
    def has_copies(self) -> np.ndarray:
        """Marks the groups whose cells resemble their nearest neighbours more than a shared state accounts for."""
        resemblance, sizes = np.transpose([(each.symptoms.resemblance, each.moments.n_cells) for each in self.groups])
        return (resemblance > RESEMBLING) & (sizes >= 2 * DISTANT_RANK) & (not self.is_bulk)

    @property
    def explained(self) -> bool:
        """Whether the factors leave nothing of many genes in some group, so that the values are a model's output."""
        shares = [(each.factors.explained.sum(), each) for each in self.groups if each.factors]
        return any(
            count > max((MANY_GENES if _is_overfitted(each) else SOME_GENES) * self.groups.n_genes, 2)
            for count, each in shares
        )

    @property
    def has_few_samples(self) -> bool:
        """Whether there are too few samples for single cells."""
        return sum(group.moments.n_cells for group in self.groups) <= FEW_SAMPLES

    @property
    def is_bulk(self) -> bool:
        """Whether alike samples are probably replicates. Counting them anew mends that, if no gene rests on a few."""
        symmetric = all(each.symptoms.skewness < SYMMETRIC for each in self.groups)
        noisy = all(np.median(each.factors.noise) >= LEFT_IN_BULK for each in self.groups if each.factors)
        return self.has_few_samples or (symmetric and noisy and self.groups.n_genes >= SYMMETRIC_GENES)

    def rescaled(self, *, fully: bool = True) -> Groups:
        """Count as many cells as each group's null shows, and then allow for what is left in their sum."""
        widths = np.fmax(self.null.width[:-1], 1)
        ratios = (widths if fully else _faded(widths)) ** 2
        pooled = measure_null(self.groups.judged(inflation=ratios.tolist()), self.shortlist.neighbors, FULL_SAMPLE)
        return self.groups.judged(inflation=(ratios * _faded(np.fmax(pooled.width[-1], 1)) ** 2).tolist())

    @cached_property
    def n_proven(self) -> int:
        """The number of pairs that pass once the null is rescaled."""
        return int((Proof.of(self.shortlist, self.rescaled()).qvalue <= REFERENCE_FDR).sum())


def _is_overfitted(group: Group) -> bool:
    """Whether the factors are so many, for the cells, that they can use up some genes of sound data."""
    return group.moments.dof < CELLS_PER_FACTOR * group.n_factors


def _faded(widths: np.ndarray) -> np.ndarray:
    return np.where(widths < FADING_WIDTHS[1], np.interp(widths, FADING_WIDTHS, (1, FADING_WIDTHS[1])), widths)
