"""Numba kernels. They release the GIL, and :mod:`.cpu` spreads them over threads. ``cuda/`` is their GPU twin."""

from __future__ import annotations

import math

import numpy as np

from .compiling import inner, kernel, summing_kernel

_MAX_STEPS = 200
_TOLERANCE = 1e-14


@kernel
def pack(square: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Write the scaled upper triangle to `out`."""
    start = 0
    for i in range(len(scale)):
        row, factors, target = square[i, i + 1 :], scale[i + 1 :], out[start:]
        for j in range(len(row)):
            target[j] = row[j] * scale[i] * factors[j]
        start += len(row)


@kernel
def unpack(condensed: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Write scaled condensed values to the upper triangle of `out`."""
    start = 0
    for i in range(len(scale)):
        row, factors, source = out[i, i + 1 :], scale[i + 1 :], condensed[start:]
        for j in range(len(row)):
            row[j] = source[j] * scale[i] * factors[j]
        start += len(row)


@kernel
def take_block(condensed: np.ndarray, n_genes: int, genes: np.ndarray, out: np.ndarray) -> None:
    """Write the condensed values among some rising genes to the upper triangle of `out`."""
    for i, gene in enumerate(genes):
        row, later, start = out[i, i + 1 :], genes[i + 1 :], (gene * (2 * n_genes - gene - 3) >> 1) - 1
        for j in range(len(row)):
            row[j] = condensed[np.uintp(start + later[j])]
        out[i, i] = 1


@kernel
def put_block(
    condensed: np.ndarray, scale: np.ndarray, genes: np.ndarray, block: np.ndarray, block_scale: np.ndarray
) -> None:
    """Scale condensed values, and replace those among some rising genes with minus the scaled `block`."""
    start = i = 0
    for gene in range(len(scale)):
        row, factors, factor = condensed[start:], scale[gene + 1 :], scale[gene]
        for j in range(len(factors)):
            row[j] *= factor * factors[j]
        start += len(factors)
        if i < len(genes) and genes[i] == gene:
            values, later, factors, factor = block[i, i + 1 :], genes[i + 1 :], block_scale[i + 1 :], -block_scale[i]
            for j in range(len(values)):
                row[np.uintp(later[j] - gene - 1)] = values[j] * factor * factors[j]
            i += 1


@summing_kernel
def sum_of_squares(values: np.ndarray) -> float:
    """Sum the squares in double precision."""
    total = 0.0
    for at in range(len(values)):
        total += values[at] * values[at]
    return total


@summing_kernel
def add_weighted(values: np.ndarray, weight: float, sums: np.ndarray, squares: np.ndarray) -> float:
    """Add the weighted values and squares, and sum the latter in double precision."""
    total, factor = 0.0, values.dtype.type(weight)
    for at in range(len(values)):
        weighted = values[at] * factor
        square = weighted * values[at]
        sums[at] += weighted
        squares[at] += square
        total += square
    return total


@kernel
def add_whole_numbers(part: np.ndarray, upper: bool, total: np.ndarray) -> None:
    """Add a matrix, or only its upper triangle, to int32 sums."""
    for i in range(len(part)):
        row, target = part[i, i * upper :], total[i, i * upper :]
        for j in range(len(row)):
            target[j] += np.int32(row[j])


@kernel
def add_evidence(
    products: np.ndarray,
    rows: np.ndarray,
    row_scale: np.ndarray,
    row_shape: np.ndarray,
    row_weight: np.ndarray,
    columns: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Score a row in one loop, which uses vector instructions, and spread it over the tiles in another."""
    by_row, by_column = np.zeros(len(rows), np.float32), np.zeros(len(columns), np.float32)
    weighted, squared, one = np.empty_like(by_column), np.empty_like(by_column), np.float32(1)
    for i, place in enumerate(rows):
        row, factor, third, share = products[i], row_scale[i], row_shape[i] / np.float32(3), row_weight[i]
        for j in range(len(row)):
            z = row[j] * factor * scale[j]
            z /= np.sqrt(one + third * shape[j] * abs(z))
            weighted[j], squared[j] = z * share * weight[j], z * z
            by_column[j] = z * z if z * z > by_column[j] else by_column[j]
        total, total_squares, largest = sums[place], squares[place], np.float32(0)
        for j, column in enumerate(columns):
            total[column] += weighted[j]
            total_squares[column] += squared[j]
            largest = squared[j] if squared[j] > largest else largest
        by_row[i] = largest
    return by_row, by_column


@kernel
def add_scores(
    correlation: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Score condensed values as `add_evidence` does."""
    start, one = 0, correlation.dtype.type(1)
    for i in range(len(scale)):
        scales, shapes, weights = scale[i + 1 :], shape[i + 1 :], weight[i + 1 :]
        row, total, best = correlation[start:], sums[start:], largest[start:]
        factor, third, share = scale[i], shape[i] / correlation.dtype.type(3), weight[i]
        for j in range(len(scales) * (factor > 0)):
            z = row[j] * factor * scales[j]
            z /= np.sqrt(one + third * shapes[j] * abs(z))
            total[j] += z * share * weights[j]
            best[j] = z if z > best[j] else best[j]
        start += len(scales)


@kernel
def thresholded(
    correlation: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    alone: float,
    scale: np.ndarray,
    least: float,
    out: np.ndarray,
) -> np.ndarray:
    """Write the thresholded and scaled correlations to `out`, and mark the genes that have one over `least`."""
    start, level, limit, linked = 0, out.dtype.type(alone), out.dtype.type(least), np.zeros(len(scale), np.bool_)
    for i in range(len(scale)):
        row, factors, factor, marks = out[start:], scale[i + 1 :], scale[i], linked[i + 1 :]
        values, slopes, offsets, found = correlation[start:], own[start:], shared[start:], False
        for j in range(len(factors)):
            joint, excess = slopes[j] * values[j] + offsets[j], abs(values[j]) - level
            row[j] = (math.copysign(excess, values[j]) if excess > abs(joint) else joint) * factor * factors[j]
        for j in range(len(factors)):
            marks[j] |= abs(row[j]) > limit
            found |= abs(row[j]) > limit
        linked[i] |= found
        start += len(factors)
    return linked


@inner
def _group_factor(a: np.ndarray, box: float, t: float, epsilon: float) -> float:
    """Find the c of θ = max(low, c·s), the root of (1 − c)·|max(low / c, s)|₂ = tε."""
    low_norm = s_norm = 0.0
    for value in a:
        low_norm += max(abs(value) - box, 0.0) ** 2
        s_norm += max(abs(value) - t, 0.0) ** 2
    low_norm, s_norm = math.sqrt(low_norm), math.sqrt(s_norm)
    c = 1 - t * epsilon / s_norm if s_norm > t * epsilon else 0.0
    if low_norm == 0:
        return c
    # The left side is convex and falls, so Newton's steps from a lower bound never overshoot.
    c = max(c, low_norm / (low_norm + t * epsilon))
    for _ in range(_MAX_STEPS):
        bound = free = 0.0
        for value in a:
            low, s = max(abs(value) - box, 0.0) / c, max(abs(value) - t, 0.0)
            if low > s:
                bound += low * low
            else:
                free += s * s
        norm = math.sqrt(bound + free)
        step = ((1 - c) * norm - t * epsilon) / (norm + (1 - c) * bound / (c * norm))
        c += step
        if step <= _TOLERANCE * c:
            break
    return c


@inner
def _shrink(a: np.ndarray, lam: float, epsilon: float, group2: bool, level: float, out: np.ndarray) -> float:
    """Write |θ| for one trial level, and give how far its distance from `a` exceeds ελ."""
    distance = 0.0
    if group2:
        box = lam if epsilon > 1 else math.inf
        c = _group_factor(a, box, level, epsilon)
        for k in range(len(a)):
            out[k] = max(abs(a[k]) - box, c * max(abs(a[k]) - level, 0.0))
            distance += (abs(a[k]) - out[k]) ** 2
        return math.sqrt(distance) - epsilon * lam
    for k in range(len(a)):
        out[k] = max(abs(a[k]) - lam, min(abs(a[k]), level))
        distance += abs(a[k]) - out[k]
    return distance - epsilon * lam


@inner
def _spend_radius(a: np.ndarray, lam: float, epsilon: float, group2: bool, peak: float, out: np.ndarray) -> None:
    """Find the level at which the group constraint binds, by the Illinois rule with a bisection every fourth step."""
    if group2:
        inside, outside = 0.0, min(peak, lam if epsilon > 1 else epsilon * lam / (1 + epsilon))
    else:
        inside, outside = peak, max(peak - lam, 0.0) if epsilon <= 1 else 0.0
    slack, excess = -epsilon * lam, _shrink(a, lam, epsilon, group2, outside, out)
    tolerance, last_side = _TOLERANCE * (epsilon * lam + peak), 0
    if excess <= tolerance:
        return
    for step in range(_MAX_STEPS):
        level = inside + (outside - inside) * (0.5 if step % 4 == 3 else slack / (slack - excess))
        gap = _shrink(a, lam, epsilon, group2, level, out)
        if abs(gap) <= tolerance or level in (inside, outside):
            return
        if gap < 0:
            inside, slack, excess, last_side = level, gap, excess / 2 if last_side < 0 else excess, -1
        else:
            outside, excess, slack, last_side = level, gap, slack / 2 if last_side > 0 else slack, 1


@kernel
def solve_rows(a: np.ndarray, out: np.ndarray, lam: float, epsilon: float, group2: bool) -> None:
    """Solve each row of `a` into `out`, which starts as zeros."""
    radius = (epsilon * lam) ** 2 if group2 else epsilon * lam
    for row in range(len(a)):
        values, theta = a[row], out[row]
        peak = total = capped = 0.0
        for value in values:
            size, cap = abs(value), min(abs(value), lam)
            peak = max(peak, size)
            total += size * size if group2 else size
            capped += cap * cap if group2 else cap
        if peak <= lam and total <= radius:
            continue
        if capped <= radius:
            for k in range(len(values)):
                theta[k] = max(abs(values[k]) - lam, 0.0)
        else:
            _spend_radius(values, lam, epsilon, group2, peak, theta)
        for k in range(len(values)):
            if values[k] < 0 and theta[k] > 0:
                theta[k] = -theta[k]
