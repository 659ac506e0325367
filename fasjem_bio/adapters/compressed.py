"""Read runs of the compressed axis of a CSR or CSC matrix, wherever it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..core.backends import on_device, to_host
from ..files.hdf5 import fast_access
from .entries import csr_of


def compressed_reader(values: Any) -> tuple[Callable[[slice], Any], np.ndarray]:
    """Give a function from a run of rows (of columns, for CSC) to that part of the matrix, and the index pointers."""
    by_cell = values.format == "csr"
    if on_device(values):
        return lambda run: values[run] if by_cell else values[:, run], to_host(values.indptr)
    if sparse.issparse(values):
        data, indices, pointers = values.data, values.indices, values.indptr
    else:
        data, indices, pointers = (
            fast_access(values.group["data"]),
            fast_access(values.group["indices"]),
            values.group["indptr"][:],
        )

    def read(run: slice) -> Any:
        bounds = pointers[run.start : run.stop + 1]
        stored = slice(int(bounds[0]), int(bounds[-1]))
        columns = indices[stored]
        columns = columns if columns.dtype in (np.int32, np.int64) else columns.astype(np.int64)
        part = csr_of(data[stored], columns, bounds - bounds[0], values.shape[1 if by_cell else 0])
        return part if by_cell else part.T

    return read, pointers
