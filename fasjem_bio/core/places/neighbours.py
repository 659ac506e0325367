"""Which cells lie near each other. Nothing here depends on the unit of length, or on the order of the cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..moments.residuals import without_gaps

#: In spacings of cells: how far apart sections are set, how close two places are the same, and how ties are broken.
_GAP, _SAME, _JITTER = 1e7, 1e-2, 1e-3


class Neighbours(NamedTuple):
    """Each cell with each of its nearest ones. The nearest has the `rank` 1."""

    cell: np.ndarray
    other: np.ndarray
    rank: np.ndarray
    distance: np.ndarray


@dataclass(frozen=True)
class Places:
    """Cells by two or three coordinates, in units of about the spacing of the cells, and each cell's section."""

    points: np.ndarray
    sections: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, sections: np.ndarray) -> Places:
        """Give each section its own unit, since their pixels may differ in size."""
        sections = without_gaps(sections)
        points = coordinates - cls(coordinates, sections).centres(sections).points[sections]
        sizes, n_axes = np.bincount(sections), int(points.any(axis=0).sum()) or 1
        sides = np.sqrt(12 * np.bincount(sections, np.einsum("ca,ca->c", points, points)) / sizes / n_axes)
        points /= np.where(sides > 0, sides / sizes ** (1 / n_axes), 1)[sections, None]
        # A grid is full of equal distances, which a tree would settle by the order of the cells.
        keys = _tiles(points, _SAME)
        if (copies := pd.Index(keys).duplicated(keep=False)).any():
            alike = pd.Series(keys[copies]).groupby([sections[copies], keys[copies]], sort=False)
            keys[copies] += pd.util.hash_array(alike.cumcount().to_numpy())
        return cls(points + _JITTER / 2**16 * keys.view(np.uint16).reshape(-1, 4)[:, : points.shape[1]], sections)

    def __len__(self) -> int:
        return len(self.sections)

    def take(self, rows: np.ndarray) -> Places:
        """Select cells."""
        return Places(self.points.take(rows, axis=0), self.sections.take(rows))

    def share_of_copies(self) -> float:
        """Give the share of the cells whose place in their section an earlier cell has."""
        keys = _tiles(self.points, 10 * _SAME) + pd.util.hash_array(self.sections)
        return float(pd.Index(keys).duplicated().mean())

    def sample(self, size: int, area: float = 0.0) -> np.ndarray:
        """Draw so many rows at random: cell by cell, or in whole squares with room for `area` cells of any kind."""
        side = max(area ** (1 / self.points.shape[1]), _SAME)
        if size >= len(self):
            return np.arange(len(self))
        return np.sort(np.argpartition(_tiles(self.points, side), size)[:size])

    def nearest(self, count: int) -> Neighbours:
        """List up to so many neighbours of each cell, within its section."""
        tree = self._tree()
        distance, other = tree.query(tree.data, range(2, count + 2), distance_upper_bound=_GAP / 2)
        cell, rank = found = np.nonzero(np.isfinite(distance))
        return Neighbours(cell, other[found], rank + 1, distance[found])

    def patches(self, size: int) -> np.ndarray:
        """Give numbers to round patches of about so many cells, each within one section."""
        tree, sections = self._tree(), without_gaps(self.sections)
        # Runs of cells in the order of the tree lie together, but for a jump now and then. Their centres are the seeds.
        order, sizes = tree.indices[np.argsort(sections[tree.indices], kind="stable")], np.bincount(sections)
        counts, runs, own = np.maximum(sizes // size, 1), np.empty(len(self), np.intp), sections[order]
        within = np.arange(len(self)) - (sizes.cumsum() - sizes)[own]
        runs[order] = (counts.cumsum() - counts)[own] + within * counts[own] // sizes[own]
        runs[order] = self.centres(runs)._tree().query(tree.data[order])[1]
        return without_gaps(runs)

    def centres(self, patches: np.ndarray) -> Places:
        """Give the place of each patch."""
        sizes = np.bincount(patches)
        sections = np.empty(len(sizes), self.sections.dtype)
        sections[patches] = self.sections
        return Places(np.column_stack([np.bincount(patches, axis) / sizes for axis in self.points.T]), sections)

    def _tree(self) -> Any:
        from scipy.spatial import cKDTree

        apart = np.column_stack([self.points, _GAP * self.sections]) if np.ptp(self.sections) else self.points
        return cKDTree(apart, leafsize=1, compact_nodes=False)


def _tiles(points: np.ndarray, side: float) -> np.ndarray:
    """Give each square of a grid a number that looks random."""
    keys = np.zeros(len(points), np.uint64)
    for axis in np.rint(points.T / side).astype(np.int64):
        keys = pd.util.hash_array(keys + axis.view(np.uint64) + np.uint64(1))
    return keys
