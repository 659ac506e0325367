// Passes over dense blocks of cells: the twins of cell_kernels.py. A thread takes a run of cells in one column.

struct Run {
    index_t column, start, stop;
    __device__ Run(index_t at, index_t n_columns, index_t n_cells, index_t length)
        : column(at % n_columns), start(at / n_columns * length), stop(start + length < n_cells ? start + length : n_cells) {}
};

// Adds each listed cell, times its weight and any second column, to the row of its level. The levels are sorted.
KERNEL(add_by_level, index_t at, index_t length, Matrix block, Matrix cells, Matrix levels, Matrix weights, Matrix pairs,
       Matrix sums) {
    const Run run(at, sums.n_columns, levels.n_rows, length);
    const index_t first = pairs.given() ? pairs.index(0, run.column) : run.column;
    double sum = 0;
    for (index_t entry = run.start; entry < run.stop; entry++) {
        const index_t cell = cells.index(entry), level = levels.index(entry);
        sum += block(cell, first) * (pairs.given() ? block(cell, pairs.index(1, run.column)) : 1.0) *
               (weights.given() ? weights(entry) : 1.0);
        if (entry + 1 == run.stop || levels.index(entry + 1) != level) sums.add(level, run.column, sum), sum = 0;
    }
}

KERNEL(add_column_powers, index_t at, index_t length, Matrix block, Matrix detected, Matrix squares, Matrix cubes,
       Matrix fourth_powers) {
    const Run run(at, block.n_columns, block.n_rows, length);
    double count = 0, second = 0, third = 0, fourth = 0;
    for (index_t cell = run.start; cell < run.stop; cell++) {
        const double value = block(cell, run.column), square = value * value;
        count += value > 0, second += square, third += square * value, fourth += square * square;
    }
    if (detected.given()) detected.add(run.column, 0, count);
    if (squares.given()) squares.add(run.column, 0, second);
    if (cubes.given()) cubes.add(run.column, 0, third), fourth_powers.add(run.column, 0, fourth);
}

template <typename T>
__device__ T clipped(T value, T limit) { return value < limit ? (value > -limit ? value : -limit) : limit; }

// The same operations in the same order and precision as on the CPU, so that both round to the same whole numbers.
template <typename T>
__device__ void pearson(Run run, Matrix counts, Matrix depth, Matrix rates, Matrix strata, Matrix limits, Matrix out,
                        Matrix noise) {
    const T one = 1, overdispersion = one / (T)limits(0), clip = (T)limits(1), steps = (T)limits(2);
    double sum = 0;
    for (index_t cell = run.start; cell < run.stop; cell++) {
        const T rate = (T)rates(strata.index(cell), run.column), count = (T)counts(cell, run.column);
        const T mean = rate * (T)depth(cell), step = one / sqrt(mean + mean * mean * overdispersion);
        const T exact = (count - mean) * step, residual = clipped(exact, clip), lower = clipped(exact - step, clip);
        const T rise = residual - lower, bend = rise - lower + clipped(exact - step - step, clip);
        const T rounded = count != 0 || rate >= (T)limits(3) ? rint(residual * steps) : (T)0;
        out.set(cell, run.column, steps != 0 ? rounded : residual);
        sum += count * (rise * rise - (count - one) / 2 * bend * bend);
    }
    noise.add(run.column, 0, sum);
}

KERNEL(pearson_residuals, index_t at, index_t length, Matrix counts, Matrix depth, Matrix rates, Matrix strata,
       Matrix limits, Matrix out, Matrix noise) {
    const Run run(at, counts.n_columns, counts.n_rows, length);
    if (out.kind == FLOAT32) pearson<float>(run, counts, depth, rates, strata, limits, out, noise);
    else pearson<double>(run, counts, depth, rates, strata, limits, out, noise);
}
