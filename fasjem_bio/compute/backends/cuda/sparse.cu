// Passes over the stored values of a CSR matrix. So many neighbouring threads share a cell, and read neighbouring values.

#define SPARSE_KERNEL(NAME, ...) \
    KERNEL(NAME, index_t thread, int lanes, Matrix values, Matrix columns, Matrix pointers, __VA_ARGS__)
#define CELL (thread / lanes)
#define EACH_STORED(AT) \
    for (index_t AT = pointers.index(CELL) + thread % lanes, stop = pointers.index(CELL + 1); AT < stop; AT += lanes)

SPARSE_KERNEL(check_columns, index_t n_genes, Matrix faulty) {
    const index_t first = pointers.index(CELL);
    EACH_STORED(at) {
        const index_t column = columns.index(at), before = at > first ? columns.index(at - 1) : -1;
        if (column <= before || column >= n_genes) faulty.set(0, 0, 1);
    }
}

SPARSE_KERNEL(take_rows, Matrix all_values, Matrix all_columns, Matrix starts) {
    const index_t shift = starts.index(CELL) - pointers.index(CELL);
    EACH_STORED(at) values.set(at, 0, all_values(at + shift)), columns.set(at, 0, all_columns(at + shift));
}

SPARSE_KERNEL(scatter, Matrix rows, Matrix places, Matrix out) {
    const index_t row = rows.place(CELL);
    EACH_STORED(at) {
        const index_t column = places.place(columns.index(at));
        if (column >= 0) out.set(row, column, values(at));
    }
}

// Gives each stored value its entry in a table, which has a column for each gene or one for all.
SPARSE_KERNEL(look_up, Matrix table, Matrix rows, Matrix out) {
    const index_t row = rows.place(CELL);
    EACH_STORED(at) out.set(at, 0, table(row, table.n_columns > 1 ? columns.index(at) : 0));
}

// The rows of `out` are listed in entries/device.py. Weights have two columns for each gene, and a row for each code.
SPARSE_KERNEL(measure_cells, Matrix weights, Matrix codes, Matrix out) {
    REQUIRE(lanes == 1);
    const index_t cell = thread, code = weights.given() ? codes.index(cell) : 0;
    double total = 0, filled = 0, negative = 0, fractional = 0, greatest = 0, least = 0, first = 0, second = 0;
    EACH_STORED(at) {
        const double value = values(at);
        total += value, filled += value != 0, negative += value < 0, fractional += rint(value) != value;
        greatest = fmax(greatest, value);
        if (value > 0 && (least == 0 || value < least)) least = value;
        if (weights.given()) {
            first += value * weights(code, 2 * columns.index(at));
            second += value * weights(code, 2 * columns.index(at) + 1);
        }
    }
    out.set(0, cell, total), out.set(1, cell, filled), out.set(2, cell, negative), out.set(3, cell, fractional);
    out.set(4, cell, greatest), out.set(5, cell, least), out.set(6, cell, first), out.set(7, cell, second);
}

// Without pointers each cell has one term, and without weights they are one.
SPARSE_KERNEL(add_by_term, Matrix weights, Matrix terms, Matrix term_pointers, Matrix sums) {
    for (index_t entry = term_pointers.place(CELL), last = term_pointers.place(CELL + 1); entry < last; entry++) {
        const index_t term = terms.index(entry);
        const double weight = weights.given() ? weights(entry) : 1.0;
        EACH_STORED(at) sums.add(term, columns.index(at), weight * values(at));
    }
}

SPARSE_KERNEL(add_stored_powers, Matrix sums) {
    EACH_STORED(at) {
        const double value = values(at), square = value * value;
        const index_t gene = columns.index(at);
        sums.add(gene, 0, value != 0), sums.add(gene, 1, square);
        sums.add(gene, 2, square * value), sums.add(gene, 3, square * square);
    }
}

SPARSE_KERNEL(mix, Matrix weights, Matrix targets, Matrix gene_pointers, Matrix scores) {
    REQUIRE(lanes == 1);
    const index_t cell = thread;
    EACH_STORED(at) {
        const index_t gene = columns.index(at);
        for (index_t entry = gene_pointers.index(gene); entry < gene_pointers.index(gene + 1); entry++) {
            scores.set(cell, targets.index(entry), scores(cell, targets.index(entry)) + values(at) * weights(entry));
        }
    }
}
