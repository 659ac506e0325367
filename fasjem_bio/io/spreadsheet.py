"""Write tables that may be opened in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import TextIO

import pandas as pd

from .._utils.messages import listing, warn
from .text import FORMULA

_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = re.compile(
    rf"(?i)\d\d?[-. ]+{_MONTH}(-\d+)?|{_MONTH}-\d\d?|\d\d?/\d\d?(/\d+)?|\d\d?\.\d\d?\.\d{{4}}|\d{{4}}-\d\d-\d\d.*"
)


def write_delimited(table: pd.DataFrame, target: Path | TextIO) -> None:
    """Write CSV or TSV by the suffix. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {name: _as_texts(values) for name, values in table.items() if not pd.api.types.is_numeric_dtype(values)}
    safe = table.assign(**texts).rename(columns=_as_text)
    is_csv = isinstance(target, Path) and target.suffix.lower() == ".csv"
    safe.to_csv(target, sep="," if is_csv else "\t", index=False, lineterminator="\n")


def _as_texts(values: pd.Series) -> pd.Series:
    """Look at each distinct text once."""
    changed = {each: text for each in values.unique() if isinstance(each, str) and (text := _as_text(each)) != each}
    return values.map(lambda each: changed.get(each, each)) if changed else values


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = value.replace("\r\n", "\n").replace("\r", "\n")  # A bare return would end the row, unquoted.
    return f"'{text}" if re.match(FORMULA, text) else text


def warn_of_dates(names: Collection[str], holder: str) -> None:
    """Name the genes that read as dates or, among symbols, as a spreadsheet's numbers of days."""
    dates = [name for name in names if _DATE.fullmatch(name)]
    if len(numbers := [name for name in names if name.isdecimal()]) < len(names) / 4:
        dates += [name for name in numbers if len(name) == 5 and "35000" < name < "50000"]
    if dates:
        warn(
            f"{holder} has gene names that a spreadsheet turned into dates: {listing(dates)}. "
            "Restore them from the source."
        )
