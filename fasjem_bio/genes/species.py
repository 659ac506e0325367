"""Species by name or NCBI taxon, and by the look of their symbols."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral

import numpy as np

from .._utils.messages import UnknownNameError, warn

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


def _style(names: Sequence[str] | np.ndarray) -> str | None:
    """Tell human from rodent symbols by their case."""
    for style, pattern in (
        ("human", r"[A-Z][A-Z0-9-]*[A-Z][A-Z0-9-]*"),
        ("mouse or rat", r"[A-Z][a-z0-9-]*[a-z][a-z0-9-]*"),
    ):
        if np.mean([bool(re.fullmatch(pattern, name)) for name in names]) > 0.6:
            return style
    return None


def warn_of_species(symbols: list[str], others: np.ndarray, name: str, taxon: int | None) -> None:
    """Warn if the genes of a network and those of the reference with this name seem to be of different species."""
    declared = {HUMAN: "human", MOUSE: "mouse or rat", RAT: "mouse or rat"}.get(taxon or 0)
    ours, theirs = _style(symbols), declared or _style(others)
    if ours and theirs and ours != theirs:
        warn(
            f"The species may differ: the network's genes look {ours}, and those of {name} {theirs}. "
            "Names were matched regardless of case, which is not orthology. Use a reference for the same species."
        )
