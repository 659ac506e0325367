"""A CSR matrix on the device. Unlike CuPy's own, it needs no cuSPARSE, and can be cut without waiting for the card."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .launching import fetch, launch, zeros
from .uploading import upload

_THREADS_PER_CELL = 32


@dataclass(frozen=True)
class DeviceRows:
    """The values and their columns are on the device, and the pointers on the host. No entry is stored twice."""

    values: Any
    columns: Any
    pointers: np.ndarray
    n_genes: int

    @classmethod
    def of(cls, matrix: Any) -> DeviceRows:
        """Upload a CSR matrix, or wrap one of CuPy."""
        pointers = matrix.indptr if isinstance(matrix.indptr, np.ndarray) else fetch([matrix.indptr])[0]
        stored = (upload(each[: int(pointers[-1])]) for each in (matrix.data, matrix.indices))
        return cls(next(stored), next(stored), pointers, matrix.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """Cells by genes."""
        return len(self.pointers) - 1, self.n_genes

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        """What it takes of the device's memory."""
        return self.values.nbytes + self.columns.nbytes

    def run(self, name: str, *arguments: Any, in_order: bool = False) -> None:
        """Launch a kernel of ``sparse.cu``. `in_order` gives a cell to one thread, so that equal cells sum alike."""
        lanes = 1 if in_order else _THREADS_PER_CELL
        launch(name, self.shape[0] * lanes, lanes, self.values, self.columns, self.pointers, *arguments)

    def has_rising_columns(self) -> bool:
        """Whether each row's columns are sorted, distinct and in range."""
        self.run("check_columns", self.n_genes, faulty := zeros(1, bool))
        return not fetch([faulty])[0][0]

    def __getitem__(self, rows: slice | np.ndarray) -> DeviceRows:
        if isinstance(rows, slice):
            pointers = self.pointers[rows.start : rows.stop + 1]
            stored = slice(int(pointers[0]), int(pointers[-1]))
            return DeviceRows(self.values[stored], self.columns[stored], pointers - pointers[0], self.n_genes)
        pointers = np.append(0, np.diff(self.pointers)[rows].cumsum())
        values, columns = (
            sys.modules["cupy"].empty(int(pointers[-1]), each.dtype) for each in (self.values, self.columns)
        )
        taken = DeviceRows(values, columns, pointers, self.n_genes)
        taken.run("take_rows", self.values, self.columns, self.pointers[rows])
        return taken

    def over(self, genes: np.ndarray) -> DeviceRows:
        """Keep some rising genes."""
        cupy = sys.modules["cupy"]
        columns = cupy.asarray(places_of(genes, self.n_genes))[self.columns]
        kept = cupy.flatnonzero(columns >= 0)
        (pointers,) = fetch([cupy.searchsorted(kept, cupy.asarray(self.pointers, dtype=np.int64))])
        return DeviceRows(self.values[kept], columns[kept], pointers, len(genes))

    def toarray(
        self, genes: np.ndarray | None = None, dtype: DTypeLike | None = None, to: np.ndarray | None = None
    ) -> Any:
        """Give all genes or some, dense. `to` gives each cell its row there."""
        out = zeros((self.shape[0], self.n_genes if genes is None else len(genes)), dtype or self.dtype)
        if out.size:
            self.run("scatter", to, None if genes is None else places_of(genes, self.n_genes), out)
        return out

    def get(self) -> sparse.csr_matrix:
        """Copy to the host."""
        return sparse.csr_matrix((*fetch([self.values, self.columns]), self.pointers), self.shape)


def places_of(genes: np.ndarray, n_genes: int) -> np.ndarray:
    """Give each gene its place among these, or -1."""
    places = np.full(n_genes, -1, np.int32)
    places[genes] = np.arange(len(genes))
    return places
