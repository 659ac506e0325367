"""The number of threads of BLAS, which is one setting for the whole process."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

#: Its `active` is true in a thread that runs one of several jobs side by side, and so should start no threads itself.
in_worker = threading.local()

_lock = threading.Lock()
_limits: list[int] = []
_unlimited: list[int] = []


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # Loads its BLAS, which could not be found otherwise.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def usual_threads() -> int | None:
    """Give the threads that BLAS has outside our limits, which reflects OMP_NUM_THREADS; None if that is unknown."""
    with _lock:
        return max(_unlimited if _limits else [each.num_threads for each in _libraries()], default=None)


def allowed_threads() -> int:
    """Give the threads that BLAS has now, which reflects `n_jobs` too."""
    return max((each.num_threads for each in _libraries()), default=1)


@contextmanager
def blas_limit(n_threads: int) -> Iterator[None]:
    """Limit BLAS. Limits may overlap in any order: the lowest holds, and the last to end restores what was before."""
    with _lock:
        if not _limits:
            _unlimited[:] = [each.num_threads for each in _libraries()]
        _limits.append(n_threads)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(n_threads)
            _apply()


def _apply() -> None:
    for library, unlimited in zip(_libraries(), _unlimited, strict=True):
        library.set_num_threads(min(_limits, default=unlimited))
