"""Place gene labels so that none overlap. Lengths are in points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ._common import shorten

if TYPE_CHECKING:
    import networkx as nx

FONT_SIZE = 8
LABEL_LIMIT = 24
_LABEL_HEIGHT = 13
#: The clear space kept around a label, so that the shortest edge still shows.
_GAP = np.array([12.0, 10.0])
#: Labels are wide and low, so edges are longer across than up.
_EDGE_LENGTH = np.array([58.0, 36.0])


@dataclass(frozen=True)
class Layout:
    """The centre of each gene's label on a canvas."""

    centres: dict[str, tuple[float, float]]
    width: float
    height: float


def lay_out(pairs: pd.DataFrame, seed: int = 0) -> Layout:
    """Arrange each connected component, then set the components in rows, largest first."""
    import networkx as nx

    graph = nx.Graph(sorted(tuple(sorted(pair)) for pair in zip(pairs["source"], pairs["target"], strict=True)))
    components = sorted(
        (sorted(each) for each in nx.connected_components(graph)), key=lambda genes: (-len(genes), genes)
    )
    shapes = [_arrange(graph, genes, np.random.default_rng(seed)) for genes in components]
    width = max([220.0, 1.25 * np.sqrt(sum(size.prod() for _, size in shapes)), *(size[0] for _, size in shapes)])
    centres = {}
    x = y = row_height = 0.0
    for genes, (positions, size) in zip(components, shapes, strict=True):
        if x + size[0] > width:
            x, y, row_height = 0.0, y + row_height, 0.0
        centres.update(
            {gene: (x + across, y + down) for gene, (across, down) in zip(genes, positions.tolist(), strict=True)}
        )
        x, row_height = x + size[0], max(row_height, size[1])
    return Layout(centres, float(width), float(max(y + row_height, 80)))


def _arrange(graph: nx.Graph, genes: list[str], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    import networkx as nx

    font = FontProperties(size=FONT_SIZE)
    widths = [
        text_to_path.get_text_width_height_descent(shorten(gene, LABEL_LIMIT), font, False)[0] + 6 for gene in genes
    ]
    boxes = np.column_stack([widths, np.full(len(genes), _LABEL_HEIGHT)]) + _GAP
    if len(genes) == 2:
        positions = np.array([[0.0, 0.0], [0.0, _EDGE_LENGTH[1]]])
    else:
        ordered = nx.from_numpy_array(nx.to_numpy_array(graph, genes))
        start = nx.spring_layout(ordered, seed=int(rng.integers(2**31)))
        positions = np.array(list(nx.kamada_kawai_layout(ordered, pos=start).values()))
        positions = positions @ np.linalg.svd(positions - positions.mean(axis=0))[2].T  # The long side runs across.
        positions /= np.median([np.linalg.norm(positions[i] - positions[j]) for i, j in ordered.edges])
        positions = _separate(positions * _EDGE_LENGTH + rng.normal(0, 0.5, positions.shape), boxes)
    positions -= (positions - boxes / 2).min(axis=0) - 4
    return positions, (positions + boxes / 2).max(axis=0) + 4


def _separate(positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Push overlapping boxes apart, and spread everything a little whenever pushing stalls."""
    reach = (boxes[:, None] + boxes) / 2
    for step in range(1, 2000):
        offset = positions[:, None] - positions
        closeness = (np.abs(offset) / reach).max(axis=2) + np.eye(len(positions))
        if closeness.min() >= 0.97:
            break
        positions = positions + 0.3 * (offset * np.clip(1 / closeness - 1, 0, 2)[..., None]).sum(axis=1)
        positions *= 1.05 if step % 20 == 0 else 1
    return positions
