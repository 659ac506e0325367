"""The fields of a table, held as one number each, whatever they mean."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..archives import FileFormatError
from ..text import Row, TextFile
from ..workbook import Workbook, is_workbook

#: A row of a gene-by-cell table has a field for every cell.
_MAX_LINE_LENGTH = 200_000_000
_ROWS_TO_SAMPLE, _FIELDS_AT_ONCE = 200, 1 << 19
_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_MISSING = r"^(?i:|na|n/a|nan|#n/a|null)$"
#: Numbers gone wrong, which must not pass for text: separators, units, infinities and a spreadsheet's errors.
_MALFORMED = r"^(?i:[-−+<>~(']*[\d.,' ]+[%)*]?|[+-]?inf(inity)?|#[a-z/0]+[!?]|#+|-)$"

Source = TextFile | Workbook


class Kind(IntEnum):
    """What a field holds."""

    NUMBER = 0
    MISSING = 1
    MALFORMED = 2
    TEXT = 3


def open_table(path: Path, encoding: str | None, worksheet: str | None = None) -> Source:
    """Open a workbook or text, by its content."""
    if is_workbook(path):
        return Workbook(path, worksheet)
    return TextFile(path, encoding=encoding, max_line_length=_MAX_LINE_LENGTH)


@dataclass(frozen=True)
class Grid:
    """`codes` point into the distinct fields, for which there are `words`, `kinds` and `numbers`."""

    codes: np.ndarray
    words: pa.Array
    kinds: np.ndarray
    numbers: np.ndarray

    @classmethod
    def read(cls, source: Source, rows: Iterator[Row]) -> Grid:
        """Take the rows from the header on, past any title or comment."""
        rows = (row for row in rows if not _is_comment(row[1]))
        sample = list(islice(rows, _ROWS_TO_SAMPLE))
        start, width = _find_header(source, sample)
        line, header = sample[start]
        if len(header) == width - 1:  # R writes no name over the row names.
            header = ["", *header]
        elif len(header) == width and not header[-1] and header[0] and _is_filled(sample[start + 1 :], width - 1):
            if _ends_in_row_numbers(sample[start + 1 :], width):
                raise source.fault(line, "the last column has no heading and numbers the rows. Remove it.")
            header = ["", *header[:-1]]  # The same, after a spreadsheet has padded it.
        return cls.of(_checked(source, chain([(line, header)], sample[start + 1 :], rows), width), width)

    @classmethod
    def of(cls, rows: Iterable[list[str]], width: int) -> Grid:
        """Take rows of one width."""
        fields, chunks = chain.from_iterable(rows), []
        while batch := list(islice(fields, _FIELDS_AT_ONCE)):
            chunks.append(pa.array(batch, pa.large_string()))
        encoded = pc.dictionary_encode(pa.chunked_array(chunks, pa.large_string())).combine_chunks()
        del chunks
        words = _composed(pc.replace_substring_regex(encoded.dictionary, r"[\x{a0}\x{202f}]", " "))
        words = pc.utf8_trim(words, " \u200b\ufeff")
        kinds = np.full(len(words), Kind.TEXT, np.int8)
        for kind, pattern in ((Kind.MALFORMED, _MALFORMED), (Kind.MISSING, _MISSING), (Kind.NUMBER, _NUMBER)):
            kinds[_matching(words, pattern)] = kind
        numbers, numeric = np.full(len(words), np.nan), kinds == Kind.NUMBER
        numbers[numeric] = pc.cast(pc.replace_substring(words.filter(numeric), ",", "."), pa.float64())
        kinds[np.isinf(numbers)] = Kind.MALFORMED
        codes = encoded.indices.to_numpy().reshape(-1, width)
        filled = ~_matching(words, "^$")[codes].all(axis=0)
        return cls(codes if filled.all() else codes[:, filled], words, kinds, numbers)

    def __getitem__(self, index: object) -> Grid:
        return replace(self, codes=self.codes[index])  # type: ignore[call-overload]

    def transposed(self) -> Grid:
        """Swap rows and columns."""
        return replace(self, codes=self.codes.T)

    def kind(self) -> np.ndarray:
        """Give the kind of each field."""
        return self.kinds[self.codes]

    def text(self) -> np.ndarray:
        """Give the fields as they were written."""
        return self.words.take(self.codes.ravel()).to_numpy(zero_copy_only=False).reshape(self.codes.shape)

    def annotation(self) -> pd.Series:
        """Read a line of labels, or of numbers if it holds nothing else and no digit would be lost."""
        text, kind = pd.Series(self.text()), self.kind()
        if (kind == Kind.NUMBER).any() and (kind <= Kind.MISSING).all() and not text.str.match(r"0\d|\d{16,}$").any():
            numbers = self.numbers[self.codes]
            return pd.Series(numbers.astype(np.int64) if text.str.fullmatch(r"-?\d{1,15}").all() else numbers)
        return text.where(~text.isin(["", "NA", "#N/A"])).astype("category")

    def values(self, name: str, cells: pd.Index, genes: pd.Index) -> np.ndarray:
        """Read cells by genes, and refuse what is not plainly a number."""
        used = np.zeros(len(self.kinds), bool)
        used[self.codes] = True

        def refuse(word: int, problem: str) -> FileFormatError:
            row, column = divmod(int(np.argmax(self.codes == word)), len(genes))
            return FileFormatError(
                f"{name}: {self.words[word].as_py()!r}, for cell {cells[row]!r} and gene {genes[column]!r}, {problem}"
            )

        seen = self.numbers[used & (self.kinds == Kind.NUMBER)]
        # Intensities and ratios may be missing. A gap among counts is a fault.
        may_lack = (self.kinds == Kind.MISSING) & bool((seen % 1).any() or np.median(seen if len(seen) else 0) > 10**5)
        if len(wrong := np.flatnonzero(used & (self.kinds != Kind.NUMBER) & ~may_lack)):
            raise refuse(
                wrong[0], "is not a finite number. Fill it in, or write it without thousands separators or units."
            )
        with_comma, with_point = (np.flatnonzero(used & _matching(self.words, re.escape(mark))) for mark in ",.")
        if len(with_comma) and len(with_point):
            other = self.words[with_point[0]].as_py()
            raise refuse(
                with_comma[0],
                f"has a comma, while {other!r} has a point. Use one decimal mark, and no thousands separator.",
            )
        marked = with_comma if len(with_comma) else with_point
        if (
            len(marked)
            and _matching(self.words.take(marked), r"^-?[1-9]\d{0,2}[.,]\d{3}$").all()
            and (len(with_comma) or len(marked) < len(seen))
        ):
            raise refuse(
                marked[0],
                "may have a decimal mark or a thousands separator. Save without separators, "
                "or with another number of decimals.",
            )
        narrow = (seen == np.rint(seen)).all() and np.abs(seen).max(initial=0) < 2**24
        return np.ascontiguousarray(
            np.where(used, self.numbers, 0).astype(np.float32 if narrow else np.float64)[self.codes]
        )


def _composed(words: pa.Array) -> pa.Array:
    """Join letters and their accents. Older releases of Arrow would take them apart instead."""
    accented = pc.invert(pc.string_is_ascii(words))
    joined = [unicodedata.normalize("NFC", word) for word in words.filter(accented).to_pylist()]
    return pc.replace_with_mask(words, accented, pa.array(joined, words.type)) if joined else words


def _matching(words: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(words, pattern).to_numpy(zero_copy_only=False)


def _is_filled(rows: list[Row], column: int) -> bool:
    return bool(rows) and all(len(fields) > column and fields[column] for _, fields in rows)


def _ends_in_row_numbers(rows: list[Row], width: int) -> bool:
    """Tell this from a short header, whose mending would give every sample its neighbour's values."""
    first, last = ([fields[at] for _, fields in rows] for at in (0, width - 1))
    counting = [list(map(str, range(start, start + len(rows)))) for start in (0, 1)]
    return last in counting and first not in counting and all(re.fullmatch(_NUMBER, each) for each in first)


