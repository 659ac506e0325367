"""Compile Numba kernels."""

from __future__ import annotations

import atexit
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache that is damaged or on a full disk only costs the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Damaged pickles raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], **extra: Any) -> Any:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **extra)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable, as in a read-only container.
        compiled._cache = _ForgivingCache(function)  # What cache=True does, with Numba's own class.
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a step that only kernels call. It is kept on disk with them."""
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be added up in any order, so that they can use vector instructions."""
    return kernel(function, fastmath={"reassoc"})


def is_compiled() -> bool:
    """Whether an earlier run has left the slowest kernel in the cache."""
    kernel = import_module(".partial_kernels", __package__)._in_lanes
    return isinstance(kernel._cache, FunctionCache) and bool(kernel._cache._cache_file._load_index())


def import_scanpy() -> Any:
    """Import scanpy, whose kernels insist on a cache, also where neither its folder nor the home folder is writable."""
    try:
        return import_module("scanpy")
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
    numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="fasjem-bio-")
    atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)
    for name in [name for name in sys.modules if name.startswith("scanpy.")]:
        del sys.modules[name]
    return import_module("scanpy")
