"""What pipelines make of a gene's name: an id beside it, R's dots, or an id in its place."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.messages import listing
from .cached import NameTable, cached_tables
from .species import HUMAN, name_of, sample_of, species_of_ids

_ENSEMBL = r"(?:ENS[A-Z]*[GPT]\d+)(?:\.\d+)?(?:_PAR_Y)?"
_ID, _MARK = rf"{_ENSEMBL}|FBgn\d+|WBGene\d+", r"[\W_]+"
_WITH_ID = re.compile(
    rf"(?P<id>{_ID})(?![\d.]*$|.*_PAR_Y$){_MARK}(?P<symbol>[^|]+?)[)\]]?(?:\|.*)?"
    rf"|(?P<symbol2>.+?){_MARK}(?P<id2>{_ID})(?:[)\].]|\|.*)?"
)
_WITH_NUMBER = (
    re.compile(rf"(?P<symbol>.*?[^\W_]|\?)(?P<mark>{_MARK})(?P<id>\d+)[)\].]?"),
    re.compile(rf"X?(?P<id>\d+)(?P<mark>{_MARK})(?P<symbol>.+?)[)\]]?"),
)
_VERSIONED = re.compile(r"(ENS[A-Z]*[GP]\d+)(\.\d+)?(_PAR_Y)?")
_BARE = {"Ensembl": re.compile(rf"(?i)(?:.+_)?(?:{_ID})"), "Entrez": re.compile(r"X?\d+")}
_NOT_KEPT_BY_R = re.compile(r"[\W_]")
#: A list has a form if this share of its names has. Rows are never numbered as far as a tenth of the Entrez ids go.
_MOST, _LARGE_ID = 0.8, 100_000
_MOST_GENOMES = 3


def canonical(name: str, approved: Mapping[str, str] | None = None) -> str:
    """Give a name in upper case, without an Ensembl version, and as approved if that is known."""
    key = str(name).strip().upper()
    key = match[1] if key.startswith("ENS") and (match := _VERSIONED.fullmatch(key)) else key
    return key if approved is None else approved.get(key, key).upper()


def loose(key: str) -> str:
    """Also forget what R and Seurat change in a canonical name. ``report/common.js`` does the same."""
    key = key[1:] if key[:1] == "X" and key[1:2].isdecimal() else key
    return key if key.isalnum() else _NOT_KEPT_BY_R.sub(".", key)


class Parts(NamedTuple):
    """The symbol and the id in each name. A name that has only one stands for both."""

    symbols: pd.Index
    ids: pd.Index
    #: How bare ids became symbols, in words.
    translation: str = ""


def parts_of(names: Any) -> Parts:
    """Split joined names, and translate bare ids by a cached table. The form is told from the list as a whole."""
    names = pd.Index(names, dtype=object)
    if kind := kind_of_ids(names):
        ids = pd.Index([loose(canonical(re.sub(r".+_(?=ENS)", "", name))) for name in names], dtype=object)
        if not (table := _table_for(ids, kind)):
            return Parts(names, ids)
        symbols = pd.Index([table.symbols.get(*each) for each in zip(ids, names, strict=True)], dtype=object)
        line = f"Translated {(symbols != names).sum():,} of {len(names):,} {kind} ids to symbols with {table.source}"
        return Parts(symbols, ids, line)
    if not (pattern := _joining(sample_of(names))):
        return Parts(names, names)
    symbols, ids = zip(*(_split(name, *pattern) for name in names), strict=True)
    return Parts(pd.Index(symbols, dtype=object), pd.Index(ids, dtype=object))


def kind_of_ids(names: Any) -> str:
    """Say "Ensembl" or "Entrez" if nearly all names are such ids and nothing else. Numbers of rows are none."""
    some = sample_of(names)
    for kind, pattern in _BARE.items():
        if (bare := [name for name in some if pattern.fullmatch(name)]) and len(bare) >= _MOST * len(some):
            if kind == "Ensembl":  # Only a genome's name may stand before it.
                prefixes = {name.rpartition("_ENS")[0] for name in bare} - {""}
                return kind if len(prefixes) <= min(_MOST_GENOMES, len(bare) // 3) else ""
            numbers = [int(name.lstrip("X")) for name in bare]
            is_large = np.quantile(numbers, 0.9) > _LARGE_ID
            return kind if is_large or (min(numbers) > 1 and _table_for(list(map(str, numbers)), kind, 0.95)) else ""
    return ""


def remedy(ours: Any, theirs: Any) -> str:
    """Say what to do about the data's names, and others that match none of them."""
    for names, whose in ((ours, "The data have"), (theirs, "These are")):
        if kind := kind_of_ids(parts_of(names).symbols):
            taxon = species_of_ids(sample_of(names)) or HUMAN
            call = "fb.db.hgnc()" if taxon == HUMAN else f"fb.db.orthologues({name_of(taxon)!r})"
            other = ", or name a column of symbols in gene_symbols" * (names is ours)
            examples = listing(sample_of(names)[:2])
            return f"{whose} {kind} ids, such as {examples}. Call {call} once to cache their symbols{other}."
    return "Check the species, or name a column of symbols in gene_symbols."


def _table_for(ids: Any, kind: str, least: float = 0.3) -> NameTable | None:
    some, tables = sample_of(ids), cached_tables().values()
    shares = [np.mean([each in table.symbols for each in some]) for table in tables]
    return list(tables)[np.argmax(shares)] if max(shares, default=0) >= (least if kind == "Entrez" else 1e-9) else None


def _joining(names: Sequence[str]) -> tuple[re.Pattern[str], str | None] | None:
    """Find how the names are joined. NKX2-1 and gene_7 are not, so a number needs one mark all through the list."""
    if any(map(_WITH_ID.fullmatch, names)):
        return _WITH_ID, None
    for pattern in _WITH_NUMBER:
        matches = [match for name in names if (match := pattern.fullmatch(name))]
        for mark, count in Counter(match["mark"] for match in matches).most_common(1):
            varied = all(2 * len({match[part] for match in matches}) > len(matches) for part in ("symbol", "id"))
            if count >= _MOST * len(names) and varied and (count >= 10 or bool({"|", "("} & set(mark))):
                return pattern, mark
    return None


def _split(name: str, pattern: re.Pattern[str], mark: str | None) -> tuple[str, str]:
    if not (match := pattern.fullmatch(str(name))) or (mark and match["mark"] != mark):
        return name, name
    symbol, identifier = (match[each] or match[f"{each}2"] for each in ("symbol", "id"))
    return identifier if symbol in ("?", "X", "NA") else symbol, identifier
