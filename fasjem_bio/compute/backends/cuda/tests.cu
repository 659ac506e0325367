// The tests of pairs: the twins of partial_kernels.py, graph_kernels.py and core/screen/scores.py. A thread takes one pair.

constexpr double COLLINEAR = 1e-4;
constexpr double LARGEST = 0.999;

// One thread's numbers in memory that the caller provides. Arrays on the stack would be reserved for every thread that
// the card can hold, outside any pool.
struct Scratch {
    double* start;
    index_t stride;

    __device__ double& operator[](index_t at) const { return start[at * stride]; }
    __device__ Scratch operator+(index_t offset) const { return {start + offset * stride, stride}; }
};

KERNEL(partial_correlations, index_t pair, Matrix correlation, Matrix first, Matrix second, Matrix neighbors,
       Matrix partial, Matrix n_given, Matrix scratch, index_t limit, double least) {
    const index_t i = first.index(pair), j = second.index(pair), n_genes = neighbors.n_rows, width = neighbors.n_columns;
    const Scratch given{&scratch.entry<double>(0, pair), scratch.n_columns};
    const Scratch load_i = given + 2 * width, load_j = load_i + 2 * width;
    const Scratch factor = load_j + 2 * width;
    const double plain = correlation(position(n_genes, i, j));
    double var_i = 1, var_j = 1, covariance = plain;
    int count = 0;
    for (index_t turn = 0; turn < 2 * width && count < limit; turn++) {
        const index_t gene = neighbors.index(turn % 2 ? j : i, turn / 2);
        bool skip = gene < 0 || gene == i || gene == j;
        for (int earlier = 0; earlier < count; earlier++) skip |= (index_t)given[earlier] == gene;
        if (skip) continue;
        const Scratch row = factor + count * (count + 1) / 2;
        double pivot = 1;
        double with_i = correlation(position(n_genes, gene, i)), with_j = correlation(position(n_genes, gene, j));
        if (fabs(turn % 2 ? with_i - with_j * plain : with_j - with_i * plain) < least) continue;
        for (int earlier = 0; earlier < count; earlier++) {
            const Scratch earlier_row = factor + earlier * (earlier + 1) / 2;
            double value = correlation(position(n_genes, gene, (index_t)given[earlier]));
            for (int inner = 0; inner < earlier; inner++) value -= row[inner] * earlier_row[inner];
            row[earlier] = value *= earlier_row[earlier];
            pivot -= value * value;
            with_i -= value * load_i[earlier];
            with_j -= value * load_j[earlier];
        }
        if (pivot < COLLINEAR || fmin(var_i - with_i * with_i / pivot, var_j - with_j * with_j / pivot) < COLLINEAR) {
            continue;
        }
        row[count] = 1 / sqrt(pivot);
        load_i[count] = with_i * row[count], load_j[count] = with_j * row[count];
        var_i -= load_i[count] * load_i[count];
        var_j -= load_j[count] * load_j[count];
        covariance -= load_i[count] * load_j[count];
        given[count++] = (double)gene;
    }
    partial.set(pair, 0, covariance / sqrt(var_i * var_j));
    n_given.set(pair, 0, count);
}

__device__ inline double excess(double correlation, double threshold, double dof) {
    const double size = fmin(fabs(correlation), LARGEST);
    return copysign(fmax(sqrt(-dof * log1p(-size * size)) - threshold, 0.0), correlation);
}

KERNEL(own_support, index_t pair, Matrix links, Matrix partners, Matrix pointers, Matrix pairs, Matrix own, Matrix support,
       double threshold, double dof) {
    const index_t i = pairs.index(0, pair), j = pairs.index(1, pair);
    const double together = 0.5 / sqrt(1 + LARGEST * own(pair)), against = 0.5 / sqrt(1 - LARGEST * own(pair));
    double sum = 0;
    for (index_t left = pointers.index(i), right = pointers.index(j); left < pointers.index(i + 1) && right < pointers.index(j + 1);) {
        const index_t one = partners.index(left), other = partners.index(right);
        if (one == other) {
            const double common = (links(left) + links(right)) * together, apart = (links(left) - links(right)) * against;
            sum += excess(common + apart, threshold, dof) * excess(common - apart, threshold, dof);
        }
        left += one <= other, right += other <= one;
    }
    support.set(pair, 0, fabs(sum));
}

// The columns of `genes` are the skewness, the kurtosis, the inflation, and then any dependence on place.
KERNEL(normal_scores, index_t pair, Matrix partial, Matrix n_given, Matrix first, Matrix second, Matrix genes,
       double all_dof, double largest, Matrix out) {
    const index_t i = first.index(pair), j = second.index(pair);
    double by_place = 0;
    for (index_t term = 3; term < genes.n_columns; term++) by_place += genes(i, term) * genes(j, term);
    const double inflation = fmax(genes(i, 2), genes(j, 2)) * (1 + fmax(by_place, 0.0));
    const double dof = fmax((all_dof - 1 - (n_given.given() ? n_given(pair) : 0.0)) / inflation, 1.0), root = sqrt(dof);
    const double value = clipped(partial(pair), largest), size = sqrt((0.5 - dof) * log1p(-value * value));
    const double skews = genes(i, 0) * genes(j, 0), skewness = skews / sqrt(dof + 1);
    const double kurtosis = fmax(genes(i, 1) * genes(j, 1) - 1.5 * skews * skews, 0.0) / (dof + 1);
    const double toward = fmax(value < 0 ? -skewness : skewness, 0.0), shape = sqrt(toward * toward + kurtosis / 1.5);
    const double cube = cbrt(1 + shape * size / 2), score = fmin(size, 3 * size / (cube * (cube + 1) + 1) + shape / 6);
    out.set(0, pair, value), out.set(1, pair, dof), out.set(2, pair, copysign(score, value));
    out.set(3, pair, root * copysign(size, value)), out.set(4, pair, dof * root * skewness);
    out.set(5, pair, dof * dof * kurtosis);
}
