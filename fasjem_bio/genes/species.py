"""Species by name or NCBI taxon, and by the look of their symbols."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.messages import UnknownNameError

HUMAN, MOUSE, RAT = 9606, 10090, 10116
#: The common name and the scientific name.
NAMES = {
    HUMAN: ("human", "Homo sapiens"),
    MOUSE: ("mouse", "Mus musculus"),
    RAT: ("rat", "Rattus norvegicus"),
    7955: ("zebrafish", "Danio rerio"),
    7227: ("fly", "Drosophila melanogaster"),
    6239: ("worm", "Caenorhabditis elegans"),
}
_ID_PREFIXES = {HUMAN: "ENSG", MOUSE: "ENSMUSG", RAT: "ENSRNOG", 7955: "ENSDARG", 7227: "FBgn", 6239: "WBGene"}
#: Symbols of each species, and the share of all that must be like them. The first that fits is taken.
_TYPICAL_SYMBOLS = (
    (7227, (r"C[GR]\d{4,5}", 0.1)),
    (6239, (r"[a-z]{3,4}[-.]\d+(?:\.\d+)?", 0.25)),
    (RAT, (r"RT1[-.].+|AABR0\d+.*|RGD\d{7}", 0.01)),
    (MOUSE, (r"(?i)\w+Rik\d?|Gm\d{3,}|H2[-.][A-Z]\w*", 0.02)),
    (HUMAN, (r"[A-Z][A-Z0-9.-]*[A-Z][A-Z0-9.-]*|A[CLP]\d{6}\.\d+", 0.6)),
    (MOUSE, (r"[A-Z][a-z0-9.-]*[a-z][a-z0-9.-]*", 0.6)),
    (7955, (r"si[:.].+|zgc[:.]\d+", 0.01)),
)
_SAMPLED = 400
TAXA = {name.lower(): taxon for taxon, names in NAMES.items() for name in names}


def taxon_of(species: str | int) -> int:
    """Read a name or a taxon."""
    text = str(species).strip().lower().replace("_", " ")
    if (isinstance(species, Integral | str) and text.isdecimal()) and int(text) > 0:
        return int(text)
    if text not in TAXA:
        raise UnknownNameError("species (an NCBI taxon also works) named", species, TAXA)
    return TAXA[text]


def name_of(taxon: int) -> str:
    """Give the common name, where one is known."""
    return NAMES[taxon][0] if taxon in NAMES else f"taxon {taxon}"


def sample_of(names: Any) -> list[str]:
    """Take a few hundred names from all over a list."""
    return [str(name) for name in np.asarray(names, object)[:: max(1, len(names) // _SAMPLED)]]


def species_of_ids(ids: Sequence[str]) -> int | None:
    """Tell the species from the prefix of most ids, if they have one."""
    found = (taxon for taxon, prefix in _ID_PREFIXES.items() if 2 * _count(rf".*{prefix}\d.*", ids) > len(ids))
    return next(found, None)


def species_of(symbols: Any, ids: Any) -> int | None:
    """Tell the species from the ids, or else from names that only it has, or else from the case of the symbols."""
    if taxon := species_of_ids(sample_of(ids)):
        return taxon
    some = sample_of(symbols)
    return next((taxon for taxon, (like, share) in _TYPICAL_SYMBOLS if _count(like, some) > share * len(some)), None)


def _count(pattern: str, names: Sequence[str]) -> int:
    return sum(map(bool, map(re.compile(pattern).fullmatch, names)))
