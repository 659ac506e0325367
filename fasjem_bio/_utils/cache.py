"""The user's cache folder, and the form of its tables. ``docs/stored-format.md`` describes the files."""

from __future__ import annotations

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 1
#: What reading a damaged table leads to.
DAMAGED = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


def cache_folder() -> Path:
    """Give the folder for all that is downloaded."""
    from pooch import os_cache

    return Path(os.environ.get("FASJEM_BIO_CACHE") or os_cache("fasjem-bio"))


def table_path(database: str, digest: str) -> Path:
    """Give the file for one request to a database."""
    return cache_folder() / f"{database.lower()}-{digest}.v{FORMAT_VERSION}.npz"


def load_table(path: Path) -> dict[str, Any]:
    """Give the fields of a :class:`fasjem_bio.db.Reference`."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        described, scores = json.loads(stored["description"].tobytes()), stored["scores"]
        arrays = {"genes": np.array(described["genes"], object), "pairs": stored["pairs"]}
        return described | arrays | {"scores": scores if len(scores) else None}
