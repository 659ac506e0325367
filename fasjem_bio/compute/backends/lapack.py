"""SciPy's BLAS and LAPACK, called so that they release the GIL, which SciPy's own wrappers keep."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy
from numba.extending import get_cython_function_address

_LAPACK = ("potrf", "trtri", "lauum")
_PRECISIONS: dict[str, tuple[str, Any]] = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double)}
_SMALL_TRIANGLE = 128


@cache
def _integer() -> Any:
    """Give the type of the routines' integers. Since version 1.18, SciPy can be built with 64 bits for them."""
    blas = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    return ctypes.c_int64 if str(blas.get("cython blas ilp64")) == "True" else ctypes.c_int


@cache
def _routine(name: str, n_arguments: int) -> Any:
    module = "scipy.linalg.cython_lapack" if name[1:] in _LAPACK else "scipy.linalg.cython_blas"
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(get_cython_function_address(module, name))


def invert(square: np.ndarray) -> bool:
    """Do what ``potrf`` and ``potri`` do, if the matrix is positive definite."""
    if call("potrf", square.dtype, "L", len(square), square, len(square)):
        return False
    _invert_triangle(square, 0, len(square))
    call("lauum", square.dtype, "L", len(square), square, len(square))
    return True


def _invert_triangle(square: np.ndarray, start: int, stop: int) -> None:
    """Halving the triangle leaves more of the work to the fast matrix products."""

    def block(row: int, column: int) -> tuple[np.ndarray, int]:
        return square.reshape(-1)[row * len(square) + column :], len(square)

    assert square.flags.c_contiguous
    if stop - start <= _SMALL_TRIANGLE:
        call("trtri", square.dtype, "L", "N", stop - start, *block(start, start))
        return
    middle = start + (stop - start) // 32 * 16  # Whole vectors suit the kernels of BLAS.
    for side, sign, first, last in (("R", -1.0, start, middle), ("L", 1.0, middle, stop)):
        _invert_triangle(square, first, last)
        shape = stop - middle, middle - start
        call("trmm", square.dtype, side, "L", "N", "N", *shape, sign, *block(first, first), *block(start, middle))


def call(name: str, dtype: np.dtype, *arguments: str | int | float | np.ndarray) -> int:
    """Call a routine with Fortran's arguments and contiguous arrays. LAPACK's last one, its status, is given back."""
    (prefix, real), integer = _PRECISIONS[dtype.char], _integer()

    def by_reference(value: str | int | float | np.ndarray) -> object:
        if isinstance(value, np.ndarray):
            assert value.dtype == dtype
            assert value.flags.forc
            return value.ctypes.data
        if isinstance(value, str):
            return value.encode()
        return ctypes.byref(real(value) if isinstance(value, float) else integer(value))

    failure = integer(0)
    references = [*map(by_reference, arguments), *[ctypes.byref(failure)] * (name in _LAPACK)]
    _routine(prefix + name, len(references))(*references)
    return failure.value
