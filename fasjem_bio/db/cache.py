"""Keep parsed references in the user's cache folder. ``docs/stored-format.md`` describes the files."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.cache import DAMAGED, load_table, table_path
from .._utils.messages import warn
from ..io.atomic import replacing
from .download import DownloadError
from .reference import Reference

#: Rises when a reader is corrected, so that what it had misread is fetched again.
RULES = 2


def cached(
    database: str, request: dict[str, Any], fetch: Callable[[], Reference], *, refresh: bool, old_fault: str = ""
) -> Reference:
    """Give the stored answer to this request, or fetch and store it. Writers never see each other's drafts.

    `old_fault` says what earlier rules of reading got wrong in this request, if anything.
    """
    digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
    path, stored = table_path(database, digest), None
    if not refresh and path.exists():
        try:
            stored = load(path)
        except DAMAGED as error:
            warn(f"The cached {path} is damaged ({error}), so it is fetched again.")
    if stored is not None and (not old_fault or stored.metadata.get("rules", 1) >= RULES):
        return stored
    try:
        reference = fetch()
    except DownloadError as error:
        if stored is None:
            raise
        warn(f"The cached {database} is known to be wrong: {old_fault}. It is used until it can be replaced. {error}")
        return replace(stored, metadata=stored.metadata | {"known_fault": old_fault})
    reference.metadata["rules"] = RULES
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
    return Reference(**load_table(path))
