"""Numba kernels that each do all the work of one pass over cells. ``cuda/`` has their GPU twins."""

from __future__ import annotations

import math

import numpy as np

from .compiling import inner, kernel, summing_kernel

#: Nearly all counts are smaller, so that a cell's logarithms come from a table.
_TABLED = 8
_STRIP, _LANES = 64, 32


@summing_kernel
def overview(values: np.ndarray, pointers: np.ndarray, totals: np.ndarray) -> tuple[int, int, int]:
    """Sum each cell of a CSR chunk, and count the values that are negative, not whole and not finite."""
    negative = fractional = infinite = 0
    for cell in range(len(totals)):
        row, total = values[pointers[cell] : pointers[cell + 1]], 0.0
        for at in range(len(row)):
            value = row[at]
            total += value
            negative += value < 0
            fractional += np.rint(value) != value
            infinite += not abs(value) < math.inf
        totals[cell] = total
    return negative, fractional, infinite


@kernel
def survey_counts(
    values: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    depth: np.ndarray,
    sums: np.ndarray,
    means: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Write each gene's mean of log1p(count · factor) over these cells, and its total count.

    Column 1 of `sums` gains the squared distances from that mean, and column 3 count² / depth. The others are scratch.
    """
    table = np.empty(_TABLED, np.float32)
    for cell in cells:
        factor, inverse = factors[cell], 1 / depth[cell]
        for count in range(_TABLED):
            table[count] = np.log1p(np.float32(count) * factor)
        row, genes = values[pointers[cell] : pointers[cell + 1]], columns[pointers[cell] : pointers[cell + 1]]
        for at in range(len(row)):
            value, gene = row[at], np.uintp(genes[at])
            small = np.uintp(min(value, _TABLED - 1))
            logged = np.float64(table[small] if small == value else np.log1p(value * factor))
            sums[gene, 0] += logged
            sums[gene, 1] += logged * logged
            sums[gene, 2] += value
            sums[gene, 3] += value * inverse * value
    for column in range(len(sums)):
        means[column], totals[column] = sums[column, 0] / len(cells), sums[column, 2]
        sums[column, 1] -= means[column] * sums[column, 0]
        sums[column, 0] = sums[column, 2] = 0


@kernel
def gather(
    values: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    measures: np.ndarray,
) -> None:
    """Write the cells' chosen genes to `out`, and their two weighted sums and count of non-zeros to `measures`.

    `places` gives each gene's column in `out`, or the number of columns for a gene that is not chosen.
    """
    width = out.shape[1]
    scratch = np.zeros(width + 1, out.dtype)  # A spare column takes the other genes, and saves a branch.
    for number, cell in enumerate(cells):
        row, genes = values[pointers[cell] : pointers[cell + 1]], columns[pointers[cell] : pointers[cell + 1]]
        first = second = 0.0
        filled = 0
        for at in range(len(row)):
            value, gene = row[at], np.uintp(genes[at])
            scratch[places[gene]] = value
            first += value * weights[gene, 0]
            second += value * weights[gene, 1]
            filled += value != 0
        target = out[number]
        for column in range(width):
            target[column] = scratch[column]
            scratch[column] = 0
        measures[0, cell], measures[1, cell], measures[2, cell] = first, second, filled


@kernel
def tally(counts: np.ndarray, strata: np.ndarray, totals: np.ndarray, detected: np.ndarray) -> None:
    """Add each cell to its stratum's totals, and count the cells that detect each gene."""
    for cell in range(len(counts)):
        row, total = counts[cell], totals[strata[cell]]
        for gene in range(len(row)):
            total[gene] += row[gene]
            detected[gene] += row[gene] > 0


@kernel
def add_by_patch(values: np.ndarray, patches: np.ndarray, basis: np.ndarray, sums: np.ndarray) -> None:
    """Add each cell to its patch's row of each term, with that term's weight."""
    for cell in range(len(values)):
        for term in range(len(sums)):
            row, total, weight = values[cell], sums[term, patches[cell]], basis[cell, term]
            for gene in range(len(row)):
                total[gene] += sums.dtype.type(row[gene]) * weight


@kernel
def less_by_patch(
    values: np.ndarray, patches: np.ndarray, basis: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Write each cell less its patch's row of each term, with that term's weight."""
    for cell in range(len(values)):
        row, target = values[cell], out[cell]
        for gene in range(len(row)):
            target[gene] = row[gene]
        for term in range(len(sums)):
            total, weight = sums[term, patches[cell]], basis[cell, term]
            for gene in range(len(row)):
                target[gene] -= total[gene] * weight


@inner
def _clipped(value: float, limit: float) -> float:
    value = value if value < limit else limit
    return value if value > -limit else -limit


@kernel
def pearson_residuals(
    counts: np.ndarray,
    depth: np.ndarray,
    rates: np.ndarray,
    strata: np.ndarray,
    limits: np.ndarray,
    out: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Write residuals and add up their counting noise. All but `counts` and `strata` have the precision of `out`."""
    zero, half, one = out.dtype.type(0), out.dtype.type(0.5), out.dtype.type(1)
    overdispersion, clip, steps, least_rate = one / limits[0], limits[1], limits[2], limits[3]
    for cell in range(len(counts)):
        row, rate, target, size = counts[cell], rates[strata[cell]], out[cell], depth[cell]
        for gene in range(len(row)):
            mean = rate[gene] * size
            count, step = out.dtype.type(row[gene]), one / np.sqrt(mean + mean * mean * overdispersion)
            exact = (count - mean) * step
            residual = _clipped(exact, clip)
            rounded = np.rint(residual * steps) if (count != 0) | (rate[gene] >= least_rate) else zero
            target[gene] = rounded if steps else residual
            lower = _clipped(exact - step, clip)
            rise = residual - lower
            bend = rise - lower + _clipped(exact - step - step, clip)
            noise[gene] += count * (rise * rise - half * (count - one) * bend * bend)


@kernel
def transpose(values: np.ndarray, genes: np.ndarray, out: np.ndarray) -> None:
    """Write these columns to the rows of `out`, through a strip of cells that stays in the cache."""
    strip = np.empty((_STRIP, values.shape[1] | 64), out.dtype)  # Rows a power of two apart would evict each other.
    for start in range(0, len(values), _STRIP):
        height = min(_STRIP, len(values) - start)
        for cell in range(height):
            row, narrow = values[start + cell], strip[cell]
            for gene in range(len(row)):
                narrow[gene] = np.int32(row[gene])
        for at, gene in enumerate(genes):
            target = out[at, start : start + height]
            for cell in range(height):
                target[cell] = strip[cell, gene]


@summing_kernel
def add_products(
    values: np.ndarray, cells: np.ndarray, strata: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray
) -> None:
    """Add the products of pairs of columns to each stratum's row of `sums`. `cells` lists the strata one by one."""
    strip, start = np.zeros((values.shape[1], _STRIP), values.dtype), 0
    while start < len(cells):
        stratum, height = strata[cells[start]], 1
        while height < _STRIP and start + height < len(cells) and strata[cells[start + height]] == stratum:
            height += 1
        rows, total = cells[start : start + height].astype(np.uintp), sums[stratum]
        width = -(-height // _LANES) * _LANES  # Whole vectors, padded with zeros.
        for column in range(len(strip)):
            target = strip[column]
            for lane in range(height):
                target[lane] = values[rows[lane], column]
            for lane in range(height, width):
                target[lane] = 0
        for pair in range(len(first)):
            left, right, product = first[pair], second[pair], values.dtype.type(0)
            for lane in range(width):
                product += strip[left, lane] * strip[right, lane]
            total[pair] += product
        start += height


@kernel
def add_squares(values: np.ndarray, sums: np.ndarray) -> None:
    """Add each column's squares, in double precision."""
    for cell in range(len(values)):
        row = values[cell]
        for gene in range(len(row)):
            sums[gene] += np.float64(row[gene]) * row[gene]


@summing_kernel
def add_powers(values: np.ndarray, cubes: np.ndarray, fourth_powers: np.ndarray) -> float:
    """Add each column's cubes and fourth powers. Gives the sum over rows of their squared sum of squares."""
    total = 0.0
    for cell in range(len(values)):
        row, norm = values[cell], 0.0
        for gene in range(len(row)):
            square = row[gene] * row[gene]
            norm += square
            cubes[gene] += square * row[gene]
            fourth_powers[gene] += square * square
        total += norm * norm
    return total


@kernel
def add_by_term(
    values: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    term_pointers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each cell of a CSR chunk, times each of its weights in a CSR design, to that term's row of `sums`."""
    for cell in range(len(pointers) - 1):
        row, genes = values[pointers[cell] : pointers[cell + 1]], columns[pointers[cell] : pointers[cell + 1]]
        for entry in range(term_pointers[cell], term_pointers[cell + 1]):
            total, weight = sums[terms[entry]], weights[entry]
            for at in range(len(row)):
                total[np.uintp(genes[at])] += weight * row[at]


@kernel
def above_zero_residuals(
    counts: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
    depth: np.ndarray,
    rates: np.ndarray,
    strata: np.ndarray,
    limits: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write how far the clipped residual of each stored count lies above that of a zero."""
    one, overdispersion, clip = out.dtype.type(1), out.dtype.type(1) / limits[0], limits[1]
    for cell in range(len(depth)):
        span = slice(pointers[cell], pointers[cell + 1])
        row, genes, target, rate, size = counts[span], columns[span], out[span], rates[strata[cell]], depth[cell]
        for at in range(len(row)):
            target[at] = rate[np.uintp(genes[at])] * size
        for at in range(len(row)):
            mean = target[at]
            step = one / np.sqrt(mean + mean * mean * overdispersion)
            exact, most = out.dtype.type(row[at]) * step, clip + mean * step
            target[at] = exact if exact < most else most


@kernel
def add_stored_powers(values: np.ndarray, columns: np.ndarray, sums: np.ndarray) -> None:
    """Add to each gene's row of `sums` the number of its values that are not zero, and their squares and so on."""
    for at in range(len(values)):
        value, gene = np.float64(values[at]), np.uintp(columns[at])
        square = value * value
        sums[gene, 0] += value != 0
        sums[gene, 1] += square
        sums[gene, 2] += square * value
        sums[gene, 3] += square * square


@kernel
def add_times_scores(
    values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, scores: np.ndarray, sums: np.ndarray
) -> None:
    """Add each stored value, times its cell's scores, to its gene's row of `sums`."""
    for cell in range(len(scores)):
        of_cell = scores[cell]
        for at in range(pointers[cell], pointers[cell + 1]):
            value, gene = values[np.uintp(at)], np.uintp(columns[np.uintp(at)])
            for score in range(len(of_cell)):
                sums[gene, score] += value * of_cell[score]


@kernel
def mix(
    values: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    gene_pointers: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add the product of a CSR chunk and a CSR matrix of genes by scores to dense `scores`."""
    for cell in range(len(scores)):
        row, genes = values[pointers[cell] : pointers[cell + 1]], columns[pointers[cell] : pointers[cell + 1]]
        for at in range(len(row)):
            gene = np.uintp(genes[at])
            for entry in range(gene_pointers[gene], gene_pointers[gene + np.uintp(1)]):
                scores[cell, targets[entry]] += row[at] * weights[entry]