def _is_comment(fields: list[str]) -> bool:
    """One hash sign may also begin a header, as in BED. Two and a space do not, even if the text has commas."""
    return fields[0].startswith("## ") or (fields[0].startswith("#") and not any(fields[1:]))


def _find_header(source: Source, rows: list[Row]) -> tuple[int, int]:
    widths = Counter(len(fields) for _, fields in rows[1:]).most_common(1)
    if not widths or widths[0][0] < 2:
        raise FileFormatError(f"{source.name} is not a table with a header and several columns. Save it as CSV or TSV.")
    width, filled = widths[0][0], np.median([sum(map(bool, fields)) for _, fields in rows[:50]])

    def is_header(fields: list[str]) -> bool:  # As opposed to a title above it.
        return len(fields) >= width - 1 and sum(map(bool, fields)) >= max(min(2, len(fields)), filled / 2)

    start = next((at for at, (_, fields) in enumerate(rows[:-1]) if is_header(fields)), 0)
    if len(rows[start][1]) < width == 2 and rows[start + 1][1][0].lower() in ("", "cell", "sample", "id", "barcode"):
        start += 1
    return start, width


def _checked(source: Source, rows: Iterable[Row], width: int) -> Iterator[list[str]]:
    for line, fields in rows:
        if len(fields) < width or any(fields[width:]):
            raise source.fault(line, f"{len(fields)} fields where other rows have {width}. The file may be cut off.")
        yield fields if len(fields) == width else fields[:width]
