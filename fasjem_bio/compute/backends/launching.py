"""Launch the kernels of ``cuda/``, and copy results back. Jobs that run in step share each launch and each copy."""

from __future__ import annotations

import struct
import sys
from functools import cache, partial
from importlib.resources import files
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .stepping import Operation, together

#: Without fused multiplications, residuals round to the same bytes as on the CPU.
OPTIONS = ("--std=c++17", "--fmad=false")
_SOURCES = ("matrix.cu", "cells.cu", "sparse.cu", "squares.cu", "tests.cu", "solver.cu")
_THREADS_PER_BLOCK, _MOST_BLOCKS, _MOST_JOBS = 128, 4096, 65_535
#: These three mirror ``Matrix`` in ``matrix.cu``.
_SLOT = struct.Struct("6qd")
_KINDS = {np.dtype(name): kind for kind, name in enumerate(["f4", "f8", "u1", "?", "i1", "u2", "i4", "u4", "i8"])}
_ABSENT, _IN_TABLE = -1, 16
#: A larger array is worth a copy of its own, which needs no room on the device.
_MOST_SHARED_BYTES = 1 << 24


class _Slot(NamedTuple):
    address: int = 0
    kind: int = _ABSENT
    n_rows: int = 0
    n_columns: int = 0
    row_step: int = 0
    column_step: int = 0
    number: float = 0.0


def source() -> str:
    """Give the code of all kernels."""
    return "\n".join(files(__package__).joinpath("cuda", name).read_text("utf-8") for name in _SOURCES)


def launch(name: str, n_threads: int, *arguments: Any) -> None:
    """Run a kernel on numbers, None, and vectors or matrices of any layout. Those on the host go along as inputs."""
    if n_threads:
        together(_launcher(name), (n_threads, *arguments))


def fetch(arrays: list[Any]) -> list[np.ndarray]:
    """Copy device arrays to the host."""
    return together(_fetch_all, arrays, waits=True)


def zeros(shape: int | tuple[int, int], dtype: DTypeLike = np.float64) -> Any:
    """Give zeros on the device."""
    out = sys.modules["cupy"].empty(shape, dtype=dtype)
    launch("copy", out.size, out, None, None, None)
    return out


@cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


@cache
def _launcher(name: str) -> Operation:
    return partial(_launch_all, name)


def _launch_all(name: str, jobs: list[tuple]) -> list[None]:
    """Upload one table with a row of arguments for each job, followed by the inputs from the host."""
    cupy, slots, places = sys.modules["cupy"], [], dict[tuple, tuple[_Slot, np.ndarray]]()
    assert len(jobs) <= _MOST_JOBS
    size = _SLOT.size * sum(map(len, jobs))
    for each in (each for job in jobs for each in job):
        if isinstance(each, cupy.ndarray):
            slots.append(_slot(each, each.data.ptr))
        elif isinstance(each, np.ndarray):
            key = each.ctypes.data, each.shape, each.strides, each.dtype  # Jobs often have views of one array.
            if key not in places:
                values = np.ascontiguousarray(each, each.dtype if each.dtype in _KINDS else np.float64)
                places[key] = _slot(values, size, _IN_TABLE), values
                size += _padded(values.nbytes)
            slots.append(places[key][0])
        else:
            slots.append(each if isinstance(each, _Slot) else _Slot(number=0.0 if each is None else float(each)))
    on_host = sys.modules["cupyx"].empty_pinned(size, np.uint8)
    on_host[: _SLOT.size * len(slots)] = np.frombuffer(b"".join(starmap(_SLOT.pack, slots)), np.uint8)
    for slot, values in places.values():
        on_host[slot.address :][: values.nbytes] = values.reshape(-1).view(np.uint8)
    table = cupy.asarray(on_host)
    grid = min(-(-max(job[0] for job in jobs) // _THREADS_PER_BLOCK), _MOST_BLOCKS), len(jobs)
    _module(cupy).get_function(name)(grid, (_THREADS_PER_BLOCK,), (table, np.int64(len(jobs[0]))))
    return [None] * len(jobs)


def _slot(array: Any, address: int, mark: int = 0) -> _Slot:
    """Describe an array. A vector is one column."""
    assert array.ndim <= 2
    shape, strides, width = (*array.shape, 1, 1), (*array.strides, 0, 0), array.dtype.itemsize
    return _Slot(address, _KINDS[array.dtype] + mark, shape[0], shape[1], strides[0] // width, strides[1] // width)


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 8) * 8


def _fetch_all(requests: list[list[Any]]) -> list[list[np.ndarray]]:
    arrays = [each for request in requests for each in request]
    shared = [each for each in arrays if 0 < each.nbytes <= _MOST_SHARED_BYTES and each.dtype in _KINDS]
    found = dict(zip(map(id, shared), _fetch_as_one(shared), strict=True)) if len(shared) > 1 else {}
    return [[found.pop(id(each)) if id(each) in found else each.get() for each in request] for request in requests]


def _fetch_as_one(arrays: list[Any]) -> list[np.ndarray]:
    starts = np.cumsum([0, *(_padded(each.nbytes) for each in arrays)]).tolist()
    buffer, jobs = sys.modules["cupy"].empty(starts.pop(), dtype=np.uint8), []
    for array, start in zip(arrays, starts, strict=True):
        flat = array if array.ndim <= 2 else array.reshape(-1)
        place = _slot(flat, buffer.data.ptr + start)
        jobs.append((array.size, place._replace(row_step=place.n_columns, column_step=1), flat, None, None))
    _launch_all("copy", jobs)
    on_host = buffer.get(out=sys.modules["cupyx"].empty_pinned(len(buffer), np.uint8))
    return [
        on_host[start : start + each.nbytes].view(each.dtype).reshape(each.shape).copy()
        for each, start in zip(arrays, starts, strict=True)
    ]
