"""Work out what a matrix holds, and measure over all cells what is needed to treat it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from itertools import takewhile
from typing import Any

import numpy as np

from ..._utils.slices import spans
from ...compute.backends import to_host
from ...compute.entries import Entries, Overview, dense, entries_of, rows_by_code
from ...core.values.depth import assumed_totals, exact_totals, with_totals
from ...core.values.preprocessing import Kind, Preprocessing, undo_log
from ...matrix.chunks import Chunks
from ..selection import Transform
from .depth import ENOUGH_GENES
from .missing import MissingValuesError, can_be_filled, zeros_are_missing
from .sample import (
    LARGEST_LOG,
    SINGLE_CELL_GENES,
    SINGLE_CELL_ZEROS,
    Multiples,
    behaves_like_counts,
    floor_share,
    follows_library_size,
    mostly_whole,
    possible_forms,
)

#: Past this, single precision has no fractions, so whole numbers are no sign of counts.
LARGEST_COUNT = 2**23
#: Cells whose totals differ by less than this share were normalised to one target.
_SAME_TOTAL = 0.001
#: Two clusters lie this many of their standard deviations apart. The halves of a bell curve lie 2.7 apart.
_APART, _SMALLEST_BATCH = 3.5, 10
_DETECTED = "the number of detected genes"


def recognise(chunks: Chunks, cells: np.ndarray, transform: Transform) -> Preprocessing:
    """Check the values of these cells and decide how to treat them, or raise if some must be filled first."""
    name = chunks.matrix.name
    overview = _overview(chunks, cells)
    if transform == "none":
        return Preprocessing("as given")
    if overview.negative:
        if transform in ("pearson", "log"):
            raise ValueError(
                f"transform={transform!r} cannot take the negative values in {name}. "
                "Point layer or use_raw at counts, or use transform='auto'."
            )
        preprocessing = _signed(chunks, cells)
    elif overview.whole and (1 < overview.greatest < LARGEST_COUNT or transform == "pearson"):
        preprocessing = _counts("counts", chunks, cells, overview.totals)
    else:
        preprocessing = _fractions(chunks, cells, overview, transform)
    if transform == "pearson" and not preprocessing.has_counts:
        raise ValueError(
            f"transform='pearson' needs counts, but {name} has fractions that are no estimated counts, and from which "
            "none can be restored. Point layer or use_raw at counts, or use transform='auto'."
        )
    return preprocessing if transform == "auto" else replace(preprocessing, transform=transform)


def _overview(chunks: Chunks, cells: np.ndarray) -> Overview:
    quicker = chunks.without_genes()
    parts = list(takewhile(_plainly_counts, quicker.scan(_overview_chunk, cells, False))) if quicker else []
    if sum(len(part.totals) for part in parts) < len(cells):
        parts = list(chunks.scan(_overview_chunk, cells, True))
    finite, negative, whole, greatest, totals = zip(*parts, strict=True)
    overview = Overview(all(finite), any(negative), all(whole), max(greatest), np.concatenate(totals))
    if not overview.finite:
        if can_be_filled(sample := chunks.sample(cells)) and not any(chunks.scan(_has_infinity, cells)):
            raise MissingValuesError(zeros=zeros_are_missing(sample))
        cell = cells[np.isfinite(overview.totals).argmin()]
        values = chunks.sample(np.array([cell])).toarray()[0]
        gene = np.isfinite(values).argmin()
        raise ValueError(
            f"{chunks.matrix.name} has {'NaN' if math.isnan(values[gene]) else 'an infinite value'} for cell "
            f"{chunks.matrix.obs_names[cell]!r} (row {cell}) and gene {chunks.var_names[gene]!r} "
            f"(column {chunks.columns[gene]}). Remove such cells or genes, or impute the values."
        )
    return overview


def _overview_chunk(chunk: Any, rows: np.ndarray, sum_repeats: bool) -> Overview:
    return entries_of(chunk, rows, sum_repeats=sum_repeats).overview()


def _has_infinity(chunk: Any, rows: np.ndarray) -> bool:
    entries = entries_of(chunk, rows)
    return bool((entries.xp.abs(entries.values) == np.inf).any())


def _plainly_counts(part: Overview) -> bool:
    """Whether these are counts whichever genes they belong to, even if some are stored twice and must be added up."""
    return part.whole and part.greatest > 1 and part.totals.max() < LARGEST_COUNT


def _over_all_cells(chunks: Chunks, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    full = np.zeros(chunks.shape[0])
    full[cells] = values
    return full


def _counts(kind: Kind, chunks: Chunks, cells: np.ndarray, totals: np.ndarray) -> Preprocessing:
    return Preprocessing(
        kind,
        "pearson",
        depth=_over_all_cells(chunks, cells, totals),
        median_depth=float(np.median(totals[totals > 0])) if totals.any() else 1.0,
        depth_is_total=True,
        total_counts=_over_all_cells(chunks, cells, totals),
    )


def _fractions(chunks: Chunks, cells: np.ndarray, overview: Overview, transform: Transform) -> Preprocessing:
    sample = chunks.sample(cells)
    for base, normalised in possible_forms(sample, overview.greatest):
        found = Multiples(*map(np.concatenate, zip(*chunks.scan(_multiples, cells, base, normalised), strict=True)))
        if found.are_counts(base):
            totals = np.rint(found.total / found.unit)
            preprocessing = _counts("log-normalised" if base else "normalised counts", chunks, cells, totals)
            if (former := _former_totals(found, chunks, cells, base)) is not None:
                preprocessing = with_totals(preprocessing, _over_all_cells(chunks, cells, former), cells)
                preprocessing = replace(preprocessing, depth_name="the depth that they had before genes were removed")
            return replace(preprocessing, log_base=base, cell_unit=_over_all_cells(chunks, cells, found.unit))
    if mostly_whole(sample) or behaves_like_counts(sample):
        return _counts("counts" if overview.whole else "fractional counts", chunks, cells, overview.totals)
    if zeros_are_missing(sample) and any(chunks.scan(_has_zeros, cells)):
        raise MissingValuesError(zeros=True)
    preprocessing = _non_negative(chunks, cells, transform, overview.greatest)
    if preprocessing.kind == "intensities" and preprocessing.depth is None and follows_library_size(sample):
        levels = np.concatenate(list(chunks.scan(_geometric_means, cells)))
        scale = _over_all_cells(chunks, cells, levels / np.median(levels))
        return replace(preprocessing, depth=scale, depth_name="library size", cell_scale=scale)
    return preprocessing


def _has_zeros(chunk: Any, rows: np.ndarray) -> bool:
    entries = entries_of(chunk, rows)
    return bool((entries.nonzero_by_cell() < entries.matrix.shape[1]).any())


def _geometric_means(chunk: Any, rows: np.ndarray) -> np.ndarray:
    entries = entries_of(chunk, rows)
    logs = entries.xp.log(entries.xp.where(entries.values > 0, entries.values, 1))
    return np.exp(entries.sum_by_cell(logs) / np.maximum(entries.nonzero_by_cell(), 1))


def _multiples(chunk: Any, rows: np.ndarray, base: float | None, normalised: bool) -> Multiples:
    return Multiples.of(entries_of(chunk, rows), base, normalised)


def _former_totals(found: Multiples, chunks: Chunks, cells: np.ndarray, base: float | None) -> np.ndarray | None:
    """Give each cell's total if the values remember genes that were removed after normalising."""
    filled = found.total > 0
    only_logged = np.ptp(found.unit[filled]) < 0.02 * found.unit.min()
    if chunks.shape[1] >= ENOUGH_GENES or chunks.lacks_features or only_logged:
        return None
    totals = np.log(found.total[filled])
    ordered = np.sort(totals)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SAME_TOTAL) + 1)
    if sum(len(run) for run in runs if len(run) >= 5 and np.ptp(run) < 2 * _SAME_TOTAL) > 0.95 * len(totals):
        return None
    # Batches may have been normalised to different targets.
    batch, former = np.searchsorted([each[-1] for each in _separate(ordered)], totals), np.zeros(len(filled))
    breadth = None
    for rows in rows_by_code(batch).values():
        rows = np.flatnonzero(filled)[rows]
        if (exact := exact_totals(found.unit[rows], found.total[rows])) is None:
            breadth = np.concatenate(list(chunks.scan(_breadth, cells, base))) if breadth is None else breadth
            former[rows] = assumed_totals(found.unit[rows], found.total[rows], breadth[rows])
        else:
            former[rows] = exact
    return former


