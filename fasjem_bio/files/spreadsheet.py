"""Write tables that may be opened in a spreadsheet."""

from __future__ import annotations

from pathlib import Path
from typing import TextIO

import pandas as pd


def write_delimited(table: pd.DataFrame, target: Path | TextIO) -> None:
    """Write CSV or TSV by the suffix. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {name: values.map(_as_text) for name, values in table.items() if not pd.api.types.is_numeric_dtype(values)}
    safe = table.assign(**texts).rename(columns=_as_text)
    is_csv = isinstance(target, Path) and target.suffix.lower() == ".csv"
    safe.to_csv(target, sep="," if is_csv else "\t", index=False, lineterminator="\n")


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = value.replace("\r\n", "\n").replace("\r", "\n")  # A bare return would end the row, unquoted.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
