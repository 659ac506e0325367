"""Work on host arrays and device arrays alike, without importing CuPy."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._utils.slices import order_by
from .device_rows import DeviceRows
from .launching import fetch, launch, zeros

#: A NumPy or CuPy array, on the device of the backend at hand.
Array: TypeAlias = Any
#: The largest size of a byte. Sums of products over so many cells stay under 2²⁴, and so are exact in float32.
LARGEST_BYTE, EXACT_CELLS = 127, 1024
#: A thread of a GPU sums over so many cells, and then adds that to the total.
CELLS_PER_THREAD = 64


def on_device(array: object) -> bool:
    """Whether this is a CuPy array, dense or sparse."""
    cupy, cupy_sparse = sys.modules.get("cupy"), sys.modules.get("cupyx.scipy.sparse")
    return bool(cupy and isinstance(array, cupy.ndarray | DeviceRows)) or bool(
        cupy_sparse and cupy_sparse.issparse(array)
    )


def namespace(array: Array) -> Any:
    """Give the module that works on this array."""
    return sys.modules["cupy"] if on_device(array) else np


def is_sparse(array: object) -> bool:
    """Whether this is a sparse matrix of SciPy, or one of ours on the device."""
    return sparse.issparse(array) or isinstance(array, DeviceRows)


def take(values: Array, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Array:
    """Copy some rows or columns of a dense array, by indices that are on the host."""
    if not on_device(values):
        values = values if rows is None else values[rows]
        return values if columns is None else values.take(columns, axis=1)
    shape = [size if each is None else len(each) for size, each in zip(values.shape, (rows, columns), strict=False)]
    out = namespace(values).empty(tuple(shape), values.dtype)
    launch("copy", out.size, out, values, rows, columns)
    return out


def add_by_level(
    block: Array, levels: np.ndarray, sums: Array, *, cells: Any = None, weights: Any = None, pairs: Any = None
) -> Array:
    """On a device, add rows, or the products of their (2, pairs) columns, to the float64 sums of their levels."""
    order = order_by(levels)
    entries = order if cells is None else cells[order], levels[order], None if weights is None else weights[order]
    n_threads = -(-len(levels) // CELLS_PER_THREAD) * sums.shape[1]
    launch("add_by_level", n_threads, CELLS_PER_THREAD, block, *entries, pairs, sums)
    return sums


def sum_by_level(values: Array, codes: np.ndarray, n_levels: int, dtype: DTypeLike) -> Array:
    """Sum the rows that have each code, in at least this precision. The sums are dense, on the device of the values."""
    if on_device(values):
        return add_by_level(values, codes, zeros((n_levels, values.shape[1])))
    members = sparse.csc_matrix((np.ones(len(codes), dtype), codes, np.arange(len(codes) + 1)), (n_levels, len(codes)))
    return (members.tocsr() @ values).toarray() if sparse.issparse(values) else members @ values


def to_host(array: Array) -> Array:
    """Copy from the device; host arrays pass through."""
    if not on_device(array):
        return array
    return fetch([array])[0] if isinstance(array, namespace(array).ndarray) else array.get()


def all_to_host(*arrays: Array) -> list[Array]:
    """Copy several dense arrays, with one wait for the device."""
    found = iter(fetch(moving) if (moving := list(filter(on_device, arrays))) else ())
    return [next(found) if on_device(each) else each for each in arrays]
