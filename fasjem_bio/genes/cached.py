"""The tables of names and of orthologues that earlier calls have left in the cache. Nothing is fetched here."""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.cache import DAMAGED, load_table, table_path
from .species import HUMAN


class NameTable(NamedTuple):
    """What is known of the genes of one species."""

    #: The database and its release.
    source: str
    #: By upper-cased id.
    symbols: dict[str, str]
    #: (pairs, 2) of a human symbol and its orthologue's.
    orthologues: np.ndarray

    @classmethod
    def of(cls, fields: dict[str, Any]) -> NameTable:
        """Take those of a reference, in which a score of one marks a pair of orthologues."""
        pairs, scores = fields["genes"][fields["pairs"]], fields["scores"]
        across = np.zeros(len(pairs), bool) if scores is None else scores > 0
        release = fields["metadata"].get("release")
        return cls(fields["name"] + f" ({release})" * bool(release), dict(pairs[~across]), pairs[across])


def cached_tables() -> dict[int, NameTable]:
    """Give the newest table of each species."""
    patterns = (table_path(database, "*") for database in ("HGNC", "HCOP"))
    paths = sorted((path.stat().st_mtime_ns, path) for each in patterns for path in each.parent.glob(each.name))
    return dict(filter(None, (_read(*each) for each in paths)))


@lru_cache(8)
def _read(_modified: int, path: Path) -> tuple[int, NameTable] | None:
    with suppress(*DAMAGED):  # The call that made it fetches it again, and says so.
        fields = load_table(path)
        return fields["taxon"] or HUMAN, NameTable.of(fields)
    return None
