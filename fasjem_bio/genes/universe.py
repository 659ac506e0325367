"""The genes that a network shares with a reference, and the reference's pairs among them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.pairs import n_pairs, pairs_at, position_of
from .index import GeneIndex


@dataclass(frozen=True)
class Universe:
    """The genes that both sides know, numbered from zero, and the reference's pairs among them."""

    #: The number of each gene of the network, or -1. Two probes of one gene share a number.
    numbers: pd.Series
    size: int
    #: Sorted condensed positions.
    known: np.ndarray

    @classmethod
    def of(cls, genes: pd.DataFrame, reference: Any, approved: Mapping[str, str] | None = None) -> Universe:
        """Match a table with ``id`` and ``symbol`` to a :class:`fasjem_bio.db.Reference`, whatever their overlap."""
        numbers, theirs = GeneIndex(genes["id"], genes["symbol"]).shared_with(reference.genes, approved)
        ends, size = theirs[reference.pairs], int(numbers.max()) + 1
        ends = ends[(ends[:, 0] >= 0) & (ends[:, 1] >= 0)]
        known = np.unique(_positions(ends[:, 0], ends[:, 1], size))
        return cls(pd.Series(numbers, genes.index), size, known[known >= 0])

    @property
    def density(self) -> float:
        """The share of all pairs that are known, which is the precision of guessing."""
        return len(self.known) / n_pairs(self.size)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the known pairs as rows of the network's genes, taking the first where several share a number."""
        numbers = self.numbers.to_numpy()
        rows = np.flatnonzero(numbers >= 0)[np.unique(numbers[numbers >= 0], return_index=True)[1]]
        first, second = pairs_at(self.known, self.size)
        return rows[first], rows[second]

    def positions(self, edges: pd.DataFrame) -> np.ndarray:
        """Give each edge's position, or -1 for one that the reference cannot judge."""
        first, second = (self.numbers.loc[edges[end]].to_numpy() for end in ("source", "target"))
        return _positions(first, second, self.size)

    def testable(self, edges: pd.DataFrame) -> np.ndarray:
        """Give the positions that can be judged, each once, in the order of the table."""
        positions = self.positions(edges)
        return pd.unique(positions[positions >= 0])


def _positions(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    return np.where((first >= 0) & (second >= 0) & (first != second), position_of(first, second, size), -1)
