"""Read runs of the compressed axis of a CSR or CSC matrix, wherever it is."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._utils.sparse import check_pointers, check_sparse
from ..compute.backends import on_device, to_host
from ..compute.entries import csr_of
from .hdf5 import fast_access


class Compressed:
    """A run is a slice of the rows, or for CSC of the columns."""

    def __init__(self, values: Any) -> None:
        self._values, self._by_cell = values, values.format == "csr"
        self._length = values.shape[1 if self._by_cell else 0]  # A file would be asked for its shape each time.
        if on_device(values):
            self.pointers = to_host(values.indptr)
        elif sparse.issparse(values):
            self._data, self._indices, self.pointers = values.data, values.indices, values.indptr
        else:
            self._data, self._indices = fast_access(values.group["data"]), fast_access(values.group["indices"])
            self.pointers = values.group["indptr"][:]
            n_stored = min(values.group[name].shape[0] for name in ("data", "indices"))
            check_pointers(self.pointers, values.shape[0 if self._by_cell else 1], n_stored)

    def read(self, run: slice) -> Any:
        """Give that part of the matrix."""
        if on_device(self._values):
            return self._values[run] if self._by_cell else self._values[:, run]
        columns = self._indices[self._stored(run)]
        return self._part(run, columns if columns.dtype in (np.int32, np.int64) else columns.astype(np.int64))

    def read_values(self, run: slice) -> Any:
        """Read half as much of a matrix on the host, by taking every index to be zero."""
        stored = self._stored(run)
        return self._part(run, np.broadcast_to(np.int32(0), stored.stop - stored.start))

    def _stored(self, run: slice) -> slice:
        return slice(int(self.pointers[run.start]), int(self.pointers[run.stop]))

    def _part(self, run: slice, indices: np.ndarray) -> Any:
        bounds = self.pointers[run.start : run.stop + 1]
        part = csr_of(self._data[self._stored(run)], indices, bounds - bounds[0], self._length)
        return part if self._by_cell else check_sparse(part).T
