"""The tables and figures of a page, as the template and the script take them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .captions import CAPTIONS
from .pictures import Picture, picture
from .terms import meaning


class Table(NamedTuple):
    """A place that the script fills with rows, which it pages, sorts, filters and saves."""

    name: str
    caption: str
    meanings: dict[str, str]


class Figure(NamedTuple):
    """A picture, and how to read it."""

    number: int
    name: str
    source: str
    width: int
    title: str
    reading: str


class Parts:
    """Makes tables and figures, and gathers the data that the script needs."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {"tables": {}}
        self._n_figures = 0

    def table(self, name: str, table: pd.DataFrame, caption: str) -> Table:
        """Add a table with all of its rows."""
        self.data["tables"][name] = columns_of(table)
        return Table(name, caption, {column: meaning(column) for column in table})

    def figure(self, name: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Figure:
        """Add a plot."""
        return self.drawn(name, picture(name, plot, *arguments, **options))

    def drawn(self, name: str, ready: Picture) -> Figure:
        """Add a plot that has been drawn."""
        self._n_figures += 1
        return Figure(self._n_figures, name, *ready, *CAPTIONS[name])


def columns_of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Give each column as numbers, or as its distinct texts and an index into them."""
    columns = []
    for name, values in table.items():
        column: dict[str, Any] = {"name": str(name)}
        if values.dtype.kind in "iuf":
            column["values"] = values.tolist() if values.dtype.kind != "f" else numbers(values.to_numpy(), 6)
        else:
            codes, words = pd.factorize(values.where(values.notna(), ""))
            column |= {"values": codes.tolist(), "words": list(map(str, words))}
        columns.append(column)
    return columns


def numbers(values: np.ndarray, digits: int) -> list[float | None]:
    """Round to significant digits. JSON has None for what is not finite."""
    return [float(f"{each:.{digits}g}") if abs(each) < np.inf else None for each in values.tolist()]
