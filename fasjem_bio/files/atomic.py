"""Replace files only once their successors are complete."""

from __future__ import annotations

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(*targets: Path) -> Iterator[list[Path]]:
    """Give a temporary path beside each target. They replace the targets if the block succeeds, and go if it fails."""
    for target in targets:
        if target.is_dir():
            raise IsADirectoryError(errno.EISDIR, "A folder is in the way; choose another name", str(target))
        target.parent.mkdir(parents=True, exist_ok=True)
    drafts = [target.with_name(f".{uuid.uuid4().hex}{target.suffix}") for target in targets]
    try:
        yield drafts
        for draft in drafts:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())  # A full disk may only show now.
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
