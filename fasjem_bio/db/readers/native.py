"""The databases' own text formats. Columns are found by name wherever there is a header."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import dropwhile, islice, product

from ...genes.species import HUMAN, TAXA
from ...io.text import Row, TextFile, is_number
from .collector import Collector
from .plain import are_genes

_LINES_BEFORE_HEADER = 100
_ALIAS = r'(?:^|\|)[^:|]+:("(?:[^"\\]|\\.)*"|[^|"]+?)\({}\)(?=\||$)'
_GENE_NAME, _SHORT_NAME = (re.compile(_ALIAS.format(kind)) for kind in ("gene name", "display_short"))
_COMMITTEE_NAME = re.compile(_ALIAS.replace("[^:|]+:", "(?:hgnc|mgi|rgd):").format("display_short"))
#: BioGRID puts the symbol among the other ids, untyped. Brackets there are part of it, as in the fly's Su(H).
_UNTYPED_NAME = re.compile(r"entrez gene/locuslink:([^|]+)")
_TAXON = re.compile(r"taxid:(-?\d{1,9})")
_MI_SCORE = re.compile(r"intact-miscore:(\d+(?:\.\d+)?)")
#: Colocalisation, proximity, and genetic, functional and phenotypic results.
_NOT_PHYSICAL = re.compile(
    r"MI:(0403|2364|0208|2286|236[89]|237[0-8]|2383|2402)"
    r"|genetic|colocali|phenotyp|synthetic|suppress|epista|sensu biogrid"
)
#: What Pathway Commons writes in place of a symbol for a small molecule.
_CHEMICAL = re.compile(r"(?i)(chebi|pubchem|kegg|hmdb|chembl)[\w .-]*:")
_UNKNOWN_TAXON = -3


def heading(field: str) -> str:
    """Give the name of a column in lower case, with spaces for underscores."""
    return field.lstrip('#"').strip(' "').lower().replace("_", " ")


def records(
    file: TextFile, kind: str, *wanted: Sequence[str], quoted: bool = True, until: str | None = None
) -> Iterator[list[str]]:
    """Yield some columns of each row. Each column is given by its possible names; "" among them makes it optional.

    A row with the heading `until` starts another section, which is not read.
    """
    rows = file.rows(quoted=quoted)
    for _, fields in islice(rows, _LINES_BEFORE_HEADER):
        header = list(map(heading, fields))
        found = [
            next((header.index(heading(each)) for each in names if each and heading(each) in header), -1)
            for names in wanted
        ]
        if all(at >= 0 or "" in names for at, names in zip(found, wanted, strict=True)):
            break
    else:
        raise file.fault(1, f"expected the header of a file from {kind}, but it starts {file.head[0][:120]!r}.")
    width = max(at for at, name in enumerate(header) if name) + 1
    for line, fields in rows:
        if until and until in map(heading, fields):
            return
        if len(fields) < width:
            if fields[0].startswith("#"):
                continue
            raise file.fault(line, f"{len(fields)} fields where the header has {width}. The file may be cut off.")
        if heading(fields[max(found)]) != header[max(found)]:  # Joined files repeat their header.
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
    match = match or _COMMITTEE_NAME.search(names) or _UNTYPED_NAME.search(fields[2 + side])
    return match[1].strip('"') if match else ""


def read_signor(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read SIGNOR's export, or the answer of its service, which has no header."""
    quoted, header = file.delimiter != "\t", any("entitya" in line.lower() for line in file.head[:50])
    rows = records(file, "SIGNOR", ["entitya"], ["entityb"], ["typea"], ["typeb"], ["score", ""], quoted=quoted)
    if not header:
        lines = (fields + [""] * 8 for _, fields in file.rows(quoted=quoted))
        rows = ([each[0], each[4], each[1], each[5], [*each[27:], ""][0]] for each in lines)
    for first, second, *types, score in rows:
        if are_genes(types, pairs):
            pairs.add(first, second, float(score.replace(",", ".")) if is_number(score) else math.nan)


def read_hprd(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read BINARY_PROTEIN_PROTEIN_INTERACTIONS.txt."""
    for line, fields in _from_first(file, looks_like_hprd):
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
    """Read interactions, enzymes and substrates, or complexes. A complex at one end stands for each member."""
    if any("components genesymbols" in heading(line) for line in file.head):
        for members, name in records(file, "OmniPath", ["components_genesymbols"], ["name", ""]):
            pairs.add_complex(name, members.split("_"), HUMAN)
        return
    columns = [
        [*(name.format(end) for end in ends), *rest]
        for name, *rest in (["{}_genesymbol"], ["{}", ""], ["ncbi_tax_id_{}", "ncbi_tax_id", ""])
        for ends in (("source", "enzyme"), ("target", "substrate"))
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
    """Read ``source type target …``; tabs separate if there are any, and otherwise spaces.

    In Pathway Commons' extended form, further fields are evidence, and a second section describes the participants.
    """
    for fields in _sif_lines(file):
        for target in [] if fields[0].startswith("#") else filter(None, fields[2:]):
            if _CHEMICAL.match(fields[0]) or _CHEMICAL.match(target):
                pairs.dropped["with a chemical"] += 1
            else:
                pairs.add(fields[0], target)


def _sif_lines(file: TextFile) -> Iterator[list[str]]:
    if not any("participant a" in heading(line) for line in file.head):
        delimiter = "\t" if any("\t" in line for line in file.head) else " "
        return (fields for _, fields in file.rows(delimiter, quoted=False))
    columns = ["participant_a"], ["interaction_type"], ["participant_b"]
    return records(file, "Pathway Commons", *columns, quoted=file.delimiter != "\t", until="participant")


def read_hippie(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read HIPPIE's own format. Its UniProt entry names are no symbols, so the genes are the Entrez ids."""
    for line, fields in _from_first(file, looks_like_hippie):
        if len(fields) < 5 or not is_number(fields[4]) or not re.fullmatch(r"[0-9-]*", fields[1] + fields[3]):
            raise file.fault(line, "expected two proteins with their Entrez ids, and a score. The file may be cut off.")
        pairs.add(fields[1], fields[3], float(fields[4].replace(",", ".")), (HUMAN, HUMAN))


def looks_like_hippie(fields: Sequence[str]) -> bool:
    """Whether a row has entry names, Entrez ids and a score where HIPPIE does."""
    return len(fields) >= 5 and "_HUMAN" in fields[0] + fields[2] and is_number(fields[4]) and fields[1][:1].isdigit()


def _from_first(file: TextFile, is_record: Callable[[Sequence[str]], bool]) -> Iterator[Row]:
    """Yield the rows of a file without a header, past any title and comments."""
    rows = (row for row in file.rows() if not row[1][0].startswith("#"))
    return dropwhile(lambda row: not is_record(row[1]), rows)


def read_gmt(file: TextFile, pairs: Collector, physical: bool) -> None:
    """Read ``name description gene …``, linking every two genes of a set."""
    for _, fields in file.rows("\t", quoted=False):
        pairs.add_complex(fields[0], (field.strip('"') for field in fields[2:]))


def _taxon(field: str) -> int:
    return int(field) if field.isdecimal() and len(field) < 10 else _UNKNOWN_TAXON
