"""The ``fasjem-bio`` command."""

from __future__ import annotations

import gc
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from .parser import build_parser

__all__ = ["main", "program"]

_OBJECTS_PER_COLLECTION = 200_000


def main(argv: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run a command and give its exit status. Messages go to standard error, each on one line."""
    try:
        return _run(build_parser().parse_args(argv, Namespace(own_process=own_process)))
    except KeyboardInterrupt:  # The imports take seconds, so it may come during those too.
        _say("error", "interrupted; earlier output is unchanged.")
        return 130


def program() -> NoReturn:
    """Run as a process of its own."""
    # The libraries make a million lasting objects, which the collector would walk many times and again at the exit.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    status = main(own_process=True)
    gc.freeze()
    sys.exit(status)


def _run(arguments: Namespace) -> int:
    from .._utils.messages import logger
    from . import commands

    said: set[str] = set()

    def is_new(message: object) -> bool:
        """Several steps of one command may have the same thing to say."""
        new = str(message) not in said
        said.add(str(message))
        return new

    def show_warning(message: object, *_: object, **__: object) -> None:
        if is_new(message):
            _say("warning", message)

    handler, level = logging.StreamHandler(), logger.level
    handler.addFilter(lambda record: is_new(record.getMessage()))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            getattr(commands, arguments.command)(arguments)
    except BrokenPipeError:  # Whatever read the output, such as head, has had enough.
        return 141
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def _say(kind: str, message: object) -> None:
    print(f"fasjem-bio: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
