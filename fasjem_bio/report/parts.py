"""The tables and figures of a page, as the template and the script take them."""

from __future__ import annotations

import base64
import io
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.text import Text

from .captions import CAPTIONS
from .terms import meaning

#: A figure is shown so large that its smallest text has this many pixels.
_LEGIBLE = 12
#: In inches.
_MARGIN = 0.1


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

    def figure(self, name: str, axes: Any) -> Figure:
        """Turn a plot into SVG."""
        buffer, figure, self._n_figures = io.BytesIO(), axes.figure, self._n_figures + 1
        with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
            # Left to savefig, the layout and the crop would take a whole drawing more.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
            crop = figure.get_tightbbox().padded(_MARGIN)
            figure.savefig(buffer, format="svg", bbox_inches=crop, metadata={"Date": None, "Creator": None})
        smallest = min((text.get_fontsize() for text in figure.findobj(Text) if text.get_text()), default=_LEGIBLE)
        plt.close(figure)
        points = float(buffer.getvalue().partition(b' width="')[2].partition(b"pt")[0])
        source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        return Figure(self._n_figures, name, source, round(points * _LEGIBLE / smallest), *CAPTIONS[name])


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
