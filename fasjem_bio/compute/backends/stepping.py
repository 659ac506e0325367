"""Run jobs in step on one thread, so that one launch or one wait for the device serves them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

#: Takes what each job asked for, and gives a result for each.
Operation = Callable[[list[Any]], Sequence[Any]]

#: Inside a job, this hands a request over and gives the answer. Each greenlet has its own value.
_ask: ContextVar[Callable[..., Any] | None] = ContextVar("ask", default=None)


def together(operation: Operation, item: Any, *, waits: bool = False) -> Any:
    """Give the operation's result for this item. One that `waits` is put off until no job has other work to order."""
    ask = _ask.get()
    return operation([item])[0] if ask is None else ask(waits, operation, item)


def in_step(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run each job up to its next request, serve like requests at once, and go on until all have ended."""
    from greenlet import getcurrent, greenlet

    def start(job: Callable[[], Any]) -> Any:
        _ask.set(serving.switch)
        return job()

    serving, running = getcurrent(), [greenlet(start) for _ in jobs]
    try:
        latest = [each.switch(job) for each, job in zip(running, jobs, strict=True)]
        while asking := [at for at, each in enumerate(running) if not each.dead]:
            operation = min((latest[at] for at in asking), key=lambda request: request[0])[1]
            served = [at for at in asking if latest[at][1] is operation]
            for at, result in zip(served, operation([latest[at][2] for at in served]), strict=True):
                latest[at] = running[at].switch(result)
        return latest
    finally:
        for each in running:
            each.throw()  # Unwinds those that an error has left waiting.
