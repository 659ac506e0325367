"""Work out what a matrix holds. Only whole numbers and shapes decide, never magnitudes, so units do not matter."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..core.backends import to_host
from ..core.condensed import spans
from ..core.messages import warn
from .entries import DenseEntries, dense, entries_of
from .matrix import Chunks
from .recipe import Recipe, undo_log
from .selection import Transform

#: Depth from fewer genes than this depends so much on each of them that removing it links them.
_FEW_GENES = 50
#: Data look like single cells when they have this many genes and this share of their values are (scaled) zeros.
_SINGLE_CELL_GENES, _SINGLE_CELL_ZEROS = 100, 0.1
_PROBE_CELLS = 64
_LARGEST_LOG = 30
#: Past this, single precision has no fractions, so whole numbers are no sign of counts.
_LARGEST_COUNT = 2**23


class _Overview(NamedTuple):
    least: float
    greatest: float
    whole: bool
    totals: np.ndarray


class _Multiples(NamedTuple):
    """By cell: the least positive value, the total, whether all are multiples of it, and whether that says much."""

    unit: np.ndarray
    total: np.ndarray
    whole: np.ndarray
    informative: np.ndarray


def recognise(chunks: Chunks, cells: np.ndarray, transform: Transform) -> Recipe:
    """Check the values of these cells and decide how to treat them."""
    name, n_genes = chunks.matrix.name, chunks.matrix.values.shape[1]
    overview = _overview(chunks, cells)
    if transform == "none":
        return Recipe("as given")
    if overview.least < 0:
        if transform in ("pearson", "log"):
            raise ValueError(
                f"transform={transform!r} cannot take the negative values in {name}. "
                "Point layer or use_raw at counts, or use transform='auto'."
            )
        recipe = _signed(chunks, cells)
    elif overview.whole and (1 < overview.greatest < _LARGEST_COUNT or transform == "pearson"):
        recipe = _counts(Recipe("counts", depth_is_total=True), chunks, cells, overview.totals)
        if n_genes < _FEW_GENES:
            warn(
                f"Sequencing depth comes from only {n_genes} genes, which can create negative edges. "
                "Pass all genes and choose among them with mask_var, or use transform='none'."
            )
    else:
        recipe = _normalised_counts(chunks, cells, overview.greatest) or _non_negative(chunks, cells, transform)
    if transform == "pearson" and not recipe.has_counts:
        raise ValueError(
            f"transform='pearson' needs counts, but {name} has fractions from which none can be restored. "
            "Point layer or use_raw at counts, round estimated counts, or use transform='auto'."
        )
    return recipe if transform == "auto" else replace(recipe, transform=transform)


def _overview(chunks: Chunks, cells: np.ndarray) -> _Overview:
    parts: list[_Overview] = []
    for part in chunks.scan(_overview_chunk, cells):
        if not isinstance(part, _Overview):
            row, gene, value = part
            cell = cells[row + sum(len(each.totals) for each in parts)]
            raise ValueError(
                f"{chunks.matrix.name} has {'NaN' if math.isnan(value) else 'an infinite value'} for cell "
                f"{chunks.matrix.obs_names[cell]!r} (row {cell}) and gene {chunks.matrix.var_names[gene]!r} "
                f"(column {gene}). Remove such cells or genes, or impute the values."
            )
        parts.append(part)
    least, greatest, whole, totals = zip(*parts, strict=True)
    return _Overview(min(least), max(greatest), all(whole), np.concatenate(totals))


def _overview_chunk(chunk: Any, rows: np.ndarray) -> _Overview | tuple[int, int, float]:
    """Summarise a chunk, or give the row, column and value of its first entry that is not finite."""
    entries = entries_of(chunk, rows)
    xp, values = entries.xp, entries.values
    least, greatest = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not (math.isfinite(least) and math.isfinite(greatest)):
        row = int(entries.sum_by_cell(~xp.isfinite(values)).astype(bool).argmax())
        cell = to_host(dense(entries.matrix[row : row + 1]))[0]
        gene = int(np.isfinite(cell).argmin())
        return row, gene, float(cell[gene])
    whole = least >= 0 and bool((xp.rint(values) == values).all())
    return _Overview(least, greatest, whole, entries.sum_by_cell(values) if whole else np.zeros(len(rows)))


def _over_all_cells(chunks: Chunks, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    full = np.zeros(chunks.matrix.values.shape[0])
    full[cells] = values
    return full


def _counts(recipe: Recipe, chunks: Chunks, cells: np.ndarray, depth: np.ndarray) -> Recipe:
    median = float(np.median(depth[depth > 0])) if depth.any() else 1.0
    return replace(recipe, transform="pearson", depth=_over_all_cells(chunks, cells, depth), median_depth=median)


def _normalised_counts(chunks: Chunks, cells: np.ndarray, greatest: float) -> Recipe | None:
    """Recognise counts over a size factor, logged or not: a cell's values are whole multiples of its smallest one."""

    def multiples_if_whole(some_cells: np.ndarray, base: float | None) -> _Multiples | None:
        found = _Multiples(*map(np.concatenate, zip(*chunks.scan(_multiples, some_cells, base), strict=True)))
        return found if found.informative.mean() > 0.25 and found.whole[found.informative].mean() >= 0.9 else None

    for base in (math.e, 2.0, None) if greatest < _LARGEST_LOG else (None,):
        found = multiples_if_whole(cells[:_PROBE_CELLS], base) and multiples_if_whole(cells, base)
        if found is None:
            continue
        if len(np.unique(found.unit.astype(np.float32))) < 10:  # A grid of fractions, not size factors.
            return None
        totals = found.total[found.total > 0]
        recipe = Recipe(
            "log-normalised" if base else "normalised counts",
            log_base=base,
            cell_unit=_over_all_cells(chunks, cells, found.unit),
            # Unequal totals mean that genes were removed after normalising; the size factor still remembers them.
            depth_is_total=bool(np.ptp(totals) < 1e-3 * totals.max()),
        )
        return _counts(recipe, chunks, cells, 1 / found.unit)
    return None


