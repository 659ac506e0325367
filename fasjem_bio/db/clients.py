"""The public databases. Whole files are fetched, so no gene list ever leaves the machine."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import pandas as pd

from .._utils.arguments import check_choice
from ..genes.cached import NameTable
from ..genes.species import HUMAN, MOUSE, NAMES, RAT, name_of, species_of, taxon_of
from ..io.archives import FileFormatError
from ..io.text import TextFile
from .download import DownloadError
from .identifiers import GeneNames, read_hgnc
from .orthology import FEWEST_NAMES, translated, with_genes
from .readers import native, read
from .readers.collector import Collector
from .reference import Reference, at_least
from .regulons import Regulons, read_regulons
from .sources import checked_release, hcop, imported, obtain, one_of


def string(
    species: str | int = "human",
    *,
    release: str = "12.0",
    min_score: float | None = 400,
    physical: bool = False,
    coexpression: bool = False,
    refresh: bool = False,
    mirror: str | None = None,
) -> Reference:
    """Fetch STRING's protein associations, or read them from the cache.

    Parameters
    ----------
    species
        A name or any NCBI taxon that STRING covers.
    release
        The version of STRING, such as ``"11.5"`` or ``"12.5"``.
    min_score
        From 0 to 1000; STRING calls 400 medium and 700 high confidence.
    physical
        Use the physical subnetwork.
    coexpression
        Keep the co-expression channel. By default scores are recombined without it, since it is circular evidence.
    refresh
        Download even if there is a cached copy.
    mirror
        The address of a server with the same paths.

    Returns
    -------
    Reference

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> reference = fb.db.string("mouse", min_score=700)  # doctest: +SKIP
    """
    taxon, release = taxon_of(species), checked_release(release)
    release += ".0" * (release in ("11", "12"))
    kinds = ("protein.physical.links" if physical else "protein.links.detailed", "protein.info")
    paths = [f"/download/{kind}.v{release}/{taxon}.{kind}.v{release}.txt.gz" for kind in kinds]
    options: dict[str, Any] = {"species": taxon, "coexpression": bool(coexpression)}

    def parse(links: Path, info: Path) -> Reference:
        return read(links, format="string", info=info, **options)

    remedy = f"fb.db.read(links_file, info=info_file, min_score={min_score})"
    misread = re.match(r"(\d|1[01])(\.|$)", release) and not physical and not coexpression
    fault = "its scores lack the discount for homology, and are too high" if misread else ""
    return at_least(obtain("STRING", paths, release, options, parse, refresh, mirror, remedy, fault), min_score)


def biogrid(
    species: str | int = "human",
    *,
    release: str = "latest",
    physical: bool = False,
    refresh: bool = False,
    mirror: str | None = None,
) -> Reference:
    """Fetch BioGRID's interactions, or read them from the cache. No access key is needed.

    Parameters
    ----------
    species
        Human, mouse, rat, zebrafish, fly or worm, by name or taxon.
    release
        A version such as ``"4.4.232"``. The latest is fetched once, and its number recorded.
    physical
        Leave out genetic interactions.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    Reference

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> reference = fb.db.biogrid(physical=True)  # doctest: +SKIP
    """
    options: dict[str, Any] = {"species": one_of(species, list(NAMES)), "physical": bool(physical)}
    if checked_release(release) == "latest":
        path = "/Download/BioGRID/Latest-Release/BIOGRID-ORGANISM-LATEST.tab3.zip"
    else:
        path = f"/Download/BioGRID/Release-Archive/BIOGRID-{release}/BIOGRID-ORGANISM-{release}.tab3.zip"

    def parse(file: Path) -> Reference:
        reference = read(file, format="biogrid", **options)
        if version := re.search(r"-(\d+\.\d+\.\d+)\.tab", reference.metadata["source"]):
            reference.metadata["release"] = version[1]
        return reference

    return obtain("BioGRID", [path], release, options, parse, refresh, mirror)


def intact(
    species: str | int = "human",
    *,
    release: str = "current",
    min_score: float | None = None,
    physical: bool = False,
    refresh: bool = False,
    mirror: str | None = None,
) -> Reference:
    """Fetch IntAct's interactions, or read them from the cache.

    Parameters
    ----------
    species
        Human, mouse or rat, by name or taxon.
    release
        The name of a release's folder on IntAct's server.
    min_score
        The least MI score, from 0 to 1.
    physical
        Leave out colocalisation, proximity and genetic evidence.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    Reference

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> reference = fb.db.intact(min_score=0.45)  # doctest: +SKIP
    """
    options: dict[str, Any] = {"species": one_of(species, [HUMAN, MOUSE, RAT]), "physical": bool(physical)}
    path = f"/pub/databases/intact/{checked_release(release)}/psimitab/species/{name_of(options['species'])}.zip"
    fault = "it holds genetic and phenotypic results among the physical ones" if physical else ""
    parse = partial(read, format="mitab", **options)
    return at_least(obtain("IntAct", [path], release, options, parse, refresh, mirror, old_fault=fault), min_score)


def omnipath(
    species: str | int = "human",
    *,
    datasets: str | Sequence[str] = "omnipath",
    license: str = "academic",
    refresh: bool = False,
    mirror: str | None = None,
) -> Reference:
    """Fetch OmniPath's interactions, directed or not, or read them from the cache. It has no numbered releases.

    Parameters
    ----------
    species
        Human, mouse or rat, by name or taxon.
    datasets
        Such as ``"omnipath"`` for signalling or ``"collectri"`` for transcription factors and their targets.
    license
        ``"academic"``, ``"commercial"`` or ``"non_profit"``: keeps the resources whose terms allow that use.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    Reference

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> reference = fb.db.omnipath(datasets=["omnipath", "collectri"])  # doctest: +SKIP
    """
    check_choice("license", license, ("academic", "commercial", "non_profit"))
    taxon = one_of(species, [HUMAN, MOUSE, RAT])
    names = datasets if isinstance(datasets, str) else ",".join(sorted(datasets))
    query = {"datasets": names, "organisms": taxon, "genesymbols": "yes", "license": license}
    # Servers differ on whether directed=no adds the undirected rows or gives only those.
    paths = [f"/interactions?{urlencode(query | extra, safe=',')}" for extra in ({}, {"directed": "no"})]

    def parse(*files: Path) -> Reference:
        pairs = Collector(taxon)
        for file in files:
            native.read_omnipath(_unless_refused(file), pairs, physical=False)
        return pairs.finish("OmniPath", "the reply")

    return obtain("OmniPath", paths, "current", {}, parse, refresh, mirror)


def collectri(
    organism: str | int = "human", *, license: str = "academic", refresh: bool = False, mirror: str | None = None
) -> Regulons:
    """Fetch CollecTRI's transcription factors and their signed targets from OmniPath, or read them from the cache.

    The dimers of AP-1 and of NF-κB count as the two regulators ``AP1`` and ``NFKB``.

    Parameters
    ----------
    organism
        Human, mouse or rat, by name or taxon. Where OmniPath fails to give the last two, the human table is translated
        with :func:`orthologues`.
    license, refresh, mirror
        As in :func:`omnipath`.

    Returns
    -------
    Regulons

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> known = fb.db.collectri("mouse")  # doctest: +SKIP
    """
    check_choice("license", license, ("academic", "commercial", "non_profit"))
    taxon = one_of(organism, [HUMAN, MOUSE, RAT])
    query = {"datasets": "collectri", "organisms": taxon, "genesymbols": "yes", "loops": "yes", "license": license}

    def parse(file: Path) -> Reference:
        if "source_genesymbol" not in _unless_refused(file).head[0]:
            raise FileFormatError("its reply is no table of interactions")
        found = read_regulons(file)
        if taxon != HUMAN and len(found.genes) >= FEWEST_NAMES and species_of(found.genes, ()) == HUMAN:
            raise FileFormatError("its reply has human genes")
        return replace(found, taxon=taxon)

    paths, remedy = [f"/interactions?{urlencode(query)}"], "fb.db.read_regulons(file)"
    try:
        return Regulons(**vars(obtain("CollecTRI", paths, "current", {}, parse, refresh, mirror, remedy)))
    except DownloadError:
        if taxon == HUMAN:
            raise
    human = collectri(license=license, refresh=refresh, mirror=mirror)
    table = NameTable.of(vars(hcop(taxon, None, refresh, mirror)))
    found = with_genes(human, translated(pd.Index(human.genes), table.orthologues), directed=True)
    return replace(found, taxon=taxon, metadata=found.metadata | {"orthologues": table.source})


def corum(species: str | int = "human", *, refresh: bool = False, mirror: str | None = None) -> Reference:
    """Fetch CORUM's current protein complexes as all pairs of their members, or read them from the cache.

    Parameters
    ----------
    species
        Human, mouse or rat, by name or taxon.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    Reference
        For non-commercial use only.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> reference = fb.db.corum()  # doctest: +SKIP
    """
    options: dict[str, Any] = {"species": one_of(species, [HUMAN, MOUSE, RAT])}
    path = "/fastapi-corum/public/file/download_current_file?file_id=complete&file_format=txt"
    return obtain("CORUM", [path], "current", options, partial(read, format="corum", **options), refresh, mirror)


def hgnc(path: str | PathLike[str] | None = None, *, refresh: bool = False, mirror: str | None = None) -> GeneNames:
    """Fetch HGNC's human gene names, or read them from the cache.

    Once they are cached, every call translates bare Ensembl and Entrez ids. Passed to ``validate``, they also match
    old symbols and aliases.

    Parameters
    ----------
    path
        A local ``hgnc_complete_set.txt`` to read and cache instead.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    GeneNames

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.db.hgnc().approved["SEPT2"]  # doctest: +SKIP
    'SEPTIN2'
    """

    def parse(file: str | PathLike[str]) -> Reference:
        return read_hgnc(TextFile(file))

    paths = ["/public-download-files/hgnc/tsv/tsv/hgnc_complete_set.txt"]
    table = (
        imported("HGNC", path, parse)
        if path
        else obtain("HGNC", paths, "current", {}, parse, refresh, mirror, "fb.db.hgnc(file)")
    )
    return GeneNames(dict(table.genes[table.pairs]))


def orthologues(
    species: str | int = "mouse",
    path: str | PathLike[str] | None = None,
    *,
    refresh: bool = False,
    mirror: str | None = None,
) -> pd.DataFrame:
    """Fetch HCOP's orthologues of human genes, on which three databases agree, or read them from the cache.

    Sets, regulons and references of one species are translated with them for data of the other. Once they are cached,
    every call also translates that species' bare Ensembl and Entrez ids.

    Parameters
    ----------
    species
        Mouse, rat, zebrafish, fly or worm, by name or taxon.
    path
        A local copy of HCOP's table with fifteen columns, to read and cache instead.
    refresh, mirror
        As in :func:`string`.

    Returns
    -------
    pandas.DataFrame
        Each ``human`` symbol with each ``orthologue``. Its ``attrs`` have the release, the licence and the citation.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> table = fb.db.orthologues("mouse")  # doctest: +SKIP
    """
    found = hcop(species, path, refresh, mirror)
    table = pd.DataFrame(NameTable.of(vars(found)).orthologues, columns=["human", "orthologue"])
    table.attrs.update(found.metadata)
    return table


def _unless_refused(path: Path) -> TextFile:
    """Open a reply of OmniPath, whose refusals come with status 200."""
    if (file := TextFile(path)).head[0].startswith("Something is not entirely good"):
        reasons = [line.strip(" =>") for line in file.head[1:] if "==>" in line] or file.head[1:2]
        raise FileFormatError(f"it refused the query: {'; '.join(reasons)[:1000]}")
    return file
