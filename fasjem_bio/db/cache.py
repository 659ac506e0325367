"""Keep parsed references in the user's cache folder. ``docs/stored-format.md`` describes the files."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from ..core.messages import warn
from ..files.atomic import replacing
from .reference import Reference

FORMAT_VERSION = 1


def cached(database: str, request: dict[str, Any], fetch: Callable[[], Reference], *, refresh: bool) -> Reference:
    """Give the stored answer to this request, or fetch and store it. Writers never see each other's drafts."""
    digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
    folder = Path(os.environ.get("FASJEM_BIO_CACHE") or user_cache_path("fasjem-bio"))
    path = folder / f"{database.lower()}-{digest}.v{FORMAT_VERSION}.npz"
    if not refresh and path.exists():
        try:
            return load(path)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            warn(f"The cached {path} is damaged ({error}), so it is fetched again.")
    reference = fetch()
    try:
        save(reference, path)
    except OSError as error:
        warn(f"{database} was fetched but cannot be cached ({error}). Set FASJEM_BIO_CACHE to a writable folder.")
    return reference


def save(reference: Reference, path: Path) -> None:
    """Write the arrays and a JSON description into one file."""
    described = {name: getattr(reference, name) for name in ("name", "taxon", "dropped", "metadata")}
    text = json.dumps({**described, "genes": reference.genes.tolist()})
    scores = np.empty(0) if reference.scores is None else reference.scores
    with replacing(path) as (draft,):
        np.savez(draft, description=np.frombuffer(text.encode(), np.uint8), pairs=reference.pairs, scores=scores)


def load(path: Path) -> Reference:
    """Read what :func:`save` wrote."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        described, scores = json.loads(stored["description"].tobytes()), stored["scores"]
        described["genes"] = np.array(described["genes"], object)
        return Reference(**described, pairs=stored["pairs"], scores=scores if len(scores) else None)
