"""Match a network's genes to a reference's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import listing, logger, warn
from ..genes.spellings import remedy
from ..genes.universe import Universe
from ..io.spreadsheet import warn_of_dates
from .identifiers import GeneNames
from .orthology import reference_for
from .readers import read
from .reference import Reference

#: Under this share of the smaller gene list, the two sides are taken to use different kinds of names.
_LEAST_OVERLAP = 0.05


def match(genes: pd.DataFrame, reference: Reference, names: GeneNames | None) -> Universe:
    """Match a table from ``Networks.gene_table``; refuse when there is too little overlap to judge by."""
    universe = Universe.of(genes, reference_for(genes, reference), names.approved if names else None)
    warn_of_dates(genes["symbol"], "The network")
    warn_of_dates(reference.genes, reference.name)
    if universe.size < max(2, _LEAST_OVERLAP * min(len(genes), len(reference.genes))):
        raise ValueError(
            f"The overlap is too small: {universe.size} of the network's {len(genes):,} genes are in {reference.name}. "
            f"The network has names like {listing(genes['symbol'], 4)}, "
            f"and the reference {listing(reference.genes, 4)}. "
            f"{remedy(genes['symbol'], reference.genes)} Old human symbols match with hgnc=fb.db.hgnc()."
        )
    logger.info("%s knows %d of the %d genes", reference.name, (universe.numbers >= 0).sum(), len(genes))
    if not len(universe.known):
        warn(
            f"{reference.name} has no pair among the {universe.size:,} genes that it shares with the network, "
            "so it cannot judge it."
        )
    return universe


def named_references(reference: Any) -> dict[str, Reference]:
    """Read one reference or several, and give them distinct names."""
    if isinstance(reference, Mapping):
        labelled = list(reference.items())
    else:
        labelled = [(None, each) for each in (reference if isinstance(reference, list | tuple) else [reference])]
    if not labelled:
        raise ValueError("There is no reference to compare with. Give at least one.")
    references: dict[str, Reference] = {}
    for label, source in labelled:
        each = source if isinstance(source, Reference) else read(source)
        name = each.name if label is None else str(label)
        while name in references:
            name = f"{name} ({len(references) + 1})"
        references[name] = replace(each, name=name)
    return references


def with_support(edges: pd.DataFrame, universes: Mapping[str, Universe]) -> pd.DataFrame:
    """Add the references that have each edge, and its status."""
    support, covered = np.full(len(edges), "", object), np.zeros(len(edges), bool)
    for name, universe in universes.items():
        positions = universe.positions(edges)
        covered |= positions >= 0
        known = np.isin(positions, universe.known)
        support[known] = [f"{others};{name}" if others else name for others in support[known]]
    status = np.select([support != "", covered], ["known", "new"], "not covered").astype(object)
    return edges.assign(references=support, status=status)
