"""Bring names of one species to that of the data, by HCOP's orthologues, and say how they were matched."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._utils.cache import cache_folder
from .._utils.messages import logger, warn
from ..genes.cached import NameTable, cached_tables
from ..genes.index import GeneIndex
from ..genes.species import HUMAN, MOUSE, name_of, species_of
from ..genes.spellings import canonical, parts_of
from .reference import Reference

#: A few names may be typed in any case, so their species is not guessed.
FEWEST_NAMES = 20
Known = TypeVar("Known", bound=Reference)


def in_species_of(genes: pd.DataFrame, names: Any, what: str, taxon: int | None = None) -> tuple[pd.DataFrame, str]:
    """Give a row to each distinct ``name`` and each ``gene`` that stands for it, and a line that says how.

    `genes` has the ``id`` and the ``symbol`` of the data's genes, and `taxon` is the species of the names, if known.
    """
    names, index = pd.Index(pd.unique(np.asarray(names, object)), dtype=object), GeneIndex(genes["id"], genes["symbol"])
    same, symbols = pd.DataFrame({"name": names, "gene": names}), parts_of(names).symbols
    ours, theirs = species_of(index.symbols, genes["id"]), taxon
    if theirs is None and len(names) >= FEWEST_NAMES and names.isin(genes["symbol"]).mean() < 0.5:
        theirs = guessed if (guessed := species_of(symbols, names)) in (HUMAN, MOUSE) else None
    if ours is None or theirs is None or ours == theirs:
        return same, ""
    sides = f"The genes of {what} look {name_of(theirs)}, and those of the data {name_of(ours)}"
    other = ours if theirs == HUMAN else theirs
    table = _table(other) if HUMAN in (ours, theirs) else None
    if table is None:
        count = (index.find(names) >= 0).sum()
        line = f"{sides}. Matched {count:,} of {len(names):,} by letter case alone, which is not orthology"
        advice = (
            f"To translate them, call fb.db.orthologues({name_of(other)!r}) once"
            if HUMAN in (ours, theirs)
            else "Use a source for the same species"
        )
        warn(f"The species may differ. {line}. {advice}.")
        return same, line
    found = translated(names, table.orthologues[:, :: 1 if theirs == HUMAN else -1])
    matched = found[index.find(found["gene"]) >= 0].drop_duplicates("name")
    n_plain = int((~matched["is_orthologue"]).sum())
    line = (
        f"{sides}. Matched {len(matched) - n_plain:,} of {len(names):,} through the orthologues of {table.source}"
        + f", and {n_plain:,} that it does not list by letter case" * bool(n_plain)
    )
    logger.warning("%s.", line)
    return found[["name", "gene"]], line


def translated(names: pd.Index, pairs: np.ndarray) -> pd.DataFrame:
    """Give all orthologues of each name. One without any stays as it is, unless that is another gene's orthologue."""
    table = pd.DataFrame({"name": names, "key": list(map(canonical, parts_of(names).symbols))})
    known = pd.DataFrame({"key": list(map(canonical, pairs[:, 0])), "gene": pairs[:, 1]})
    table = table.merge(known, how="left").assign(is_orthologue=lambda each: each["gene"].notna())
    table = table[table["is_orthologue"] | ~table["key"].isin(list(map(canonical, pairs[:, 1])))]
    return table.assign(gene=table["gene"].where(table["is_orthologue"], table["name"]))


def with_genes(reference: Known, names: pd.DataFrame, *, directed: bool = False) -> Known:
    """Put each ``gene`` in the place of its ``name``, at both ends of the pairs."""
    if len(names) == len(reference.genes) and (names["gene"].to_numpy() == reference.genes).all():
        return reference
    codes, genes = pd.factorize(names["gene"].to_numpy(object), sort=True)
    links = pd.DataFrame({"row": pd.Index(reference.genes).get_indexer(names["name"]), "code": codes})
    table = pd.DataFrame(
        {"at": np.arange(len(reference)), "source": reference.pairs[:, 0], "target": reference.pairs[:, 1]}
    )
    for end in ("source", "target"):
        table = table.merge(links.rename(columns={"row": end, "code": f"new {end}"}))
    pairs = table[["new source", "new target"]].to_numpy(np.int32)
    pairs = pairs if directed else np.sort(pairs, axis=1)
    kept = ~pd.DataFrame(pairs).duplicated().to_numpy() & (directed | (pairs[:, 0] != pairs[:, 1]))
    scores = None if reference.scores is None else reference.scores[table["at"].to_numpy()[kept]]
    return replace(reference, genes=genes, pairs=pairs[kept], scores=scores, taxon=None)


def reference_for(genes: pd.DataFrame, reference: Reference) -> Reference:
    """Give a reference in the species of these genes. Its ``metadata`` says how, under ``matching``."""
    names, line = in_species_of(genes, reference.genes, reference.name, reference.taxon)
    return (
        replace(with_genes(reference, names), metadata=reference.metadata | {"matching": line}) if line else reference
    )


def _table(taxon: int) -> NameTable | None:
    if taxon not in cached_tables() and not os.environ.get("FASJEM_BIO_OFFLINE"):
        return _fetched(taxon, str(cache_folder()))
    return cached_tables().get(taxon)


@cache
def _fetched(taxon: int, _folder: str) -> NameTable | None:
    """Try once in each process, since a machine without a network takes seconds to find that out."""
    from .download import DownloadError
    from .sources import hcop

    try:
        return NameTable.of(vars(hcop(taxon)))
    except (DownloadError, ValueError) as error:
        logger.info("%s", error)
        return None
