"""Cut long axes into parts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def spans(length: int, step: int) -> Iterator[slice]:
    """Cover ``range(length)`` with slices of at most `step`."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def order_by(codes: np.ndarray) -> np.ndarray:
    """Sort places by their codes, which are not negative, and keep the order within each code."""
    narrow = codes.astype(np.min_scalar_type(codes.max(initial=0)))  # NumPy sorts these by radix, many times faster.
    return np.argsort(narrow, kind="stable")
