"""Plain lists of pairs: delimited text, data frames and graphs."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from ..._utils.messages import UnknownNameError, listing, warn
from ...io.archives import FileFormatError
from ...io.text import Row, TextFile, is_number
from .collector import Collector

Columns = Sequence[str | int]

_NOUN = r"(gene|protein|node|symbol|interactor|partner|name|id|v|genesymbol|genename|preferredname)"
#: Patterns for the two ends, best first, to match names reduced to lower-case letters and digits.
_END_NAMES = (
    (r"source(gene)?(symbol|name)", r"target(gene)?(symbol|name)"),
    (
        r"(source|from|tf|regulator|bait|ligand|enzyme|kinase)(gene|node)?",
        r"(target|to|prey|receptor|substrate)(gene|node)?",
    ),
    (r"(gene|preferred)?(symbol|name)[a1]", r"(gene|preferred)?(symbol|name)[b2]"),
    (r"(entity|molecule)(name)?[a1]|xname", r"(entity|molecule)(name)?[b2]|yname"),
    (rf"{_NOUN}[a1x]", rf"{_NOUN}[b2y]"),
)
#: Words for a column that are no gene's symbol in any usual species.
_HEADING = re.compile(
    r"(gene|protein|node|symbol|interactor|partner|name|source|target|destination|regulator|kinase|substrate|enzyme"
    r"|ligand|receptor|query|neighbou?r|first|second|upstream|downstream|transcriptionfactor){1,3}s?(id)?"
)
#: The columns that say what kind of thing each end is, the kinds that are one gene, and some that show what they are.
_TYPE_NAME = re.compile(
    r"(entity|molecule|interactor|node|participant)?(type([abxy12]|source|target|interactor[ab])|([abxy12]|source|target)(entity)?type)"
)
_ONE_GENE = re.compile(
    r"|gene|protein|geneprotein|geneproduct|proteincoding|[a-z]*rna|tf|kinase|enzyme|ligand|receptor"
)
_ENTITY = re.compile(r"gene|protein|geneprotein|chemical|smallmolecule|compound|drug|complex|phenotype|disease")
_SCORE_NAMES = ("score", "combinedscore", "confidence", "weight")
_SAMPLE_ROWS = 100


def read_table(file: TextFile, pairs: Collector, columns: Columns | None, header: bool | None) -> None:
    """Read delimited text, past any title, with or without a header."""
    rows = file.rows()
    sample = list(islice(rows, _SAMPLE_ROWS))
    names, body = _split_header(sample, columns, header)
    if not body:
        raise FileFormatError(f"{file.name} has no rows with two gene names. It starts {file.head[0][:120]!r}.")
    width = Counter(len(fields) for _, fields in body).most_common(1)[0][0]
    if names and len(names) == width - 1 and all(fields[-1] for _, fields in body):  # R writes no name over row names.
        names = ["", *names]
    first, second, score = _choose_columns(names, [fields for _, fields in body if len(fields) == width], columns)
    if file.delimiter == " " and names is None and sum(len(fields) != width for _, fields in body) > len(body) / 4:
        raise FileFormatError(f"{file.name} is not a table of gene pairs. If it is SIF, pass format='sif'.")
    types = _type_columns(names or [], [fields for _, fields in body])
    for line, fields in chain(body, rows):
        if fields[0].startswith("#") or fields == names:
            continue
        if len(fields) <= max(first, second):
            raise file.fault(line, f"expected two gene names but found {listing(fields)}. The file may be cut off.")
        if are_genes([fields[at] for at in types if at < len(fields)], pairs):
            pairs.add(fields[first], fields[second], _score(fields[score]) if 0 <= score < len(fields) else math.nan)


def are_genes(types: Sequence[str], pairs: Collector) -> bool:
    """Whether each end is one gene or its product. If not, the row is counted as dropped."""
    if all(_ONE_GENE.fullmatch(_reduced(each)) for each in types):
        return True
    pairs.dropped["with a chemical, a complex or the like"] += 1
    return False


def _type_columns(names: Sequence[str], rows: list[list[str]]) -> list[int]:
    found = [at for at, name in enumerate(names) if _TYPE_NAME.fullmatch(_reduced(name))]
    telling = any(_ENTITY.fullmatch(_reduced(row[at])) for row in rows for at in found if at < len(row))
    return found if telling else []


def read_frame(frame: pd.DataFrame, pairs: Collector, columns: Columns | None) -> None:
    """Read the two columns that hold genes."""

    def text(values: pd.Series) -> pd.Series:
        return values.convert_dtypes().astype("string").fillna("").str.strip()

    names = [str(name) for name in frame.columns]
    sample = [list(row) for row in zip(*(text(values) for _, values in frame.head(_SAMPLE_ROWS).items()), strict=True)]
    first, second, score = _choose_columns(names, sample, columns)
    scores = text(frame.iloc[:, score]).map(_score) if score >= 0 else [math.nan] * len(frame)
    fields = [text(frame.iloc[:, at]) for at in (first, second, *_type_columns(names, sample))]
    for value, one, other, *types in zip(scores, *fields, strict=True):
        if are_genes(types, pairs):
            pairs.add(one, other, value)


def read_graph(graph: Any, pairs: Collector) -> None:
    """Read the edges of a networkx graph, with their ``score`` or ``weight``."""
    for first, second, data in graph.edges(data=True):
        pairs.add(str(first).strip(), str(second).strip(), _score(str(data.get("score", data.get("weight", "")))))


def _score(field: str) -> float:
    if is_number(field):
        return float(field.replace(",", "."))
    if field.lower() not in ("", "-", "na", "n/a", "nan", "none"):
        warn("Some scores are not numbers. Those pairs are kept without a score, so min_score drops them.")
    return math.nan


def _reduced(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _named_ends(names: Sequence[str]) -> tuple[int, int] | None:
    reduced = [_reduced(name) for name in names]
    for patterns in _END_NAMES:
        first, second = (
            next((at for at, name in enumerate(reduced) if re.fullmatch(each, name)), -1) for each in patterns
        )
        if min(first, second) >= 0:
            return first, second
    return None


def _split_header(
    sample: list[Row], columns: Columns | None, header: bool | None
) -> tuple[list[str] | None, list[Row]]:
    wanted = {name for name in columns or () if isinstance(name, str)}
    # Genes may be called GENEA and GENEB too, but then other rows look much the same.
    generic_genes = (
        sum(bool(re.fullmatch(rf"{_NOUN}\w{{1,3}}", _reduced(field))) for _, row in sample for field in row[:2]) > 2
    )
    for at, (_, fields) in enumerate([] if header is False else sample[:20]):
        names = [fields[0].lstrip("# "), *fields[1:]]
        ends = _named_ends(names)
        is_data = (
            ends and generic_genes and names[ends[0]].isalnum() and re.fullmatch(rf"{_NOUN}.", names[ends[0]].lower())
        )
        if wanted <= set(names) if wanted else ends and not is_data:
            return names, [row for row in sample[at + 1 :] if not row[1][0].startswith("#")]

    rows = [row for row in sample if not row[1][0].startswith("#")]
    widths = Counter(len(fields) for _, fields in rows if len(fields) > 1).most_common(1)
    while rows and (sum(map(bool, rows[0][1])) < 2 or not -1 <= len(rows[0][1]) - widths[0][0] <= 0):
        rows = rows[1:]  # A title.
    if rows and (header or wanted or (header is None and _differs_from_rest(rows[0][1], [row for _, row in rows[1:]]))):
        return rows[0][1], rows[1:]
    return None, rows


def _differs_from_rest(first: list[str], rest: list[list[str]]) -> bool:
    """Whether an unfamiliar first row is a header: words over numbers, usual headings, or words over capitals."""
    widths = Counter(map(len, rest)).most_common(1)
    if not widths or widths[0][0] < len(first):
        return False
    rest = [row for row in rest if len(row) == widths[0][0]]
    if len(first) < widths[0][0] or (not first[0] and len(first) > 2):  # Row names, from R or pandas.
        return True
    over_numbers = any(
        name and not is_number(name) and all(is_number(row[at]) for row in rest) for at, name in enumerate(first)
    )
    recurs = any(field in first[:2] for row in rest for field in row[:2])
    if over_numbers or any(_HEADING.fullmatch(_reduced(name)) for name in first[:2]):
        return True
    genes = [field for row in rest for field in row[:2]]
    capitals = sum(not re.search("[a-z]", gene.replace("orf", "")) for gene in genes) > 0.9 * len(genes)
    has_word = any(re.fullmatch(r"[A-Za-z][a-z][A-Za-z_. -]*", name) for name in first[:2])
    lower = [name.islower() or " " in name for name in (*first[:2], *genes[::2])]
    if recurs or not ((all(lower[:2]) and not any(lower[2:])) or (capitals and has_word)):
        return False
    warn(f"The first row, {listing(first)}, was taken as a header. If it names genes, pass header=False.")
    return True


def _choose_columns(names: list[str] | None, rows: list[list[str]], columns: Columns | None) -> tuple[int, int, int]:
    """Give the columns of the two genes and of the score, or -1 for none."""
    width = len(rows[0]) if rows else len(names or [])
    filled = [at for at in range(width) if any(row[at] for row in rows)]
    numeric = [at for at in filled if all(is_number(row[at]) for row in rows if row[at])]
    score = next((at for at, name in enumerate(names or []) if _reduced(name) in _SCORE_NAMES), -1)
    if columns is not None:
        if isinstance(columns, str) or len(columns) not in (2, 3):
            raise ValueError(f"columns must name two gene columns and perhaps a score, not {columns!r}.")
        found = [_column_number(column, names, width) for column in columns]
        return found[0], found[1], found[2] if len(found) == 3 else score
    if ends := _named_ends(names or []):
        return *ends, score
    usable = [at for at in filled if not names or (at < len(names) and names[at])]
    textual = [at for at in usable if at not in numeric]
    if len(textual) < 2 and (
        len(usable) < 2 or len(usable) > 3 or not all(row[at].isalnum() for row in rows for at in usable[:2])
    ):
        raise FileFormatError(
            f"Found no two columns of gene names among {listing(names or (rows[0] if rows else []))}. "
            "Name them with columns=."
        )
    first, second = (textual if len(textual) >= 2 else usable)[:2]
    if (
        len(textual) > 2
        and len(rows) > 10
        and len({row[second] for row in rows}) <= 3 < len({row[textual[2]] for row in rows})
    ):
        raise FileFormatError(
            f"Column {second + 1} looks like a type of link, not a gene. Pass format='sif', or columns=."
        )
    if names is None and second + 1 in numeric:
        score = second + 1
    return first, second, score


def _column_number(column: str | int, names: list[str] | None, width: int) -> int:
    if isinstance(column, int) and 0 <= column < width:
        return column
    if names is None or column not in names:
        raise UnknownNameError("column", column, names or range(width))
    return names.index(str(column))
