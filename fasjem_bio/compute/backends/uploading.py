"""Read and upload with all threads of the host, while one thread runs the jobs of a GPU."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from ..._utils.slices import spans
from .stepping import together
from .threads import allowed_threads

#: A card reads only pinned memory at full speed, and one thread fills that at a fraction of the speed.
_PIECE, _MOST_COPIERS = 1 << 23, 8
_WORTH_THREADS = 1 << 20


def on_a_thread(read: Callable[[], Any]) -> Any:
    """Call a function that does not use the device, side by side with those of the other jobs in step."""
    return together(_call_all, read)


def upload(array: Any) -> Any:
    """Bring a dense array to the device."""
    if isinstance(array, np.ndarray) and array.nbytes > _WORTH_THREADS:
        return together(_upload_all, array)
    return sys.modules["cupy"].asarray(array)


def _upload_all(arrays: list[np.ndarray]) -> list[Any]:
    cupy, cupyx = sys.modules["cupy"], sys.modules["cupyx"]
    stream, outs = cupy.cuda.get_current_stream(), [cupy.empty(each.shape, each.dtype.name) for each in arrays]

    def send(source: np.ndarray, target: Any) -> None:
        with target.device:  # Each thread has a current device of its own.
            pinned = cupyx.empty_pinned(source.shape, target.dtype)
            pinned[:] = source
            target.set(pinned, stream)
            stream.synchronize()

    pieces = [
        partial(send, array[rows], out[rows])
        for array, out in zip(arrays, outs, strict=True)
        for rows in spans(len(array), max(1, len(array) * _PIECE // array.nbytes))
    ]
    _call_all(pieces, _MOST_COPIERS)
    return outs


def _call_all(functions: Sequence[Callable[[], Any]], most: float = math.inf) -> list[Any]:
    with ThreadPoolExecutor(int(min(allowed_threads(), most))) as pool:
        return list(pool.map(operator.call, functions))
