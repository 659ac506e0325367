"""Read one worksheet of an Excel workbook as rows of text."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

from .._utils.messages import UnknownNameError, listing, warn
from .archives import FileFormatError, is_swollen
from .text import Row

MAX_UNPACKED_BYTES = 10**9
MAX_CELLS = 30_000_000


def is_workbook(path: Path) -> bool:
    """Tell an .xlsx file, under any name, from other zip archives."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


class Workbook:
    """Has what readers of tables use of a :class:`.text.TextFile`."""

    def __init__(self, path: Path, worksheet: str | None = None) -> None:
        self.name, self._path, self._worksheet = path.name, path, worksheet
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES or is_swollen(size, path.stat().st_size):
            raise self._too_large()

    def rows(self) -> Iterator[Row]:
        """Yield the fields of each row that is not blank. Rows are as long as the longest one so far."""
        try:
            import openpyxl
        except ImportError:
            raise ImportError(f"Reading {self.name} needs openpyxl: pip install openpyxl") from None
        try:
            with self._path.open("rb") as file:
                with catch_warnings():
                    simplefilter("ignore")  # Of styles and extensions that are not read.
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                with closing(book):
                    yield from self._fields(self._choose(book))
        except (FileFormatError, UnknownNameError):
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            SyntaxError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
            EOFError,
        ) as error:
            raise FileFormatError(f"{self.name} is cut off or damaged ({error}). Save it again.") from error

    def fault(self, line: int, problem: str) -> FileFormatError:
        """Make an error that says where."""
        return FileFormatError(f"{self.name}, row {line}: {problem}")

    def warn_if_guessed(self, names: Iterable[str]) -> None:
        """Do nothing, since a workbook declares its encoding."""

    def _choose(self, book: Any) -> Any:
        if self._worksheet is not None:
            if self._worksheet not in book.sheetnames:
                raise UnknownNameError("worksheet", self._worksheet, book.sheetnames)
            return book[self._worksheet]
        filled = [each for each in book.worksheets if each.sheet_state == "visible" and any(self._fields(each))]
        if not filled:
            raise FileFormatError(f"{self.name} is empty. Save it again.")
        if len(filled) > 1:
            warn(
                f"Read the worksheet {filled[0].title!r} of {self.name}, and not "
                f"{listing(each.title for each in filled[1:])}. Choose the table of values with part."
            )
        return filled[0]

    def _fields(self, sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # The declared size may be wrong, or vast.
        n_cells = width = 0
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if (n_cells := n_cells + max(len(values), width, 1)) > MAX_CELLS:
                raise self._too_large()
            if any(fields := list(map(_as_text, values))):
                width = max(width, len(fields))
                yield line, fields + [""] * (width - len(fields))

    def _too_large(self) -> FileFormatError:
        return FileFormatError(
            f"{self.name} is past the limit for workbooks, of {MAX_CELLS:,} cells or {MAX_UNPACKED_BYTES // 10**9} GB "
            "unpacked. Save the table as CSV."
        )


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a number from being taken for one with a thousands separator.
        return str(int(value)) if value.is_integer() else f"{value}0" if f"{value}"[-4:-3] == "." else str(value)
    return value.date().isoformat() if isinstance(value, datetime) else "" if value is None else str(value).strip()
