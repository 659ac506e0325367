"""Sums of log-normalised expression, without a copy of the matrix. Values that were logged already stay as they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ...compute.entries import entries_of
from .preprocessing import Preprocessing
from .survey import ChunkedCells


def gene_means(chunked: ChunkedCells, preprocessing: Preprocessing) -> np.ndarray:
    """Give each gene's mean."""
    return reduce(np.add, _scan(chunked, preprocessing, _gene_sums)) / len(chunked.codes)


def weighted_sums(chunked: ChunkedCells, preprocessing: Preprocessing, weights: np.ndarray) -> np.ndarray:
    """Multiply (sums, genes) weights into (sums, cells)."""
    sums = np.hstack(list(_scan(chunked, preprocessing, _cell_sums, weights)))
    return sums / math.log(preprocessing.log_base or math.e)


def _scan(chunked: ChunkedCells, steps: Preprocessing, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    if steps.has_counts and steps.depth is not None:
        filled = steps.depth > 0
        stored_totals = steps.depth[filled] * (1 if steps.cell_unit is None else steps.cell_unit[filled])
        target = float(np.median(stored_totals)) if filled.any() else 1.0
        steps = replace(steps, depth=np.where(filled, steps.depth, target), median_depth=target)
    jobs = [(chunk, steps.subset(cells), *arguments) for chunk, _, cells in chunked.chunks]
    return chunked.runner.map(function, jobs, label="Scoring cells")


def _gene_sums(chunk: Any, steps: Preprocessing) -> np.ndarray:
    entries = steps.log_normalise(steps.restore(entries_of(chunk)))
    return entries.sum_by_gene(entries.values)


def _cell_sums(chunk: Any, steps: Preprocessing, weights: np.ndarray) -> np.ndarray:
    entries = steps.log_normalise(steps.restore(entries_of(chunk)))
    return np.array([entries.weighted_by_cell(each) for each in weights])
