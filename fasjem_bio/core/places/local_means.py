"""Each gene's local mean: a plane that is fitted in each small patch of a group's cells.

The fit is a projection, so it costs a known number of degrees of freedom. It needs only sums, so cells may come in any
order. A level for each patch would leave the slopes of smooth patterns, and cost as much.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ...compute.backends import Array, Backend
from ..constants import CELLS_PER_LOCAL_TERM, CELLS_PER_TERM, MOST_PATCHES
from .neighbours import Places

#: In spacings of cells: a patch that is thinner along some axis has no slope there.
_THINNEST = 0.01


class LocalMeans:
    """The patches of some cells. With `depth`, a cell's expected count is that times the plane."""

    def __init__(self, places: Places, depth: np.ndarray | None, backend: Backend) -> None:
        n_columns, self._backend = 1 + places.points.shape[1], backend
        self.patches = patches = places.patches(max(CELLS_PER_LOCAL_TERM * n_columns, len(places) // MOST_PATCHES))
        self._roots = np.ones((len(places), 1)) if depth is None else np.sqrt(depth)[:, None]
        columns, roomy = list[np.ndarray](), np.bincount(patches) >= CELLS_PER_TERM * n_columns
        least = _THINNEST * np.sqrt(np.bincount(patches, self._roots[:, 0] ** 2))
        for column in (np.column_stack([np.ones(len(places)), places.points]) * self._roots).T:
            for earlier in columns:
                column = column - earlier * np.bincount(patches, earlier * column)[patches]
            norm = np.sqrt(np.bincount(patches, column * column))
            columns.append(column / np.where((norm > least) & (roomy | (not columns)), norm, np.inf)[patches])
        #: Cells by terms: orthonormal within each patch, or zero. The first term is the level.
        self._basis = np.column_stack(columns)
        self.n_fitted = round(np.square(self._basis).sum())

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The basis, with a column for each term of each patch."""
        n_cells, n_columns = self._basis.shape
        columns = (self.patches[:, None] * n_columns + np.arange(n_columns)).ravel()
        return sparse.csr_array((self._basis.ravel(), columns, np.arange(n_cells + 1) * n_columns))

    def without(self, design: sparse.csr_matrix) -> sparse.csr_matrix:
        """Give what the planes leave of a design, so that fitting it afterwards is fitting both at once."""
        left = sparse.csr_matrix(design - self.matrix @ (self.matrix.T @ design))
        left.data[np.abs(left.data) < 1e-9] = 0
        return left

    def fit(self, blocks: Iterable[Array], dtype: np.dtype, *, counts: bool = False) -> Array:
        """Give the (terms, patches, genes) planes of residuals, or of `counts`."""
        basis = (self._basis / self._roots if counts else self._basis).astype(dtype)
        planes: Array = None
        for rows, block in _rows(blocks):
            if planes is None:
                planes = self._backend.xp.zeros((basis.shape[1], int(self.patches.max()) + 1, block.shape[1]), dtype)
            self._backend.add_by_patch(block, self.patches[rows], basis[rows], planes)
        return planes

    def residuals(self, read: Callable[[], Iterable[Array]], planes: Array) -> Iterator[Array]:
        """Take the planes from the blocks that they were fitted to."""
        return (self.less(block, rows, planes) for rows, block in _rows(read()))

    def less(self, block: Array, rows: slice, planes: Array) -> Array:
        """Take them from one of those blocks."""
        return self._backend.less_by_patch(block, self.patches[rows], self._basis[rows].astype(planes.dtype), planes)

    def levelled(self, counts: Array, rows: slice, planes: Array) -> tuple[Array, np.ndarray]:
        """Take only the slopes from counts. Also gives what turns the level of its patch into a cell's mean count."""
        basis = (self._basis[rows] * self._roots[rows]).astype(planes.dtype)
        return self._backend.less_by_patch(counts, self.patches[rows], basis[:, 1:], planes[1:]), basis[:, 0]


def most_local_means(n_cells: int) -> int:
    """Give about the number of terms that so many cells get, in three dimensions."""
    return min(n_cells // CELLS_PER_LOCAL_TERM, 4 * MOST_PATCHES)


def _rows(blocks: Iterable[Array]) -> Iterator[tuple[slice, Array]]:
    rows = slice(0, 0)
    for block in blocks:
        yield (rows := slice(rows.stop, rows.stop + len(block))), block
