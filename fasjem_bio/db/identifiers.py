"""HGNC's approved symbols with their other spellings, and HCOP's orthologues."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..genes.species import TAXA
from ..genes.spellings import canonical
from ..io.archives import FileFormatError
from ..io.text import TextFile, split_line
from .readers.native import heading, records
from .reference import Reference

#: HGNC's columns, from the most to the least reliable.
_COLUMNS = ("symbol", "ensembl_gene_id", "entrez_id", "prev_symbol", "alias_symbol")
#: Single databases also list distant members of a family. Other clients ask for as many.
_AGREEING_DATABASES = 3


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


def read_hcop(file: TextFile, taxon: int) -> Reference:
    """Read pairs of orthologues, with a score of one, and pairs of an id and its symbol in the other species."""
    headings = (heading(each) for line in file.head for each in split_line(line, file.delimiter))
    other = next((each.removesuffix(" symbol") for each in headings if re.fullmatch(r"(?!human).+ symbol", each)), "")
    if other in TAXA and TAXA[other] != taxon:
        raise FileFormatError(f"{file.name} is the table for the {other}. Pass that as the species.")
    columns = (
        ["human symbol"],
        [f"{other} symbol"],
        ["support"],
        *([f"{other} {kind} gene", ""] for kind in ("ensembl", "entrez")),
    )
    pairs, owners = set(), defaultdict(set)
    for human, symbol, support, *ids in records(file, "HCOP", *columns, quoted=file.delimiter != "\t"):
        if symbol not in ("", "-"):
            if human not in ("", "-") and len(set(support.split(","))) >= _AGREEING_DATABASES:
                pairs.add((human, symbol))
            for each in set(ids) - {"", "-"}:
                owners[canonical(each)].add(symbol)
    if not pairs:
        raise FileFormatError(f"{file.name} holds no orthologues. Download it again.")
    named = [(name, *symbols) for name, symbols in owners.items() if len(symbols) == 1]
    genes, ends = np.unique(np.array([*sorted(pairs), *named], object), return_inverse=True)
    scores = (np.arange(len(pairs) + len(named)) < len(pairs)) * 1.0
    return Reference("HCOP", genes, ends.reshape(-1, 2).astype(np.int32), scores, taxon, metadata={"source": file.name})
