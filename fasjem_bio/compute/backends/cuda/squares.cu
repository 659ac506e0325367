// Gene-by-gene matrices: the twins of cpu_kernels.py. A thread takes one entry of the square.

__device__ inline index_t position(index_t n_genes, index_t i, index_t j) {
    const index_t row = i < j ? i : j, column = i < j ? j : i;
    return row * (2 * n_genes - row - 1) / 2 + column - row - 1;
}

struct Pair {
    index_t i, j, at;
    __device__ Pair(index_t entry, index_t n_genes) : i(entry / n_genes), j(entry % n_genes), at(position(n_genes, i, j)) {}
};

KERNEL(pack, index_t entry, Matrix square, Matrix scale, Matrix out) {
    const auto [i, j, at] = Pair(entry, scale.n_rows);
    if (i < j) out.set(at, 0, square(i, j) * scale(i) * scale(j));
}

KERNEL(unpack, index_t entry, Matrix condensed, Matrix scale, Matrix diagonal, Matrix out) {
    const auto [i, j, at] = Pair(entry, scale.n_rows);
    out.set(i, j, i == j ? diagonal(i) : condensed(at) * (scale(i) * scale(j)));
}

KERNEL(take_block, index_t entry, Matrix condensed, index_t n_genes, Matrix genes, Matrix out) {
    const index_t i = entry / genes.n_rows, j = entry % genes.n_rows;
    out.set(i, j, i == j ? 1.0 : condensed(position(n_genes, genes.index(i), genes.index(j))));
}

KERNEL(put_block, index_t entry, Matrix condensed, Matrix scale, Matrix places, Matrix block, Matrix block_scale) {
    const auto [i, j, at] = Pair(entry, scale.n_rows);
    if (i >= j) return;
    const index_t a = places.index(i), b = places.index(j);
    condensed.set(at, 0, a < 0 || b < 0 ? condensed(at) * scale(i) * scale(j) : -block(a, b) * block_scale(a) * block_scale(b));
}

KERNEL(thresholded, index_t entry, Matrix correlation, Matrix own, Matrix shared, double alone, Matrix scale,
       double least, Matrix out, Matrix linked) {
    const auto [i, j, at] = Pair(entry, scale.n_rows);
    if (i >= j) return;
    const double value = correlation(at), joint = own(at) * value + shared(at), excess = fabs(value) - alone;
    out.set(at, 0, (excess > fabs(joint) ? copysign(excess, value) : joint) * scale(i) * scale(j));
    if (fabs(out(at)) > least) linked.set(i, 0, 1), linked.set(j, 0, 1);
}

__device__ inline double tamed(double z, double shape) { return z / sqrt(1 + shape * fabs(z) / 3); }

// Leaves the squares of the scores in place of the products.
KERNEL(add_evidence, index_t entry, Matrix products, Matrix rows, Matrix row_scale, Matrix row_shape, Matrix row_weight,
       Matrix columns, Matrix scale, Matrix shape, Matrix weight, Matrix sums, Matrix squares) {
    const index_t i = entry / products.n_columns, j = entry % products.n_columns;
    const index_t row = rows.index(i), column = columns.index(j);
    const double z = tamed(products(i, j) * row_scale(i) * scale(j), row_shape(i) * shape(j));
    sums.set(row, column, sums(row, column) + z * row_weight(i) * weight(j));
    squares.set(row, column, squares(row, column) + z * z);
    products.set(i, j, z * z);
}

KERNEL(add_scores, index_t entry, Matrix correlation, Matrix scale, Matrix shape, Matrix weight, Matrix sums,
       Matrix largest) {
    const auto [i, j, at] = Pair(entry, scale.n_rows);
    if (i >= j) return;
    const double z = tamed(correlation(at) * scale(i) * scale(j), shape(i) * shape(j));
    sums.set(at, 0, sums(at) + z * weight(i) * weight(j));
    largest.set(at, 0, fmax(largest(at), z));
}

// Here a thread takes every so many values of a flat array.
KERNEL(add_weighted, index_t start, index_t step, Matrix values, double weight, Matrix sums, Matrix squares, Matrix total) {
    double sum = 0;
    for (index_t at = start; at < values.n_rows; at += step) {
        const double weighted = values(at) * weight, square = weighted * values(at);
        if (sums.given()) sums.set(at, 0, sums(at) + weighted), squares.set(at, 0, squares(at) + square);
        sum += square;
    }
    total.add(0, 0, sum);
}

KERNEL(normalise, index_t at, Matrix vector, Matrix squared_norm, Matrix out) {
    out.set(at, 0, vector(at) / fmax(sqrt(squared_norm(0)), 1e-30));
}
