"""The parts of a page. Users' text enters only through ``escape``, or as JSON that the script shows as text."""

from __future__ import annotations

import base64
import io
import json
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from .captions import CAPTIONS


class Parts:
    """Gives the HTML of tables and figures, and gathers the data that the script fills the tables with."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {"tables": {}}
        self._n_figures = 0

    def table(self, name: str, table: pd.DataFrame, caption: str) -> str:
        """Give a table with all of its rows, which the script pages, sorts, filters and saves."""
        self.data["tables"][name] = columns_of(table)
        return f'<div class="table" id="{name}"><p class="caption">{escape(caption)}</p></div>'

    def figure(self, name: str, axes: Any) -> str:
        """Give a figure as SVG, under a caption that says how to read it."""
        buffer, self._n_figures = io.BytesIO(), self._n_figures + 1
        with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
            axes.figure.savefig(buffer, format="svg", bbox_inches="tight", metadata={"Date": None, "Creator": None})
        plt.close(axes.figure)
        source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        title, reading = map(escape, CAPTIONS[name])
        return (
            f'<figure><img alt="{title}" src="{source}"><figcaption><b>Figure {self._n_figures}. {title}.</b> '
            f'{reading} <button data-figure="{self._n_figures}-{name}">Download SVG</button></figcaption></figure>'
        )

    def as_json(self) -> str:
        """Give the data so that nothing in it can end a script element."""
        text = json.dumps(self.data, separators=(",", ":"), allow_nan=False)
        return text.translate({ord(char): f"\\u{ord(char):04x}" for char in "<>&"})


def columns_of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Give each column as numbers, or as its distinct texts and an index into them."""
    columns = []
    for name, values in table.items():
        column: dict[str, Any] = {"name": str(name)}
        if values.dtype.kind in "iu":
            column["values"] = values.tolist()
        elif values.dtype.kind == "f":
            column["values"] = [float(f"{each:.6g}") if abs(each) < float("inf") else None for each in values.tolist()]
        else:
            codes, words = pd.factorize(values.where(values.notna(), ""))
            column |= {"values": codes.tolist(), "words": list(map(str, words))}
        columns.append(column)
    return columns
