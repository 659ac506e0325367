"""Compile Numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **extra: Any) -> Any:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, as in a read-only container.
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be added up in any order, so that they can use vector instructions."""
    return kernel(function, fastmath={"reassoc"})
