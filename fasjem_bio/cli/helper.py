"""A second process, for what would otherwise leave all cores but one idle: compiling and drawing."""

from __future__ import annotations

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

from .._utils.messages import logger
from ..compute import backends
from ..report.pictures import Pictures, pictures_of_networks
from ..results import Networks

Fetch = Callable[[], Pictures | None]


@contextmanager
def helper(*, wanted: bool) -> Iterator[Callable[[Networks], Fetch]]:
    """Give a function that orders the pictures of some networks. If the helper fails, there are none to fetch."""
    # Forking is quickest, and safe on Linux before any work has begun.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_help, args=(theirs, ours), daemon=True)
    with theirs, suppress(OSError):
        if wanted:
            process.start()

    def fetch() -> Pictures | None:
        with suppress(OSError, EOFError):
            return ours.recv()
        return None

    def order(net: Networks) -> Fetch:
        with suppress(OSError):
            ours.send(net if process.is_alive() else None)
        return fetch

    with ours:
        try:
            yield order
        finally:
            if process.is_alive():
                process.kill()


def _help(pipe: Connection, other_end: Connection) -> None:
    other_end.close()  # Or this process would outlive a command that is killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logger.disabled = True
    with suppress(Exception):  # The command then does the same work itself, and reports the fault.
        if not backends.is_compiled():
            _compile_the_tests()
        import_module("..pl._summaries", __package__)
        pipe.send(pictures_of_networks(pipe.recv()))


def _compile_the_tests() -> None:
    """Fit simulated values that are no counts, and so skip the first kernels, with which the command is busy."""
    from ..datasets import shared_graphs
    from ..tl._infer import infer

    with warnings.catch_warnings(action="ignore"):
        infer(shared_graphs(40, [200, 200]), "cell_type", device="cpu", n_jobs=1, progress=False)
