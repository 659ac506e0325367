"""Run jobs on the workers of a dask.distributed client."""

from __future__ import annotations

import math
import operator
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any

from .runner import Job, Runner
from .store import Handle, Lazy, SpillStore

_SECONDS_BETWEEN_COUNTS = 0.5


class DaskChunk(Lazy):
    """A block of a Dask array, which a cluster reads on a worker."""

    def __init__(self, block: Any) -> None:
        scheduler = None if active_client() else "synchronous"
        super().__init__(lambda: block.compute(scheduler=scheduler))
        self.block = block

    def then(self, function: Callable[[Any], Any]) -> DaskChunk:
        """Apply the function where the block is read."""
        from dask import delayed

        return DaskChunk(delayed(function)(self.block))


def active_client() -> Any:
    """Give the default client if it can be waited for, without importing Dask if the user has not."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    # A task that waited for other tasks could hold the very thread that they need.
    if getattr(distributed.worker.thread_state, "execution_state", None) is not None:
        return None
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    # A forked child inherits the client, but not the thread that serves it.
    loop_thread = getattr(client.loop.asyncio_loop, "_thread_id", None)
    return client if loop_thread in sys._current_frames() and not client.asynchronous else None


class ClusterRunner(Runner):
    """Results stay on the workers. Nothing is scattered, so the scheduler can recompute what a lost worker held."""

    def __init__(self, client: Any, store: SpillStore, progress: bool | None) -> None:
        super().__init__(store, progress)
        self._client = client
        self._known_window, self._counted_at = 0, -math.inf

    @property
    def _window(self) -> int:
        """The jobs to have under way, which follows the cluster as workers join."""
        if time.monotonic() > self._counted_at + _SECONDS_BETWEEN_COUNTS:
            self._known_window = 2 * max(1, sum(self._client.nthreads().values()))
            self._counted_at = time.monotonic()
        return self._known_window

    def map(self, function: Job, jobs: Sequence[tuple], *, label: str = "") -> Iterator[Any]:
        """Yield the result of each job in order."""
        running: deque[Any] = deque()
        for job in self._track(jobs, label, len(jobs)):
            running.append(self._submit(function, *job))
            while len(running) >= self._window:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def keep(
        self, function: Job, jobs: Sequence[tuple], *, parts: int, label: str = "", costs: Sequence[float] = ()
    ) -> list[list[Handle]]:
        """Run jobs that each return `parts` values, and give a future for every value."""
        from distributed import wait

        kept: list[list[Handle]] = []
        for job in self._track(jobs, label, len(jobs)):
            whole = self._submit(_all_parts(function), *job)
            kept.append(self._client.map(operator.getitem, [whole] * parts, range(parts), pure=False))
            if len(kept) > self._window:
                wait(kept[-self._window - 1])
        return kept

    def share(self, value: Any) -> Handle:
        """Send a value to the cluster once."""
        return self._submit(_identity, value)

    def fetch(self, handle: Handle) -> Any:
        """Bring a value back."""
        return handle.result()

    def fetch_each(self, handles: Sequence[Handle]) -> Iterator[Any]:
        """Bring values back one at a time."""
        return map(self.fetch, handles)

    def _submit(self, function: Job, *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # The price of surviving a lost worker.
            return self._client.submit(function, *map(self._prepare, arguments), pure=False)

    def _prepare(self, argument: Any) -> Any:
        if isinstance(argument, DaskChunk):
            return self._client.compute(argument.block)
        if isinstance(argument, Lazy):
            return argument.read()
        return [self._prepare(each) for each in argument] if isinstance(argument, list) else argument


def _all_parts(function: Job) -> Job:
    """Run a job to its end, also if it yields its parts one by one."""
    return wraps(function)(lambda *job: tuple(function(*job)))


def _identity(value: Any) -> Any:
    return value
