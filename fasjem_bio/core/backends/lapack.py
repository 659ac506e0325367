"""SciPy's BLAS and LAPACK, called so that they release the GIL, which SciPy's own wrappers keep."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

_LAPACK = ("potrf", "potri")


@cache
def _routine(name: str, n_arguments: int) -> Any:
    module = "scipy.linalg.cython_lapack" if name[1:] in _LAPACK else "scipy.linalg.cython_blas"
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(get_cython_function_address(module, name))


def call(name: str, dtype: np.dtype, *arguments: str | int | float | np.ndarray) -> None:
    """Call a routine with Fortran's arguments. Arrays must be contiguous, and of this precision or C's int."""
    kept = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            assert each.dtype in (dtype, np.intc)
            assert each.flags.forc
            kept.append(each)
        else:
            kept.append(
                np.array(each, "S1" if isinstance(each, str) else dtype if isinstance(each, float) else np.intc)
            )
    prefix = {"float32": "s", "float64": "d"}[dtype.name]
    _routine(prefix + name, len(kept))(*(each.ctypes.data for each in kept))
