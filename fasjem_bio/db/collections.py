"""Public collections of gene sets. Whole files are fetched, so no gene list ever leaves the machine."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from .._utils.arguments import check_choice
from ..genes.species import HUMAN, MOUSE
from ..io.archives import FileFormatError
from ..io.text import TextFile
from .gene_sets import GeneSets
from .reference import Reference
from .sources import checked_release, obtain, one_of


def hallmark(
    species: str | int = "human", *, release: str = "2024.1", refresh: bool = False, mirror: str | None = None
) -> GeneSets:
    """Fetch MSigDB's fifty hallmarks, which are broad processes with little overlap, or read them from the cache.

    Parameters
    ----------
    species
        Human or mouse, by name or taxon. :func:`fasjem_bio.enrich` translates either for data of another species.
    release
        The version of MSigDB.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    GeneSets

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> functions = fb.enrich(net, fb.db.hallmark())  # doctest: +SKIP
    """
    return _of_msigdb("Hallmark", ("h.all", "mh.all"), species, release, refresh, mirror)


def go(
    species: str | int = "human",
    *,
    ontology: str = "bp",
    release: str = "2024.1",
    refresh: bool = False,
    mirror: str | None = None,
) -> GeneSets:
    """Fetch the terms of the Gene Ontology as MSigDB gives them, or read them from the cache.

    Parameters
    ----------
    species, release, refresh, mirror
        As in :func:`hallmark`.
    ontology
        ``"bp"`` for biological processes, ``"cc"`` for cellular components or ``"mf"`` for molecular functions.

    Returns
    -------
    GeneSets

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> functions = fb.enrich(net, fb.db.go())  # doctest: +SKIP
    """
    check_choice("ontology", ontology, ("bp", "cc", "mf"))
    return _of_msigdb("GO", (f"c5.go.{ontology}", f"m5.go.{ontology}"), species, release, refresh, mirror)


def reactome(*, release: str = "current", refresh: bool = False, mirror: str | None = None) -> GeneSets:
    """Fetch Reactome's human pathways, or read them from the cache. :func:`fasjem_bio.enrich` translates them.

    Parameters
    ----------
    release
        The number of a release. The current one is fetched once, and its date and checksum recorded.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    GeneSets

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> functions = fb.enrich(net, fb.db.reactome())  # doctest: +SKIP
    """
    path = f"/download/{checked_release(release)}/ReactomePathways.gmt.zip"
    return _fetch("Reactome", path, str(release), HUMAN, refresh, mirror)


def _of_msigdb(
    name: str, collections: tuple[str, str], species: str | int, release: str, refresh: bool, mirror: str | None
) -> GeneSets:
    is_mouse = (taxon := one_of(species, [HUMAN, MOUSE])) == MOUSE
    version = f"{checked_release(release).removesuffix('.Hs').removesuffix('.Mm')}.{'Mm' if is_mouse else 'Hs'}"
    path = f"/gsea-msigdb/msigdb/release/{version}/{collections[is_mouse]}.v{version}.symbols.gmt"
    return _fetch(name, path, version, taxon, refresh, mirror)


def _fetch(name: str, path: str, release: str, taxon: int, refresh: bool, mirror: str | None) -> GeneSets:
    """Cache the sets as pairs of a set and a gene."""

    def parse(file: Path) -> Reference:
        rows = [fields for _, fields in TextFile(file).rows("\t", quoted=False) if any(fields[2:])]
        if not rows:
            raise FileFormatError("its reply holds no gene sets")
        counts = Counter(fields[0] for fields in rows)  # Reactome has pathways of one name, which their ids tell apart.
        pairs = [
            (f"{each} ({note})" if counts[each] > 1 else each, gene)
            for each, note, *genes in rows
            for gene in genes
            if gene
        ]
        ends, names = pd.factorize(np.array(pairs, object).ravel())
        return Reference(name, names, ends.reshape(-1, 2).astype(np.int32), taxon=taxon)

    found = obtain(name, [path], release, {}, parse, refresh, mirror, "fb.enrich(net, file)")
    sets: dict[str, list[str]] = {}
    for each, gene in found.genes[found.pairs]:
        sets.setdefault(each, []).append(gene)
    return GeneSets(sets, name, taxon, found.metadata)
