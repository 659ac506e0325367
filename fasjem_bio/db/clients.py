"""The public databases. Whole files are fetched, so no gene list ever leaves the machine."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlencode

from .._utils.arguments import check_choice
from .._utils.messages import listing
from ..genes.species import HUMAN, MOUSE, NAMES, RAT, name_of, taxon_of
from ..io.archives import FileFormatError
from ..io.text import TextFile
from .cache import cached
from .download import UNVERIFIED, DownloadError, download, without_secrets
from .identifiers import GeneNames, read_hgnc
from .readers import native, read
from .readers.collector import Collector
from .reference import Reference, at_least
from .regulons import Regulons, read_regulons

#: The server, the licence and the citation of each source.
_SOURCES = {
    "STRING": ("https://stringdb-downloads.org", "CC BY 4.0", "Szklarczyk et al. 2023, doi:10.1093/nar/gkac1000"),
    "BioGRID": ("https://downloads.thebiogrid.org", "MIT", "Oughtred et al. 2021, doi:10.1002/pro.3978"),
    "IntAct": ("https://ftp.ebi.ac.uk", "CC BY 4.0", "del Toro et al. 2022, doi:10.1093/nar/gkab1006"),
    "OmniPath": (
        "https://omnipathdb.org",
        "that of each original resource",
        "Türei et al. 2021, doi:10.15252/msb.20209923",
    ),
    "CollecTRI": (
        "https://omnipathdb.org",
        "that of each original resource",
        "Müller-Dott et al. 2023, doi:10.1093/nar/gkad841",
    ),
    "CORUM": ("https://mips.helmholtz-muenchen.de", "CC BY-NC 4.0", "Steinkamp et al. 2025, doi:10.1093/nar/gkae1033"),
    "HGNC": ("https://storage.googleapis.com", "see genenames.org", "HUGO Gene Nomenclature Committee, genenames.org"),
}
_INCOMPLETE_CHAIN = (
    "CORUM's host is reported to leave out an intermediate certificate, which a browser finds by itself and Python "
    "does not. Verification stays on, so use a browser to"
)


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
    taxon, release = taxon_of(species), _checked(release)
    release += ".0" * (release in ("11", "12"))
    kinds = ("protein.physical.links" if physical else "protein.links.detailed", "protein.info")
    paths = [f"/download/{kind}.v{release}/{taxon}.{kind}.v{release}.txt.gz" for kind in kinds]
    options: dict[str, Any] = {"species": taxon, "coexpression": bool(coexpression)}

    def parse(links: Path, info: Path) -> Reference:
        return read(links, format="string", info=info, **options)

    remedy = f"fb.db.read(links_file, info=info_file, min_score={min_score})"
    misread = re.match(r"(\d|1[01])(\.|$)", release) and not physical and not coexpression
    fault = "its scores lack the discount for homology, and are too high" if misread else ""
    return at_least(_obtain("STRING", paths, release, options, parse, refresh, mirror, remedy, fault), min_score)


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
    options: dict[str, Any] = {"species": _one_of(species, list(NAMES)), "physical": bool(physical)}
    if _checked(release) == "latest":
        path = "/Download/BioGRID/Latest-Release/BIOGRID-ORGANISM-LATEST.tab3.zip"
    else:
        path = f"/Download/BioGRID/Release-Archive/BIOGRID-{release}/BIOGRID-ORGANISM-{release}.tab3.zip"

    def parse(file: Path) -> Reference:
        reference = read(file, format="biogrid", **options)
        if version := re.search(r"-(\d+\.\d+\.\d+)\.tab", reference.metadata["source"]):
            reference.metadata["release"] = version[1]
        return reference

    return _obtain("BioGRID", [path], release, options, parse, refresh, mirror)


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
    options: dict[str, Any] = {"species": _one_of(species, [HUMAN, MOUSE, RAT]), "physical": bool(physical)}
    path = f"/pub/databases/intact/{_checked(release)}/psimitab/species/{name_of(options['species'])}.zip"
    fault = "it holds genetic and phenotypic results among the physical ones" if physical else ""
    parse = partial(read, format="mitab", **options)
    return at_least(_obtain("IntAct", [path], release, options, parse, refresh, mirror, old_fault=fault), min_score)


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
    taxon = _one_of(species, [HUMAN, MOUSE, RAT])
    names = datasets if isinstance(datasets, str) else ",".join(sorted(datasets))
    query = {"datasets": names, "organisms": taxon, "genesymbols": "yes", "license": license}
    # Servers differ on whether directed=no adds the undirected rows or gives only those.
    paths = [f"/interactions?{urlencode(query | extra, safe=',')}" for extra in ({}, {"directed": "no"})]

    def parse(*files: Path) -> Reference:
        pairs = Collector(taxon)
        for file in files:
            native.read_omnipath(_unless_refused(file), pairs, physical=False)
        return pairs.finish("OmniPath", "the reply")

    return _obtain("OmniPath", paths, "current", {}, parse, refresh, mirror)


def collectri(
    organism: str | int = "human", *, license: str = "academic", refresh: bool = False, mirror: str | None = None
) -> Regulons:
    """Fetch CollecTRI's transcription factors and their signed targets from OmniPath, or read them from the cache.

    The dimers of AP-1 and of NF-κB count as the two regulators ``AP1`` and ``NFKB``.

    Parameters
    ----------
    organism
        Human, mouse or rat, by name or taxon. OmniPath translates the last two from human by orthology.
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
    taxon = _one_of(organism, [HUMAN, MOUSE, RAT])
    query = {"datasets": "collectri", "organisms": taxon, "genesymbols": "yes", "loops": "yes", "license": license}

    def parse(file: Path) -> Reference:
        if "source_genesymbol" not in _unless_refused(file).head[0]:
            raise FileFormatError("its reply is no table of interactions")
        return replace(read_regulons(file), taxon=taxon)

    paths, remedy = [f"/interactions?{urlencode(query)}"], "fb.db.read_regulons(file)"
    return Regulons(**vars(_obtain("CollecTRI", paths, "current", {}, parse, refresh, mirror, remedy)))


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
    options: dict[str, Any] = {"species": _one_of(species, [HUMAN, MOUSE, RAT])}
    path = "/fastapi-corum/public/file/download_current_file?file_id=complete&file_format=txt"
    return _obtain("CORUM", [path], "current", options, partial(read, format="corum", **options), refresh, mirror)


