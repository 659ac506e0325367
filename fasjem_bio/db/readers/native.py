"""The databases' own text formats. Columns are found by name wherever there is a header."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, product

from ...files.text import TextFile, is_number
from ..species import HUMAN, TAXA
from .collector import Collector

_LINES_BEFORE_HEADER = 100
_ALIAS = r'(?:^|\|)[^:|]+:("(?:[^"\\]|\\.)*"|[^|()"]+)\({}\)'
_GENE_NAME, _SHORT_NAME = (re.compile(_ALIAS.format(kind)) for kind in ("gene name", "display_short"))
_TAXON = re.compile(r"taxid:(-?\d{1,9})")
_MI_SCORE = re.compile(r"intact-miscore:(\d+(?:\.\d+)?)")
#: Colocalisation, proximity, and genetic, functional and phenotypic results.
_NOT_PHYSICAL = re.compile(r"MI:(0403|2364|0208|2286|2283|2402)|genetic|colocali")
_UNKNOWN_TAXON = -3


def records(file: TextFile, kind: str, *wanted: Sequence[str], quoted: bool = True) -> Iterator[list[str]]:
    """Yield some columns of each row. Each column is given by its possible names; "" among them makes it optional."""
    rows = file.rows(quoted=quoted)
    for _, fields in islice(rows, _LINES_BEFORE_HEADER):
        header = [field.lstrip("#").strip(' "').lower() for field in fields]
        found = [next((header.index(name) for name in names if name and name in header), -1) for names in wanted]
        if all(at >= 0 or "" in names for at, names in zip(found, wanted, strict=True)):
            break
    else:
        raise file.fault(1, f"expected the header of a file from {kind}, but it starts {file.head[0][:120]!r}.")
    width = max(at for at, name in enumerate(header) if name) + 1
    for line, fields in rows:
        if len(fields) < width:
            if fields[0].startswith("#"):
                continue
            raise file.fault(line, f"{len(fields)} fields where the header has {width}. The file may be cut off.")
        if fields[max(found)].strip('"').lower() != header[max(found)]:  # Joined files repeat their header.
            yield [fields[at].strip('"') if at >= 0 else "" for at in found]


def read_biogrid(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read tab2 or tab3."""
    columns = [
        *([f"official symbol interactor {side}"] for side in "ab"),
        *([f"organism id interactor {side}", f"organism interactor {side}"] for side in "ab"),
        ["experimental system type"],
    ]
    for first, second, *taxa, kind in records(file, "BioGRID", *columns, quoted=file.delimiter != "\t"):
        if physical and kind != "physical":
            pairs.dropped["not physical"] += 1
        else:
            pairs.add(first, second, taxa=[_taxon(each) for each in taxa])


def read_mitab(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read PSI-MITAB 2.5 to 2.8, with or without a header."""
    rows = file.rows("\t", quoted=False)
    width = 0
    for line, fields in rows:
        if (
            fields[0].startswith("#")
            or fields[0].lower().startswith("id(s)")
            or (not width and sum(map(bool, fields)) == 1)
        ):
            continue
        width = width or max(15, min(len(fields), 36))
        if len(fields) < width:
            raise file.fault(
                line, f"{len(fields)} fields where PSI-MITAB has at least {width}. The file may be cut off."
            )
        if len(fields) > 35 and fields[35].lower() == "true":
            pairs.dropped["negative"] += 1
        elif physical and _NOT_PHYSICAL.search(fields[11]):
            pairs.dropped["not physical"] += 1
        else:
            score = _MI_SCORE.search(fields[14])
            taxa = [int(match[1]) if (match := _TAXON.search(field)) else _UNKNOWN_TAXON for field in fields[9:11]]
            pairs.add(_mitab_gene(fields, 0), _mitab_gene(fields, 1), float(score[1]) if score else math.nan, taxa)


def _mitab_gene(fields: list[str], side: int) -> str:
    names = f"{fields[4 + side]}|{fields[2 + side]}"
    match = _GENE_NAME.search(names)
    if match is None and fields[side].startswith(("uniprotkb:", "ensembl:")):  # Not a chemical or a peptide.
        match = _SHORT_NAME.search(names)
    if match is None:  # BioGRID's dialect puts the symbol among the other ids, untyped.
        match = re.search(r"entrez gene/locuslink:([^|()]+)", fields[2 + side])
    return match[1].strip('"') if match else ""


def read_hprd(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read BINARY_PROTEIN_PROTEIN_INTERACTIONS.txt."""
    rows = (row for row in file.rows() if not row[1][0].startswith("#"))
    first = next((row for row in rows if looks_like_hprd(row[1])), None)
    for line, fields in chain([first] if first else [], rows):
        if len(fields) < 8:
            raise file.fault(line, f"{len(fields)} fields where HPRD has 8. The file may be cut off.")
        pairs.add(fields[0], fields[3], taxa=(HUMAN, HUMAN))


def looks_like_hprd(fields: Sequence[str]) -> bool:
    """Whether a row has HPRD ids and RefSeq proteins where HPRD does."""
    return len(fields) >= 8 and is_number(fields[1]) and is_number(fields[4]) and "P_" in fields[2] + fields[5]


def read_corum(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read the complexes of CORUM 3 to 5."""
    columns = (["subunits(gene name)", "subunits_gene_name"], ["organism", ""], ["complexname", "complex_name", ""])
    for members, organism, name in records(file, "CORUM", *columns):
        taxon = TAXA.get(organism.lower(), _UNKNOWN_TAXON) if organism else None
        pairs.add_complex(name, (member.strip() for member in members.split(";")), taxon)


def read_omnipath(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read interactions or complexes. A complex at one end of an interaction stands for each of its members."""
    if any("components_genesymbols" in line for line in file.head):
        for members, name in records(file, "OmniPath", ["components_genesymbols"], ["name", ""]):
            pairs.add_complex(name, members.split("_"), HUMAN)
        return
    columns = [
        [name.format(end), *rest]
        for name, *rest in (["{}_genesymbol"], ["{}", ""], ["ncbi_tax_id_{}", ""])
        for end in ("source", "target")
    ]
    for fields in records(file, "OmniPath", *columns):
        sources, targets = (
            symbol.split("_") if identifier.startswith("COMPLEX:") else ["" if symbol == "None" else symbol]
            for symbol, identifier in zip(fields[:2], fields[2:4], strict=True)
        )
        pairs.reserve(fields[0], max(len(sources), len(targets)), len(sources) * len(targets) - 1)
        for first, second in product(sources, targets):
            pairs.add(first, second, taxa=[_taxon(each) if each else None for each in fields[4:]])


def read_sif(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read ``source type target …``; tabs separate if there are any, and otherwise spaces."""
    for _, fields in file.rows("\t" if any("\t" in line for line in file.head) else " ", quoted=False):
        for target in [] if fields[0].startswith("#") else filter(None, fields[2:]):
            pairs.add(fields[0], target)


def read_gmt(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read ``name description gene …``, linking every two genes of a set."""
    for _, fields in file.rows("\t", quoted=False):
        pairs.add_complex(fields[0], (field.strip('"') for field in fields[2:]))


def _taxon(field: str) -> int:
    return int(field) if field.isdecimal() and len(field) < 10 else _UNKNOWN_TAXON
