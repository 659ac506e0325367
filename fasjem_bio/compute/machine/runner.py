"""Run jobs in this process, side by side where there are threads and memory for it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from tqdm import tqdm

from ..._utils.slices import spans
from ..backends import in_step
from ..backends.threads import blas_limit, in_worker
from .store import Handle, Lazy, SpillStore, load

Job = Callable[..., Any]
_SECONDS_BEFORE_PROGRESS = 3
_LONGEST_SHARE = 1.25


class Runner:
    """A job is a tuple of arguments. Handles among them are resolved; a job loads those inside a list by itself."""

    def __init__(self, store: SpillStore, progress: bool | None, n_threads: int = 1, n_workers: int = 1) -> None:
        self._store = store
        self._progress = progress
        self._n_threads, self._n_workers = n_threads, n_workers

    def map(self, function: Job, jobs: Sequence[tuple], *, label: str = "") -> Iterator[Any]:
        """Yield the result of each job in order."""
        return iter(self._track(self._results(function, jobs, ahead=self._n_workers), label, len(jobs)))

    def keep(
        self, function: Job, jobs: Sequence[tuple], *, parts: int, label: str = "", costs: Sequence[float] = ()
    ) -> list[list[Handle]]:
        """Run jobs that each return or yield `parts` values, and give a handle to each. `costs` helps to plan."""

        def run_and_keep(*arguments: Any) -> list[Handle]:
            return [self._store.put(part) for part in function(*arguments)]

        costs = costs if len(costs) else [1.0] * len(jobs)
        waiting = sorted(range(len(jobs)), key=lambda at: -costs[at])
        kept, left = {}, sum(costs)
        # A job that would outlast all the others gets every thread to itself.
        while len(waiting) > self._n_workers - 1 > 0 and costs[waiting[0]] > _LONGEST_SHARE * left / self._n_workers:
            at = waiting.pop(0)
            kept[at], left = run_and_keep(*map(load, jobs[at])), left - costs[at]
        # Handles are small, so all jobs can be queued, and a long one holds up none of the others.
        results = self._results(run_and_keep, [jobs[at] for at in waiting], ahead=len(waiting))
        kept.update(zip(waiting, self._track(results, label, len(waiting)), strict=True))
        return [kept[at] for at in range(len(jobs))]

    def share(self, value: Any) -> Handle:
        """Prepare a value that many jobs take."""
        return value

    def remembered(self, value: Lazy) -> Lazy:
        """Give a value that is read only once, if it is on the device and there is room for it."""
        return self._store.remembered(value)

    def fetch(self, handle: Handle) -> Any:
        """Give the value behind a handle."""
        return load(handle)

    def fetch_each(self, handles: Sequence[Handle]) -> Iterator[Any]:
        """Yield the values behind handles, reading ahead of their use."""
        return self.map(lambda value: value, [(handle,) for handle in handles])

    def _results(self, function: Job, jobs: Sequence[tuple], ahead: int) -> Iterator[Any]:
        def run(job: tuple) -> Any:
            return function(*map(load, job))

        n_workers = min(self._n_workers, len(jobs))
        # A thread for each job beats all threads for one, unless most of them would idle.
        if n_workers <= 1 or 2 * n_workers < self._n_threads:
            yield from map(run, jobs)
            return
        running: deque[Future] = deque()
        pool = ThreadPoolExecutor(n_workers, initializer=setattr, initargs=(in_worker, "active", True))
        with blas_limit(1):
            try:
                for job in jobs:
                    running.append(pool.submit(run, job))
                    if len(running) > ahead:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    def _track(self, steps: Iterable[Any], label: str, total: int) -> Iterable[Any]:
        if not label or self._progress is False:
            return steps
        delay = 0 if self._progress else _SECONDS_BEFORE_PROGRESS
        return tqdm(steps, desc=label, total=total, delay=delay, leave=False)


class DeviceRunner(Runner):
    """Runs so many jobs in step, so that they share their launches and their waits for the GPU."""

    def __init__(self, store: SpillStore, progress: bool | None, n_in_step: int) -> None:
        super().__init__(store, progress)
        self._n_in_step = n_in_step

    def _results(self, function: Job, jobs: Sequence[tuple], ahead: int) -> Iterator[Any]:
        def run(job: tuple) -> Any:
            return function(*map(load, job))

        for some in spans(len(jobs), self._n_in_step):
            yield from in_step([partial(run, job) for job in jobs[some]])
