"""Run jobs one after another in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

from tqdm import tqdm

from .shelf import Handle, Shelf, load

_SECONDS_BEFORE_PROGRESS = 3


class Runner:
    """A job is a tuple of arguments. Handles among them are resolved; a job loads those inside a list by itself."""

    def __init__(self, shelf: Shelf, progress: bool | None) -> None:
        self._shelf = shelf
        self._progress = progress

    def map(
        self, function: Callable[..., Any], jobs: Iterable[tuple], *, label: str = "", total: int | None = None
    ) -> Iterator[Any]:
        """Yield the result of each job in order."""
        for job in self._track(jobs, label, total):
            yield function(*map(load, job))

    def keep(
        self, function: Callable[..., Sequence[Any]], jobs: Sequence[tuple], *, parts: int, label: str = ""
    ) -> list[list[Handle]]:
        """Run jobs that each return `parts` values, and give a handle to every value."""
        return [[self._shelf.put(part) for part in function(*map(load, job))] for job in self._track(jobs, label)]

    def share(self, value: Any) -> Handle:
        """Prepare a value that many jobs take."""
        return value

    def fetch(self, handle: Handle) -> Any:
        """Give the value behind a handle."""
        return load(handle)

    def _track(self, steps: Iterable[Any], label: str, total: int | None = None) -> Iterable[Any]:
        if not label or self._progress is False:
            return steps
        total = len(steps) if isinstance(steps, Sized) else total
        delay = 0 if self._progress else _SECONDS_BEFORE_PROGRESS
        return tqdm(steps, desc=label, total=total, delay=delay, leave=False)
