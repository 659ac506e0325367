"""Detect the format of a list of interactions and read it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import PurePath
from typing import Any

import pandas as pd

from ..._utils.arguments import check_choice
from ..._utils.messages import logger
from ...genes.species import HUMAN, NAMES, taxon_of
from ...io.archives import MemberTest
from ...io.text import TextFile, split_line
from ..reference import Reference, at_least
from . import native, plain
from .collector import Collector
from .string import read_string

_NATIVE = {
    "biogrid": native.read_biogrid,
    "mitab": native.read_mitab,
    "hprd": native.read_hprd,
    "hippie": native.read_hippie,
    "corum": native.read_corum,
    "omnipath": native.read_omnipath,
    "signor": native.read_signor,
    "sif": native.read_sif,
    "gmt": native.read_gmt,
}
#: To be found in the first lines, in lower case and with spaces for underscores.
_HEADERS = {
    "string": r"^\W*protein1\W+protein2\W.*combined score.*\n\W*\d+\."
    r"|^(?=.*\bnode ?1\b)(?=.*combined score).*coexpression|^(?=.*preferred ?name a).*\bascore",
    "sif": r'(^|[\t,;"]) *participant a\b',
    "signor": r"entitya\W+typea\W+ida\W+databasea|\t(uniprot|signor|pubchem|chebi)\t.*\tsignor-\d+\b",
    "biogrid": r"official symbol interactor a.*organism( id)? interactor a",
    "mitab": r"^#?\s*id\(?s?\)? interactor a|^[^\t\n]+:[^\t\n]+\t([^\t\n]*\t){8}taxid:",
    "corum": r"subunits\(gene name\)|subunits gene name",
    "omnipath": r"(source|enzyme) genesymbol|components genesymbols",
}
#: Cytoscape's usual types, and those of Pathway Commons.
_LINK_TYPE = re.compile(r"pp|pd|pr|gl|interacts|[a-z-]+-(with|of|by|precedes|affects|produce)")


def read(
    source: str | PathLike[str] | pd.DataFrame | Any,
    *,
    name: str | None = None,
    format: str | None = None,
    species: str | int | None = None,
    min_score: float | None = None,
    physical: bool = False,
    info: str | PathLike[str] | None = None,
    coexpression: bool = False,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
) -> Reference:
    """Read known interactions from a file, a data frame or a networkx graph.

    Negative results, self-pairs, repeats and other species are dropped, and counted in ``Reference.dropped``.

    Parameters
    ----------
    source
        A file may be plain, gzip, zip or tar.
    name
        The name in result tables; by default that of the file.
    format
        ``"string"``, ``"biogrid"``, ``"mitab"``, ``"hprd"``, ``"hippie"``, ``"corum"``, ``"omnipath"``, ``"signor"``,
        ``"sif"``, ``"gmt"`` or ``"table"``; by default detected.
    species
        A name or NCBI taxon. By default human where the file has it, and otherwise the file's commonest species.
    min_score
        Keep pairs with at least this score, on the file's own scale.
    physical
        Keep only physical interactions, in BioGRID and PSI-MITAB files.
    info
        For STRING, its ``protein.info`` or ``protein.aliases`` file, which names the proteins.
    coexpression
        For STRING, keep the co-expression channel, although it is circular evidence for an expression network.
    columns, header
        For a plain table: the names or positions of the two gene columns and perhaps a score, and whether there is a
        header. By default detected.
    encoding
        By default UTF-8 or UTF-16 as the file marks it, and otherwise Windows-1252.

    Returns
    -------
    Reference

    Examples
    --------
    >>> import pandas as pd
    >>> import fasjem_bio as fb
    >>> table = pd.DataFrame({"a": ["JUN", "CD8A"], "b": ["FOS", "CD8B"], "score": [0.9, 0.2]})
    >>> len(fb.db.read(table, min_score=0.5))
    1
    """
    if format is not None:
        check_choice("format", format, ("string", *_NATIVE, "table"))
    pairs = Collector(None if species is None else taxon_of(species))
    if isinstance(source, str | PathLike):
        file = TextFile(source, encoding=encoding, member=_usual_member(pairs.wanted_taxon or HUMAN))
        format = format or ("table" if columns else _detect(file))
        details = {"format": format}
        _check_physical(physical, format, file.name)
        if format == "string":
            details["scores"] = read_string(file, pairs, None if info is None else TextFile(info), coexpression)
        elif format == "table":
            plain.read_table(file, pairs, columns, header)
        else:
            _NATIVE[format](file, pairs, physical)
        reference = pairs.finish(name or PurePath(file.name).stem, file.name)
        reference.metadata.update(details)
        file.warn_if_guessed(reference.genes)
    else:
        _check_physical(physical, "table", "")
        if isinstance(source, pd.DataFrame):
            plain.read_frame(source, pairs, columns)
        elif hasattr(source, "is_multigraph"):
            plain.read_graph(source, pairs)
        else:
            raise TypeError(f"Expected a path, a data frame or a networkx graph, not a {type(source).__name__}.")
        reference = pairs.finish(name or "custom", f"The {type(source).__name__}")
    reference = at_least(reference, min_score)
    logger.info("%r", reference)
    return reference


def _detect(file: TextFile) -> str:
    suffix = PurePath(file.name).suffix.lower()
    if suffix in (".sif", ".gmt"):
        return suffix[1:]
    head = "\n".join(line[:20_000] for line in file.head[:50]).lower().replace("_", " ")
    for format, pattern in _HEADERS.items():
        if re.search(pattern, head, re.MULTILINE):
            return format
    rows = [[field.strip() for field in split_line(line, file.delimiter)] for line in file.head]
    if any(map(native.looks_like_hippie, rows[:10])):
        return "hippie"
    if any(map(native.looks_like_hprd, rows[:10])):
        return "hprd"
    if all(len(row) > 2 and (row[1].startswith("http") or row[1].lower() == "na") for row in rows):
        return "gmt"
    linking = [_LINK_TYPE.fullmatch(row[1]) for row in rows if len(row) > 1]
    return "sif" if linking and all(linking) else "table"


def _check_physical(physical: bool, format: str, name: str) -> None:
    if physical and format not in ("biogrid", "mitab", "hprd", "hippie", "corum") and "physical" not in name:
        raise ValueError("physical=True needs a BioGRID or PSI-MITAB file, or STRING's physical links. Leave it unset.")


def _usual_member(taxon: int) -> MemberTest:
    """Recognise the main file within the archives that the databases publish."""
    common, scientific = NAMES.get(taxon, ("intact", "none"))
    pattern = rf"BIOGRID-ORGANISM-{scientific.replace(' ', '_')}[-_].*|({common}|intact)\.txt|BINARY_PROTEIN_PROTEIN_.*"
    return re.compile(pattern).fullmatch
