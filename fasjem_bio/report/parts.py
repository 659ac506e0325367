"""The tables and figures of a page, as the template and the script take them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .captions import CAPTIONS, TABLES
from .pictures import Picture, Pictures, picture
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
    #: The table with all that the picture shows only some of.
    table: str


class Block(NamedTuple):
    """Figures, and the tables below them."""

    figures: list[Figure]
    tables: list[Table]
    heading: str = ""
    text: str = ""


class Parts:
    """Makes tables and figures, and gathers the data that the script needs."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {"tables": {}}
        self._figures: list[str] = []

    def table(self, name: str, table: pd.DataFrame, caption: str) -> Table:
        """Add a table with all of its rows."""
        self.data["tables"][name] = columns_of(table)
        return Table(name, caption, {column: meaning(column) for column in table})

    def figure(self, name: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Figure:
        """Add a plot."""
        return self.drawn(name, picture(name, plot, *arguments, **options))

    def drawn(self, name: str, ready: Picture) -> Figure:
        """Add a plot that has been drawn."""
        self._figures.append(name)
        title, reading = CAPTIONS[name]
        return Figure(
            len(self._figures), name, ready.source, ready.width, title, f"{reading} {ready.cut}", TABLES.get(name, "")
        )

    def take(self, pictures: Pictures, *names: str) -> list[Figure]:
        """Add those of these pictures that there are, and leave them to no other section."""
        return [self.drawn(name, each) for name in names for each in pictures.pop(name, ())]

    def has(self, name: str) -> bool:
        """Whether the page has such a figure already."""
        return name in self._figures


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