def hgnc(path: str | PathLike[str] | None = None, *, refresh: bool = False, mirror: str | None = None) -> GeneNames:
    """Fetch HGNC's human gene names, with which ``validate`` matches old symbols, aliases and Ensembl or Entrez ids.

    Parameters
    ----------
    path
        A local ``hgnc_complete_set.txt`` to read instead.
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
    table = parse(path) if path else _obtain("HGNC", paths, "current", {}, parse, refresh, mirror, "fb.db.hgnc(file)")
    return GeneNames(dict(table.genes[table.pairs]))


def _obtain(
    database: str,
    paths: Sequence[str],
    release: str,
    options: dict[str, Any],
    parse: Callable[..., Reference],
    refresh: bool,
    mirror: str | None,
    remedy: str = "",
    old_fault: str = "",
) -> Reference:
    """Only what downloads whole and parses to at least one pair reaches the cache."""
    server, licence, citation = _SOURCES[database]
    remedy = remedy or f"fb.db.read(file{''.join(f', {name}={value}' for name, value in options.items())})"
    urls = [(mirror or server).rstrip("/") + path for path in paths]
    public = [without_secrets(url) for url in urls]

    def fetch() -> Reference:
        found = []
        try:
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                files = [Path(folder, str(number), Path(path.split("?")[0]).name) for number, path in enumerate(paths)]
                for url, file in zip(urls, files, strict=True):
                    file.parent.mkdir()
                    found.append(download(url, file))
                reference = parse(*files)
        except (DownloadError, FileFormatError) as error:
            advice = _INCOMPLETE_CHAIN if database == "CORUM" and str(error) == UNVERIFIED else "Try again later, or"
            raise DownloadError(
                f"Could not fetch {database}: {str(error).rstrip('.')}. {advice} download "
                f"{' and '.join(public)} yourself and call {remedy}."
            ) from None
        today = datetime.now(UTC).date().isoformat()
        record = {"source": " ".join(public), "date": today, "licence": licence, "citation": citation}
        metadata = {"release": release, **found[0], **reference.metadata, **record}
        if metadata["release"] in ("current", "latest"):  # Which would mean another file next month.
            metadata["release"] = f"{metadata.get('modified', f'fetched {today}')} (SHA-256 {metadata['sha256'][:12]})"
        return replace(reference, name=database, metadata=metadata)

    return cached(database, {"urls": public, **options}, fetch, refresh=refresh, old_fault=old_fault)


def _unless_refused(path: Path) -> TextFile:
    """Open a reply of OmniPath, whose refusals come with status 200."""
    if (file := TextFile(path)).head[0].startswith("Something is not entirely good"):
        reasons = [line.strip(" =>") for line in file.head[1:] if "==>" in line] or file.head[1:2]
        raise FileFormatError(f"it refused the query: {'; '.join(reasons)[:1000]}")
    return file


def _checked(release: object) -> str:
    if not re.fullmatch(r"\w[\w.-]*", str(release), re.ASCII):
        raise ValueError(f"release must be a version such as '12.0', not {release!r}.")
    return str(release)


def _one_of(species: str | int, taxa: Sequence[int]) -> int:
    if (taxon := taxon_of(species)) not in taxa:
        raise ValueError(
            f"species must be one of {listing(map(name_of, taxa))} here. For others, use fb.db.read on a file."
        )
    return taxon
