"""Plain arrays, and ready covariance matrices, as the input of the method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, namespace, to_host
from ...compute.machine import Handle, Lazy, Machine, load
from .cells import Cells
from .group import Factors, Group, Moments
from .residuals import Residuals, intercept
from .sums import correlate

#: How negative an eigenvalue of the correlation matrix may be, to allow for rounded input.
_EIGENVALUE_SLACK = 0.01


class ArrayCells(Cells):
    """Rows of a matrix, used as they are."""

    def __init__(self, values: Any, names: Sequence[str], members: Sequence[np.ndarray], machine: Machine) -> None:
        self._values, self._members, self.correlate = values, members, _correlate_blocks
        self.names, self.sizes, self.machine = names, list(map(len, members)), machine
        self.gene_order = np.arange(values.shape[1])

    def job(self, group: int, step: int = 1, factors: Factors | None = None) -> tuple:
        """Give the blocks of a group, which are read only when they are needed."""
        rows, machine = self._members[group][::step], self.machine
        parts = spans(len(rows), machine.budget.rows_per_block(len(self.gene_order)))
        blocks = [Lazy(partial(_read_rows, self._values, rows[part])) for part in parts]
        return blocks, len(rows), factors, machine.backend, machine.dtype


class Covariances(Cells):
    """A matrix for each group, which stands for Gaussian cells."""

    has_cells = False

    def __init__(self, matrices: Sequence[ArrayLike], sizes: Sequence[int], machine: Machine) -> None:
        self._matrices, self.correlate = matrices, from_covariance
        self.names, self.sizes, self.machine = list(map(str, range(len(sizes)))), sizes, machine
        self.gene_order = np.arange(np.shape(matrices[0])[0])

    def job(self, group: int, step: int = 1, factors: Factors | None = None) -> tuple:
        """Give a group's matrix."""
        return self._matrices[group], self.sizes[group], group, self.machine.backend, self.machine.dtype


def _read_rows(matrix: Any, rows: np.ndarray) -> Array:
    xp = namespace(matrix)
    adjacent = rows[-1] - rows[0] + 1 == len(rows)
    block = matrix[int(rows[0]) : int(rows[-1]) + 1] if adjacent else matrix[xp.asarray(rows)]
    block = block.toarray() if hasattr(block, "toarray") else block
    if not bool(xp.isfinite(block).all()):
        row, column = np.argwhere(~np.isfinite(to_host(block)))[0]
        raise ValueError(f"X has a NaN or infinite value in row {rows[row]}, column {column}. Remove or impute it.")
    return block if block.dtype.kind == "f" else block.astype(np.float64)


def _correlate_blocks(
    blocks: Sequence[Handle], n_samples: int, factors: Factors | None, backend: Backend, dtype: DTypeLike
) -> tuple[Array, Group]:
    def read() -> Iterator[Array]:
        for block in blocks:
            values = backend.to_device(load(block))
            yield values.astype(np.promote_types(values.dtype, dtype), copy=False)

    return correlate(Residuals(read, intercept(n_samples), backend, factors=factors), dtype)


def from_covariance(
    covariance: ArrayLike, n_samples: int, group: int, backend: Backend, dtype: DTypeLike
) -> tuple[Array, Group]:
    """Check one matrix and give what :func:`.sums.correlate` gives for Gaussian cells."""
    given = to_host(covariance)
    matrix = np.ascontiguousarray(given.toarray() if hasattr(given, "toarray") else given, dtype=np.float64)
    name = f"covariances[{group}]"
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"{name} has a NaN or infinite value at ({row}, {column}). Remove that feature.")
    variance = matrix.diagonal()
    deviation = np.sqrt(np.abs(variance))
    for rows in spans(len(matrix), 256):
        if np.any(np.abs(matrix[rows] - matrix[:, rows].T) > 1e-4 * np.outer(deviation[rows], deviation)):
            raise ValueError(f"{name} is not symmetric. If rounding is the cause, pass (S + S.T) / 2.")
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    correlation = backend.pack(backend.to_device(matrix), scale).astype(dtype, copy=False)
    ones, zeros = np.ones(len(matrix)), np.zeros(len(matrix))
    if variance.min() < 0 or backend.cholesky(backend.unpack(correlation, ones, ones + _EIGENVALUE_SLACK)) is None:
        raise ValueError(
            f"{name} is not positive semi-definite, so it is no covariance matrix. This happens when entries come "
            "from different samples. Use complete rows, or set the negative eigenvalues to zero."
        )
    return correlation, Group(Moments(n_samples, n_samples - 1, deviation, zeros, zeros))