def _multiples(chunk: Any, rows: np.ndarray, base: float | None) -> _Multiples:
    entries = entries_of(chunk, rows)
    unit, values = undo_log(entries.least_positive_by_cell().astype(np.float64), base), undo_log(entries.values, base)
    ratios = values / entries.per_cell(unit.astype(values.dtype))
    # The tolerance grows with the count, to allow for values that were rounded when saved.
    misfits = entries.sum_by_cell(entries.xp.abs(ratios - entries.xp.rint(ratios)) > 0.004 * ratios)
    informative = entries.sum_by_cell((ratios > 1.01) & (ratios < 20)) >= 2
    return _Multiples(unit, entries.sum_by_cell(values), misfits == 0, informative)


def _non_negative(chunks: Chunks, cells: np.ndarray, transform: Transform) -> Recipe:
    sums: Any = 0.0
    least: Any = np.inf
    detected = []
    for chunk_sums, chunk_least, chunk_detected in chunks.scan(_positive_values, cells):
        sums, least = sums + chunk_sums, np.minimum(least, chunk_least)
        detected.append(chunk_detected)
    depth = _detection_depth(chunks, cells, np.concatenate(detected))
    if transform == "log" or (_is_skewed(sums) and not chunks.matrix.marked_as_log):
        means = sums[1, sums[0] > 0] / sums[0, sums[0] > 0]
        typical = float(np.median(means)) if len(means) else 1.0
        return Recipe("intensities", "log", depth, gene_unit=least, typical_value=typical)
    return Recipe("log-normalised" if depth is not None or chunks.matrix.marked_as_log else "continuous", depth=depth)


def _positive_values(chunk: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    entries = entries_of(chunk, rows)
    values = entries.values.astype(np.float64, copy=False)
    squares = values * values
    sums = np.stack([entries.sum_by_gene(power) for power in (values > 0, values, squares, squares * values)])
    return sums, entries.least_positive_by_gene(), entries.sum_by_cell(values > 0)


def _is_skewed(power_sums: np.ndarray) -> bool:
    """Whether the positive values of a typical gene are wide and lean far to the right, as unlogged values do."""
    count, *sums = power_sums[:, power_sums[0] >= 10]
    if not len(count):
        return False
    mean, second, third = (each / count for each in sums)
    variance = np.maximum(second - mean**2, 1e-6 * mean**2)
    skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    return bool(np.median(np.sqrt(variance) / mean) > 0.5 and np.median(skewness) > 1)


def _signed(chunks: Chunks, cells: np.ndarray) -> Recipe:
    """Tell scaled single-cell data, where zeros have become each gene's minimum, from other continuous values."""

    def floor_and_detected(some_cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        floor = reduce(np.minimum, chunks.scan(_gene_minima, some_cells))
        return floor, np.concatenate(list(chunks.scan(_count_above, some_cells, floor)))

    # Ties at the minimum, not the minimum itself, are the mark of zeros.
    floor, detected = floor_and_detected(cells[:_PROBE_CELLS])
    if 1 - detected.mean() / len(floor) - 1 / len(detected) < _SINGLE_CELL_ZEROS / 2 and len(detected) > 10:
        return Recipe("continuous")
    floor, detected = floor_and_detected(cells)
    if 1 - detected.mean() / len(floor) - 1 / len(detected) < _SINGLE_CELL_ZEROS:
        return Recipe("continuous")
    return Recipe("scaled", depth=_detection_depth(chunks, cells, detected), gene_floor=floor)


def _dense_strips(chunk: Any, rows: np.ndarray) -> Any:
    matrix = entries_of(chunk, rows).matrix
    return (DenseEntries(dense(matrix[strip])) for strip in spans(len(rows), max(1, (1 << 20) // matrix.shape[1])))


def _gene_minima(chunk: Any, rows: np.ndarray) -> np.ndarray:
    return reduce(np.minimum, (to_host(strip.values.min(axis=0)) for strip in _dense_strips(chunk, rows)))


def _count_above(chunk: Any, rows: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return np.concatenate([each.sum_by_cell(each.values > each.per_gene(floor)) for each in _dense_strips(chunk, rows)])


def _detection_depth(chunks: Chunks, cells: np.ndarray, detected: np.ndarray) -> np.ndarray | None:
    n_genes = chunks.matrix.values.shape[1]
    if n_genes < _SINGLE_CELL_GENES or 1 - detected.mean() / n_genes < _SINGLE_CELL_ZEROS:
        return None
    return _over_all_cells(chunks, cells, detected)
