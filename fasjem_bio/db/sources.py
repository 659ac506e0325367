"""Where each database is, and how a file of it gets into the cache."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._utils.messages import listing
from ..genes.species import HUMAN, NAMES, name_of, taxon_of
from ..io.archives import FileFormatError
from ..io.text import TextFile
from .cache import cached
from .download import UNVERIFIED, DownloadError, download, without_secrets
from .identifiers import read_hcop
from .reference import Reference

#: The server, the licence and the citation of each source.
SOURCES = {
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
    "HCOP": ("https://storage.googleapis.com", "see genenames.org", "Yates et al. 2021, doi:10.1093/bib/bbab155"),
    "Hallmark": (
        "https://data.broadinstitute.org",
        "CC BY 4.0",
        "Liberzon et al. 2015, doi:10.1016/j.cels.2015.12.004",
    ),
    "GO": (
        "https://data.broadinstitute.org",
        "CC BY 4.0",
        "Gene Ontology Consortium 2023, doi:10.1093/genetics/iyad031, through MSigDB",
    ),
    "Reactome": ("https://reactome.org", "CC0 1.0", "Milacic et al. 2024, doi:10.1093/nar/gkad1025"),
}
_INCOMPLETE_CHAIN = (
    "CORUM's host is reported to leave out an intermediate certificate, which a browser finds by itself and Python "
    "does not. Verification stays on, so use a browser to"
)


def obtain(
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
    server, licence, citation = SOURCES[database]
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


def imported(database: str, path: str | PathLike[str], parse: Callable[[Path], Reference]) -> Reference:
    """Read a file that the user has downloaded, and cache it for the calls that look for such a table."""
    table = parse(Path(path))
    return cached(database, {"file": table.taxon}, lambda: table, refresh=True)


def hcop(
    species: str | int, path: str | PathLike[str] | None = None, refresh: bool = False, mirror: str | None = None
) -> Reference:
    """Fetch the orthologues between humans and another species."""
    taxon = one_of(species, [each for each in NAMES if each != HUMAN])
    name = {7227: "fruitfly", 6239: "c.elegans"}.get(taxon, name_of(taxon))

    def parse(file: Path) -> Reference:
        return read_hcop(TextFile(file), taxon)

    paths = [f"/public-download-files/hcop/human_{name}_hcop_fifteen_column.txt.gz"]
    remedy = f"fb.db.orthologues({name_of(taxon)!r}, file)"
    return (
        imported("HCOP", path, parse) if path else obtain("HCOP", paths, "current", {}, parse, refresh, mirror, remedy)
    )


def checked_release(release: object) -> str:
    """Refuse a release that could lead to another address."""
    if not re.fullmatch(r"\w[\w.-]*", str(release), re.ASCII):
        raise ValueError(f"release must be a version such as '12.0', not {release!r}.")
    return str(release)


def one_of(species: str | int, taxa: Sequence[int]) -> int:
    """Give the taxon of a species that a source covers."""
    if (taxon := taxon_of(species)) not in taxa:
        raise ValueError(
            f"species must be one of {listing(map(name_of, taxa))} here. For others, use fb.db.read on a file."
        )
    return taxon
