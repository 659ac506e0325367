"""Run jobs on the workers of a dask.distributed client."""

from __future__ import annotations

import operator
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from .runner import Runner
from .shelf import Handle, Lazy, Shelf


class DaskChunk(Lazy):
    """A block of a Dask array, which a cluster reads on a worker."""

    def __init__(self, block: Any) -> None:
        super().__init__(lambda: block.compute(scheduler=None if active_client() else "synchronous"))
        self.block = block

    def then(self, function: Callable[[Any], Any]) -> DaskChunk:
        """Apply the function where the block is read."""
        from dask import delayed

        return DaskChunk(delayed(function)(self.block))


def active_client() -> Any:
    """Give the default client, without importing Dask if the user has not."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed.default_client() if distributed else None
    except ValueError:
        return None


class ClusterRunner(Runner):
    """Results stay on the workers. Nothing is scattered, so the scheduler can recompute what a lost worker held."""

    def __init__(self, client: Any, shelf: Shelf, progress: bool | None) -> None:
        super().__init__(shelf, progress)
        self._client = client
        self._window = 2 * max(1, sum(client.nthreads().values()))

    def map(
        self, function: Callable[..., Any], jobs: Iterable[tuple], *, label: str = "", total: int | None = None
    ) -> Iterator[Any]:
        """Yield the result of each job in order."""
        running: deque[Any] = deque()
        for job in self._track(jobs, label, total):
            running.append(self._submit(function, *job))
            if len(running) >= self._window:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def keep(
        self, function: Callable[..., Sequence[Any]], jobs: Sequence[tuple], *, parts: int, label: str = ""
    ) -> list[list[Handle]]:
        """Run jobs that each return `parts` values, and give a future for every value."""
        from distributed import wait

        kept: list[list[Handle]] = []
        for job in self._track(jobs, label):
            whole = self._submit(function, *job)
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

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # The price of surviving a lost worker.
            return self._client.submit(function, *map(self._prepare, arguments), pure=False)

    def _prepare(self, argument: Any) -> Any:
        if isinstance(argument, DaskChunk):
            return self._client.compute(argument.block)
        if isinstance(argument, Lazy):
            return argument.read()
        return [self._prepare(each) for each in argument] if isinstance(argument, list) else argument


def _identity(value: Any) -> Any:
    return value