def _breadth(chunk: Any, rows: np.ndarray, base: float | None) -> np.ndarray:
    """Sum the logarithms of each cell's counts."""
    entries = entries_of(chunk, rows)
    unit = undo_log(entries.least_positive_by_cell(), base).astype(entries.values.dtype)
    return entries.sum_by_cell(entries.xp.log1p(undo_log(entries.values, base) / entries.per_cell(unit)))


def _separate(ordered: np.ndarray) -> list[np.ndarray]:
    """Cut sorted values, by Otsu's rule, wherever they fall apart into clusters."""
    count = len(ordered)
    if count < 2 * _SMALLEST_BATCH:
        return [ordered]
    sizes = np.arange(_SMALLEST_BATCH, count - _SMALLEST_BATCH + 1)
    weights = sizes * (count - sizes) / count**2
    distances = -np.cumsum(ordered - ordered.mean())[sizes - 1] / count / weights
    best = int(np.argmax(weights * distances**2))
    within = ordered.var() - weights[best] * distances[best] ** 2
    if distances[best] ** 2 <= _APART**2 * within + _SAME_TOTAL:
        return [ordered]
    return _separate(ordered[: sizes[best]]) + _separate(ordered[sizes[best] :])


def _non_negative(chunks: Chunks, cells: np.ndarray, transform: Transform, greatest: float) -> Preprocessing:
    sums: Any = 0.0
    least: Any = np.inf
    detected = []
    for chunk_sums, chunk_least, chunk_detected in chunks.scan(_positive_values, cells):
        sums, least = sums + chunk_sums, np.minimum(least, chunk_least)
        detected.append(chunk_detected)
    depth = _detection_depth(chunks, cells, np.concatenate(detected))
    if transform == "log" or (_is_skewed(sums, greatest) and not chunks.matrix.marked_as_log):
        means = sums[1, sums[0] > 0] / sums[0, sums[0] > 0]
        typical = float(np.median(means)) if len(means) else 1.0
        return Preprocessing("intensities", "log", depth, depth_name=_DETECTED, gene_unit=least, typical_value=typical)
    return Preprocessing(
        "log-normalised" if depth is not None or chunks.matrix.marked_as_log else "continuous",
        depth=depth,
        depth_name=_DETECTED,
    )


