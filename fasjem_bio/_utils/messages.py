"""Warnings, the log and the wording that error messages share."""

from __future__ import annotations

import contextlib
import difflib
import functools
import logging
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

logger = logging.getLogger("fasjem_bio")
_OWN_FRAMES = (str(Path(__file__).parents[1]), contextlib.__file__, functools.__file__)


class FasjemWarning(UserWarning):
    """Something about the data or the settings that may change how the result should be read."""


class CalibrationWarning(FasjemWarning):
    """A check of the result failed. :meth:`Networks.checks` has the figures, the likely cause and the remedy."""


def warn(message: str, category: type[Warning] = FasjemWarning) -> None:
    """Warn at the caller's line, however deep inside the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def logged_once() -> Iterator[None]:
    """Drop this thread's lines of the log that differ from an earlier one only in their subject, which comes first."""
    said, thread = set(), threading.get_ident()

    def is_new(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        line = record.msg, str(record.args[1:] if isinstance(record.args, tuple) else record.args)
        new = line not in said
        said.add(line)
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


class UnknownNameError(KeyError, ValueError):
    """A column, layer, group or gene that does not exist."""

    def __init__(self, kind: str, name: object, known: Iterable[object], remedy: str = "") -> None:
        super().__init__(kind, name, [str(each) for each in known], remedy)

    def __str__(self) -> str:
        kind, name, known, remedy = self.args
        by_lower_case = {each.lower(): each for each in known}
        near = [by_lower_case[each] for each in difflib.get_close_matches(str(name).lower(), by_lower_case)]
        hint = f"Did you mean {listing(near)}?" if near else f"Available: {listing(known) or 'none'}."
        return f"There is no {kind} {name!r}. {remedy or hint}"


def many(count: int, noun: str) -> str:
    """Count things, in the singular or the plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(count: int, total: int, noun: str) -> str:
    """Count what a list shows and, if it was cut, all that there are."""
    return f"{count:,} of {many(total, noun)}" if count < total else many(total, noun)


def in_a_row(names: Sequence[str], limit: int | None = None) -> str:
    """Join names as a sentence does, and count those beyond the limit if they are several."""
    fit = limit is None or len(names) <= limit + 1
    words = list(names) if fit else [*names[:limit], f"{len(names[limit:]):,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote the first few names and count the others."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more
