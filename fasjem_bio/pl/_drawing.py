"""Draw edges between labelled genes, with their key."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._common import NEGATIVE, POSITIVE, is_lent, plain, say_empty
from ._layout import FONT_SIZE, LABEL_LIMIT, Layout
from ._palette import NEUTRAL

#: The text block of a journal's page, 7.2 by 9.4 inches, in points.
PAGE = (518.0, 677.0)
#: Points kept above each network for its title, beside it, and below for each row of the key.
_TITLE_ROOM, _GUTTER, _KEY_ROW = 20, 8, 12
_KEY_COLUMN = 125
#: At this scale labels are easy to read, so panels stand side by side rather than grow.
_LARGE_ENOUGH = 0.7
_DASHED, _LENT, _FADED = (0, (2, 1.5)), (0, (5, 1, 1, 1)), 0.35


@dataclass(frozen=True)
class Style:
    """What the marks mean."""

    signs: tuple[str, str]
    #: The size of the weight with the thickest line.
    largest: float
    #: Edges above this q-value are dashed; None if there were no tests.
    fdr: float | None
    #: The name and the colour of each gene's module. Other genes take the colour of their panel.
    modules: Mapping[str, tuple[str, str]]

    def width(self, weights: Any) -> Any:
        """Give the width of a line, in points."""
        return 0.7 + 3 * np.abs(weights) / self.largest

    def failing(self, edges: pd.DataFrame) -> np.ndarray:
        """Mark the edges that did not pass the tests."""
        return np.zeros(len(edges), bool) if self.fdr is None else ~(edges["qvalue"] <= self.fdr).to_numpy()

    def opacity(self, edges: pd.DataFrame) -> np.ndarray:
        """Fade the edges that are not direct."""
        return np.where(edges["direct"], 1, _FADED) if "direct" in edges else np.ones(len(edges))

    def key(self, edges: pd.DataFrame, scale: float = 1.0) -> list[Any]:
        """Give an entry to each kind of mark that these edges have."""
        if edges.empty:
            return []
        signs = zip(self.signs, (POSITIVE, NEGATIVE), (edges["weight"] > 0, edges["weight"] < 0), strict=True)
        entries: list[Any] = [
            Line2D([], [], color=color, lw=2, label=label) for label, color, rows in signs if rows.any()
        ]
        for size in sorted({float(f"{each * self.largest:.1g}") for each in (0.25, 0.95)}):
            entries.append(
                Line2D([], [], color="dimgray", lw=scale * self.width(size), label=f"weight of size {size:g}")
            )
        if (self.opacity(edges) < 1).any():
            entries.append(Line2D([], [], color="dimgray", lw=2, alpha=_FADED, label="pale: not direct"))
        if is_lent(edges, self.fdr).any():
            entries.append(Line2D([], [], color="dimgray", lw=1, ls=_LENT, label="lent by other groups"))
        if self.failing(edges).any():
            entries.append(Line2D([], [], color="dimgray", lw=1.5, ls=_DASHED, label=f"did not pass q ≤ {self.fdr:g}"))
        genes = {*edges["source"], *edges["target"]}
        for name, color in dict.fromkeys(each for gene, each in self.modules.items() if gene in genes):
            entries.append(Patch(facecolor=_tint(color), edgecolor=color, label=plain(name, 22)))
        if self.modules and not genes <= self.modules.keys():
            entries.append(Patch(facecolor=_tint(NEUTRAL), edgecolor=NEUTRAL, label="in no module"))
        return entries


def fit_to_page(layout: Layout, count: int, n_keys: int, n_columns: int | None) -> tuple[int, float]:
    """Give the number of columns that leaves panels largest, and the scale at which they then fit on a page."""

    def scale(columns: int) -> float:
        across = min(1, (PAGE[0] / columns - _GUTTER) / layout.width)
        for _ in range(3):  # A narrower figure needs more rows for its key.
            room = PAGE[1] - _key_shape(columns * (across * layout.width + _GUTTER), n_keys)[2] - _KEY_ROW
            across = min(across, max(room / math.ceil(count / columns) - _TITLE_ROOM, 10) / layout.height)
        return across

    best = n_columns or max(range(count, 0, -1), key=lambda columns: round(min(scale(columns), _LARGE_ENOUGH), 1))
    return best, scale(best)


def _key_shape(panels_width: float, n_keys: int) -> tuple[float, int, float]:
    """Give the width of the figure, and the columns and the height of its key."""
    width = max(panels_width, 2 * _KEY_COLUMN + 40)
    n_columns = int(width // _KEY_COLUMN)
    return width, n_columns, _KEY_ROW * (math.ceil(n_keys / n_columns) + 1)


def grid(layout: Layout, count: int, n_columns: int, scale: float, key: Sequence[Any], note: str) -> list[Axes]:
    """Make axes of exactly the layout's proportions, above their key."""
    size, n_rows = np.array([layout.width, layout.height]) * scale, math.ceil(count / n_columns)
    cell = np.add(size, [_GUTTER, _TITLE_ROOM])
    width, key_columns, key_height = _key_shape(n_columns * cell[0], len(key))
    height = n_rows * cell[1] + key_height + _KEY_ROW * bool(note)
    figure = plt.figure(figsize=(width / 72, height / 72), layout="none")
    left = (width - n_columns * cell[0] + _GUTTER) / 2
    corners = [(left + k % n_columns * cell[0], height - (k // n_columns + 1) * cell[1]) for k in range(count)]
    add_key(figure, key, note, ncols=key_columns, loc="lower center", borderaxespad=0)
    return [figure.add_axes((x / width, y / height, size[0] / width, size[1] / height)) for x, y in corners]


def add_key(holder: Any, key: Sequence[Any], note: str, **place: Any) -> None:
    """Add the key to a figure or to axes."""
    if key or note:
        holder.legend(handles=key, title=note or None, title_fontsize=7, frameon=False, fontsize=7, **place)


def draw(ax: Axes, edges: pd.DataFrame, layout: Layout, title: str, color: str, style: Style) -> None:
    """Draw one network. Genes of the layout that have no edge in it are faded."""
    box, points_per_pixel = ax.get_window_extent(), 72 / ax.figure.dpi
    ax.set_title(title, fontsize=min(9, max(5, 1.7 * box.width * points_per_pixel / max(len(title), 1))), pad=3)
    if not layout.centres:
        say_empty(ax, "No edges to draw")
        return
    ax.set(xlim=(0, layout.width), ylim=(layout.height, 0), xticks=[], yticks=[])
    ax.spines[:].set_color("#E0E0E0")
    scale = min(1.4, box.width * points_per_pixel / layout.width, box.height * points_per_pixel / layout.height)
    ends = [
        (layout.centres[source], layout.centres[target]) for source, target in edges[["source", "target"]].to_numpy()
    ]
    if ends:
        weights = edges["weight"].to_numpy()
        colors = to_rgba_array(np.where(weights > 0, POSITIVE, NEGATIVE).tolist(), style.opacity(edges))
        kinds = style.failing(edges) + 2 * is_lent(edges, style.fdr)
        dashes: Any = [("solid", _DASHED, _LENT)[kind] for kind in kinds]
        ax.add_collection(
            LineCollection(ends, colors=colors, linewidths=scale * style.width(weights), linestyles=dashes)
        )
    linked = {*edges["source"], *edges["target"]}
    for gene, (x, y) in layout.centres.items():
        own = style.modules.get(gene, ("", NEUTRAL if style.modules else color))[1]
        face, edge, ink = (_tint(own), own, "black") if gene in linked else ("white", "none", "#A8A8A8")
        frame = {"boxstyle": "round,pad=0.25", "facecolor": face, "edgecolor": edge, "linewidth": 0.6}
        ax.text(
            x, y, plain(gene, LABEL_LIMIT), ha="center", va="center", fontsize=FONT_SIZE * scale, color=ink, bbox=frame
        )


def _tint(color: str) -> Any:
    return tuple(0.75 + 0.25 * part for part in to_rgb(color))