def _positive_values(chunk: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    entries = entries_of(chunk, rows)
    values = entries.values.astype(np.float64, copy=False)
    squares = values * values
    sums = np.stack([entries.sum_by_gene(power) for power in (values > 0, values, squares, squares * values)])
    return sums, entries.least_positive_by_gene(), entries.sum_by_cell(values > 0)


def _is_skewed(power_sums: np.ndarray, greatest: float) -> bool:
    """Whether the positive values of a typical gene are wide and lean far to the right, as unlogged values do."""
    count, *sums = power_sums[:, power_sums[0] >= 10]
    if not len(count):
        return False
    mean, second, third = (each / count for each in sums)
    variance = np.maximum(second - mean**2, 1e-6 * mean**2)
    skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    spread, lean = np.median(np.sqrt(variance) / mean), np.median(skewness)
    # Log-normal values lean by three times their spread. Half of that is enough where no logarithm could be so large.
    return bool((spread > 0.5 and lean > 1) or (greatest > 2 * LARGEST_LOG and lean > 1.5 * spread > 0.15))


def _signed(chunks: Chunks, cells: np.ndarray) -> Preprocessing:
    """Tell scaled single-cell data, where zeros have become each gene's minimum, from other continuous values."""
    # Ties at the minimum, not the minimum itself, are the mark of zeros.
    if len(cells) > 10 and floor_share(chunks.sample(cells)) < SINGLE_CELL_ZEROS / 2:
        return Preprocessing("continuous")
    floor = reduce(np.minimum, chunks.scan(_gene_minima, cells))
    detected = np.concatenate(list(chunks.scan(_count_above, cells, floor)))
    if 1 - detected.mean() / len(floor) - 1 / len(detected) < SINGLE_CELL_ZEROS:
        return Preprocessing("continuous")
    return Preprocessing(
        "scaled", depth=_detection_depth(chunks, cells, detected), depth_name=_DETECTED, gene_floor=floor
    )


def _dense_strips(chunk: Any, rows: np.ndarray) -> Any:
    matrix = entries_of(chunk, rows).matrix
    return (Entries(dense(matrix[strip])) for strip in spans(len(rows), max(1, (1 << 20) // matrix.shape[1])))


def _gene_minima(chunk: Any, rows: np.ndarray) -> np.ndarray:
    return reduce(np.minimum, (to_host(strip.values.min(axis=0)) for strip in _dense_strips(chunk, rows)))


def _count_above(chunk: Any, rows: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return np.concatenate([each.sum_by_cell(each.values > each.per_gene(floor)) for each in _dense_strips(chunk, rows)])


def _detection_depth(chunks: Chunks, cells: np.ndarray, detected: np.ndarray) -> np.ndarray | None:
    n_genes = chunks.shape[1]
    if n_genes < SINGLE_CELL_GENES or 1 - detected.mean() / n_genes < SINGLE_CELL_ZEROS:
        return None
    return _over_all_cells(chunks, cells, detected)
