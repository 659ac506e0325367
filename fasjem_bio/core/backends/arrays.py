"""Tell host arrays from device arrays without importing CuPy."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .base import Array


def on_device(array: object) -> bool:
    """Whether this is a CuPy array, dense or sparse."""
    cupy, cupy_sparse = sys.modules.get("cupy"), sys.modules.get("cupyx.scipy.sparse")
    return bool(cupy and isinstance(array, cupy.ndarray)) or bool(cupy_sparse and cupy_sparse.issparse(array))


def namespace(array: Array) -> Any:
    """Give the module that works on this array."""
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Array) -> Array:
    """Copy from the device; host arrays pass through."""
    return array.get() if on_device(array) else array
