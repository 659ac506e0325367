"""Decode text files and split them into fields, however they were saved.

The fields come from :mod:`csv`. Arrow's reader refuses titles, blank rows and R's short header, and
:class:`csv.Sniffer` finds no separator under a title or among blank rows.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cached_property
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from .._utils.messages import listing, warn
from .archives import ByteStream, FileFormatError, MemberTest

#: The longest real lines, in IntAct and OmniPath, have some hundred thousand characters.
MAX_LINE_LENGTH = 4_000_000
_HEAD_LINES = 200
#: What a spreadsheet would run. We write it after an apostrophe, and read it without.
FORMULA = r"'*\s*[=+@-]"
_ESCAPE = re.compile(rf"""(?m)((?:^|[\t,;])"?)'(?={FORMULA})""")

#: A line number and the fields on that line.
Row = tuple[int, list[str]]


class TextFile:
    """A text file, perhaps compressed, that can be read from its start any number of times."""

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        encoding: str | None = None,
        member: MemberTest | None = None,
        max_line_length: int = MAX_LINE_LENGTH,
    ) -> None:
        self._bytes = ByteStream(Path(path).expanduser(), member)
        self._encoding = encoding
        self._max_line_length = max_line_length
        self._assumed_code_page = False
        if not self._bytes.path.is_file():
            raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
        if encoding is not None:
            try:
                "".encode(encoding), codecs.lookup(encoding)
            except LookupError:
                raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        lines: Any = self.lines()
        with closing(lines):
            #: The first lines that are not blank.
            self.head = list(islice((line.rstrip("\n") for line in lines if line.strip(' \t\n,;"')), _HEAD_LINES))
        self.name = self._bytes.name
        if not self.head:
            raise FileFormatError(f"{self.name} is empty. Download or save it again.")
        if self.head[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<head", "<body", '{"', "[{")):
            raise FileFormatError(
                f"{self.name} is an HTML page, XML or JSON, not a table. The download may have failed."
            )

    def blocks(self) -> Iterator[str]:
        """Yield runs of whole lines, each line ending in a single newline character."""
        rest = ""
        for text in self._decoded():
            if "\0" in text:
                raise FileFormatError(f"{self._bytes.name} is a binary file, not a text table. Save it as CSV or TSV.")
            text = rest + text
            if len(text) > self._max_line_length and max(map(len, text.split("\n"))) > self._max_line_length:
                raise FileFormatError(
                    f"{self._bytes.name} has a line past the length limit of {self._max_line_length:,} characters. "
                    "Check that it is a table."
                )
            whole, newline, rest = text.rpartition("\n")
            yield whole + newline
        if rest:
            yield rest + "\n"

    def lines(self) -> Iterator[str]:
        """Yield lines with their newline character."""
        for block in self.blocks():
            yield from io.StringIO(_ESCAPE.sub(r"\1", block) if "'" in block else block)

    @cached_property
    def delimiter(self) -> str:
        """The separator that cuts most lines into the same number of fields."""
        lines = [line for line in self.head if not line.startswith("#")] or self.head

        def agreement(delimiter: str) -> float:
            widths = Counter(len(split_line(line[:100_000], delimiter)) for line in lines)
            share = max((count for width, count in widths.items() if width > 1), default=0) / len(lines)
            present = 1 - widths[1] / len(lines)
            return max(share, 0.9 * present)

        # Earlier ones win unless clearly worse: commas and spaces also occur within fields.
        scores = {delimiter: agreement(delimiter) for delimiter in "\t;,| "}
        best = max(scores.values())
        return next(delimiter for delimiter, score in scores.items() if score >= 0.5 * best)

    def rows(self, delimiter: str | None = None, *, quoted: bool = True) -> Iterator[Row]:
        """Yield the stripped fields of each row that is not blank."""
        ended = False

        def note_the_end() -> Iterator[str]:
            nonlocal ended
            ended = True
            yield from ()

        reader = _reader(chain(self.lines(), note_the_end()), delimiter or self.delimiter, quoted)
        try:
            for fields in reader:
                if ended:  # The reader ran out of lines inside a quoted field.
                    raise csv.Error("a quotation mark is never closed")
                stripped = [field.strip() for field in fields]
                if any(stripped):
                    yield reader.line_num, stripped
        except csv.Error as error:
            raise self.fault(reader.line_num, f"{error}. Save the file again as CSV or TSV.") from None

    def fault(self, line: int, problem: str) -> FileFormatError:
        """Make an error that says where."""
        return FileFormatError(f"{self.name}, line {line}: {problem}")

    def warn_if_guessed(self, names: Iterable[str]) -> None:
        """Warn if any of the names that are used depends on which code page was assumed."""
        if self._assumed_code_page and (affected := sorted({name for name in names if not name.isascii()})):
            warn(
                f"{self.name} is not UTF-8 and was read as Windows-1252, giving {listing(affected)}. "
                "If that is wrong, set the encoding."
            )

    def _decoded(self) -> Iterator[str]:
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        decoder = None
        for block in chain(self._bytes, [b""]):
            first = decoder is None
            encoding = self._encoding or (_wide_encoding(block[:4096]) if first else None)
            decoder = decoder or codecs.getincrementaldecoder(encoding or "utf-8")()
            pending = decoder.getstate()[0]
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                if self._encoding or getattr(error, "encoding", "") != "utf-8":
                    raise FileFormatError(f"{self._bytes.name} is cut off or has another encoding ({error}).") from None
                self._assumed_code_page = True
                decoder = codecs.getincrementaldecoder("cp1252")("replace")
                text = decoder.decode((pending + block).removeprefix(codecs.BOM_UTF8))
            yield newlines.decode(text.lstrip("\ufeff") if first else text, final=not block)


def is_number(field: str) -> bool:
    """Whether a field is written in digits, with a decimal point or comma. Names such as NAN and INF are not."""
    try:
        float(field.replace(",", "."))
    except ValueError:
        return False
    return any(character.isdigit() for character in field) and "_" not in field


def _wide_encoding(start: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 apart. Offered Windows-1252 too, the library takes some UTF-8 tables for that."""
    wide = ["utf_16", "utf_16_be", "utf_16_le", "utf_32"]
    found = from_bytes(start, threshold=1, cp_isolation=wide).best() if b"\0" in start else None
    return found.encoding if found else None


def _reader(lines: Iterable[str], delimiter: str, quoted: bool) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    )


def split_line(line: str, delimiter: str) -> list[str]:
    """Give the fields of one line."""
    return next(_reader([line], delimiter, True), [])
