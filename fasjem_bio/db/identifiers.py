"""HGNC's approved symbols and their other spellings."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..genes.index import canonical
from ..io.archives import FileFormatError
from ..io.text import TextFile
from .readers.native import records
from .reference import Reference

#: HGNC's columns, from the most to the least reliable.
_COLUMNS = ("symbol", "ensembl_gene_id", "entrez_id", "prev_symbol", "alias_symbol")


@dataclass(frozen=True, repr=False)
class GeneNames:
    """HGNC's table of names, from :func:`fasjem_bio.db.hgnc`.

    Attributes
    ----------
    approved : dict
        Maps each upper-cased name that belongs to just one gene to that gene's approved symbol.
    """

    approved: dict[str, str]

    def __repr__(self) -> str:
        return f"GeneNames: {len(self.approved):,} names of {len(set(self.approved.values())):,} genes"


def read_hgnc(file: TextFile) -> Reference:
    """Read HGNC's complete set as pairs of a name and its approved symbol, a form that the cache can hold."""
    owners: list[dict[str, set[str]]] = [defaultdict(set) for _ in _COLUMNS]
    for *fields, status in records(file, "HGNC", ["symbol"], *([name, ""] for name in _COLUMNS[1:]), ["status", ""]):
        for field, found in zip(fields if status in ("Approved", "") else [], owners, strict=False):
            for name in filter(None, field.split("|")):
                found[canonical(name)].add(fields[0])
    # A name belongs to the most reliable column that has it, and is dropped if it is ambiguous there.
    resolved = {name: symbols for found in reversed(owners) for name, symbols in found.items()}
    unique = [(name, *symbols) for name, symbols in resolved.items() if len(symbols) == 1]
    if not unique:
        raise FileFormatError(f"{file.name} holds no approved gene. Download it again.")
    genes, pairs = np.unique(np.array(unique, object), return_inverse=True)
    return Reference("HGNC", genes, pairs.reshape(-1, 2).astype(np.int32), metadata={"source": file.name})
