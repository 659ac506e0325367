// Passes over the stored values of a CSR matrix. A thread takes one cell, so equal cells get equal sums.

#define SPARSE_KERNEL(NAME, ...) KERNEL(NAME, index_t cell, Matrix values, Matrix columns, Matrix pointers, __VA_ARGS__)
#define EACH_STORED(AT) for (index_t AT = pointers.index(cell), stop = pointers.index(cell + 1); AT < stop; AT++)

SPARSE_KERNEL(check_columns, index_t n_genes, Matrix faulty) {
    index_t last = -1;
    EACH_STORED(at) {
        if (columns.index(at) <= last || columns.index(at) >= n_genes) faulty.set(0, 0, 1);
        last = columns.index(at);
    }
}

SPARSE_KERNEL(take_rows, Matrix all_values, Matrix all_columns, Matrix starts) {
    index_t from = starts.index(cell);
    EACH_STORED(at) values.set(at, 0, all_values(from)), columns.set(at, 0, all_columns(from)), from++;
}

SPARSE_KERNEL(scatter, Matrix rows, Matrix places, Matrix out) {
    EACH_STORED(at) {
        const index_t column = places.place(columns.index(at));
        if (column >= 0) out.set(rows.place(cell), column, values(at));
    }
}

// Gives each stored value its entry in a table, which has a column for each gene or one for all.
SPARSE_KERNEL(look_up, Matrix table, Matrix rows, Matrix out) {
    EACH_STORED(at) out.set(at, 0, table(rows.place(cell), table.n_columns > 1 ? columns.index(at) : 0));
}

// The rows of `out` are listed in entries/device.py. Weights have two columns for each gene, and a row for each code.
SPARSE_KERNEL(measure_cells, Matrix weights, Matrix codes, Matrix out) {
    double total = 0, filled = 0, negative = 0, fractional = 0, greatest = 0, least = 0, first = 0, second = 0;
    EACH_STORED(at) {
        const double value = values(at);
        total += value, filled += value != 0, negative += value < 0, fractional += rint(value) != value;
        greatest = fmax(greatest, value);
        if (value > 0 && (least == 0 || value < least)) least = value;
        if (weights.given()) {
            first += value * weights(codes.index(cell), 2 * columns.index(at));
            second += value * weights(codes.index(cell), 2 * columns.index(at) + 1);
        }
    }
    out.set(0, cell, total), out.set(1, cell, filled), out.set(2, cell, negative), out.set(3, cell, fractional);
    out.set(4, cell, greatest), out.set(5, cell, least), out.set(6, cell, first), out.set(7, cell, second);
}

SPARSE_KERNEL(add_by_term, Matrix weights, Matrix terms, Matrix term_pointers, Matrix sums) {
    for (index_t entry = term_pointers.index(cell); entry < term_pointers.index(cell + 1); entry++) {
        EACH_STORED(at) sums.add(terms.index(entry), columns.index(at), weights(entry) * values(at));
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
    EACH_STORED(at) {
        const index_t gene = columns.index(at);
        for (index_t entry = gene_pointers.index(gene); entry < gene_pointers.index(gene + 1); entry++) {
            scores.set(cell, targets.index(entry), scores(cell, targets.index(entry)) + values(at) * weights(entry));
        }
    }
}
