"""Exact products of matrices of 8-bit integers on the CPU. Both ways to them give the same numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from ..._utils.slices import spans
from .arrays import EXACT_CELLS
from .lapack import call

#: NumKong's names for VNNI and its like. Without one of them, BLAS is faster.
_DOT_INSTRUCTIONS = ("icelake", "alder", "sierra", "sapphireamx", "neonsdot", "svesdot", "sme")
#: So many genes stay in a core's cache while all the others pass by.
_STRIP = 64


@cache
def has_dot_instructions() -> bool:
    """Whether the processor multiplies and adds bytes in one instruction, and NumKong is there to use that."""
    try:
        import numkong
    except ImportError:  # It has no wheels for older systems.
        return False
    return any(map(numkong.get_capabilities().get, _DOT_INSTRUCTIONS))


def add_by_numkong(total: np.ndarray | None, left: np.ndarray, right: np.ndarray | None, n_threads: int) -> np.ndarray:
    """Add ``left @ right.T`` or, without `right`, the upper triangle of ``left @ left.T``, a strip at a time."""
    import numkong

    others = left if right is None else right
    out = np.empty((len(left), len(others)), np.int32) if total is None else total

    def run(strips: Sequence[slice]) -> None:
        room = np.empty(len(left) * _STRIP, np.int32)
        for strip in strips:
            target = out[: strip.stop if right is None else None, strip]
            part = room[: target.size].reshape(target.shape)
            tensor = numkong.from_pointer(part.ctypes.data, part.shape, "int32", owner=part)
            numkong.dots_packed(left[: len(part)], numkong.dots_pack(others[strip], dtype="int8"), out=tensor)
            if total is None:
                target[:] = part
            else:
                target += part

    strips = list(spans(len(others), _STRIP))
    with ThreadPoolExecutor(n_threads) as pool:
        running = [pool.submit(run, strips[at::n_threads]) for at in range(1, min(n_threads, len(strips)))]
        run(strips[::n_threads])
        for each in running:
            each.result()
    return out


def parts_by_blas(left: np.ndarray, right: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yield parts that add up to the same product, each over few enough cells to be exact in float32."""
    shape = len(left), len(left if right is None else right)
    for cells in spans(left.shape[1], EXACT_CELLS):
        out = np.empty(shape, np.float32)
        ours, depth = left[:, cells].astype(np.float32), cells.stop - cells.start
        if right is None:
            out[:] = 0  # What lies under the diagonal is converted too, so it must be a number.
            call("syrk", out.dtype, "L", "T", len(out), depth, 1.0, ours, depth, 1.0, out, len(out))
        else:
            theirs = right[:, cells].astype(np.float32)
            call("gemm", out.dtype, "T", "N", *shape[::-1], depth, 1.0, theirs, depth, ours, depth, 0.0, out, shape[1])
        yield out
