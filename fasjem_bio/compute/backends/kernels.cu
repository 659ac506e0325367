// The GPU twin of cpu_kernels.py, graph_kernels.py and partial_kernels.py, which explain the algorithms.
// One thread handles one position.
// The file includes nothing and uses no shared memory, so it also builds for the host, where the tests run it.

typedef long long index_t;

constexpr int MAX_STEPS = 200;
constexpr double TOLERANCE = 1e-14;
constexpr double COLLINEAR = 1e-4;
constexpr double LARGEST = 0.999;
constexpr double UNBOUNDED = 1e308;

__device__ inline index_t thread_index() { return (index_t)blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline index_t position(index_t n_genes, index_t i, index_t j) {
    const index_t row = i < j ? i : j, column = i < j ? j : i;
    return row * (2 * n_genes - row - 1) / 2 + column - row - 1;
}

template <typename T>
__device__ void pack(const T* square, const T* scale, T* out, index_t n_genes) {
    const index_t at = thread_index(), i = at / n_genes, j = at % n_genes;
    if (i < j) out[position(n_genes, i, j)] = square[at] * scale[i] * scale[j];
}

template <typename T>
__device__ void unpack(const T* condensed, const T* scale, const T* diagonal, T* out, index_t n_genes) {
    const index_t at = thread_index(), i = at / n_genes, j = at % n_genes;
    if (i >= n_genes) return;
    out[at] = i == j ? diagonal[i] : condensed[position(n_genes, i, j)] * scale[i < j ? i : j] * scale[i < j ? j : i];
}

// The K values of one position. They lie `stride` apart, so that neighbouring threads read neighbouring addresses.
struct Problem {
    const double* a;
    double* theta;
    index_t stride, n_groups;
    double lam, epsilon;
    bool group2;

    __device__ double size(index_t k) const { return fabs(a[k * stride]); }
    __device__ double above(index_t k, double level) const { return fmax(size(k) - level, 0.0); }

    __device__ double group_factor(double box, double t) const {
        double low_norm = 0, s_norm = 0;
        for (index_t k = 0; k < n_groups; k++) {
            low_norm += above(k, box) * above(k, box);
            s_norm += above(k, t) * above(k, t);
        }
        low_norm = sqrt(low_norm), s_norm = sqrt(s_norm);
        double c = s_norm > t * epsilon ? 1 - t * epsilon / s_norm : 0.0;
        if (low_norm == 0) return c;
        c = fmax(c, low_norm / (low_norm + t * epsilon));
        for (int n = 0; n < MAX_STEPS; n++) {
            double bound = 0, unbound = 0;
            for (index_t k = 0; k < n_groups; k++) {
                const double low = above(k, box) / c, s = above(k, t);
                if (low > s) bound += low * low;
                else unbound += s * s;
            }
            const double norm = sqrt(bound + unbound);
            const double step = ((1 - c) * norm - t * epsilon) / (norm + (1 - c) * bound / (c * norm));
            c += step;
            if (step <= TOLERANCE * c) break;
        }
        return c;
    }

    __device__ double shrink(double level) const {
        const double box = group2 && epsilon <= 1 ? UNBOUNDED : lam;
        const double c = group2 ? group_factor(box, level) : 0.0;
        double distance = 0;
        for (index_t k = 0; k < n_groups; k++) {
            const double kept = fmax(size(k) - box, group2 ? c * above(k, level) : fmin(size(k), level));
            const double taken = size(k) - kept;
            theta[k * stride] = kept;
            distance += group2 ? taken * taken : taken;
        }
        return (group2 ? sqrt(distance) : distance) - epsilon * lam;
    }

    __device__ void spend_radius(double peak) const {
        double inside = group2 ? 0.0 : peak;
        double outside = group2 ? fmin(peak, epsilon > 1 ? lam : epsilon * lam / (1 + epsilon))
                                : (epsilon <= 1 ? fmax(peak - lam, 0.0) : 0.0);
        double slack = -epsilon * lam, excess = shrink(outside);
        const double tolerance = TOLERANCE * (epsilon * lam + peak);
        if (excess <= tolerance) return;
        for (int step = 0, last_side = 0; step < MAX_STEPS; step++) {
            const double level = inside + (outside - inside) * (step % 4 == 3 ? 0.5 : slack / (slack - excess));
            const double gap = shrink(level);
            if (fabs(gap) <= tolerance || level == inside || level == outside) return;
            if (gap < 0) {
                if (last_side < 0) excess /= 2;
                inside = level, slack = gap, last_side = -1;
            } else {
                if (last_side > 0) slack /= 2;
                outside = level, excess = gap, last_side = 1;
            }
        }
    }

    __device__ void solve() const {
        const double radius = group2 ? epsilon * lam * (epsilon * lam) : epsilon * lam;
        double peak = 0, total = 0, capped = 0;
        for (index_t k = 0; k < n_groups; k++) {
            const double cap = fmin(size(k), lam);
            peak = fmax(peak, size(k));
            total += group2 ? size(k) * size(k) : size(k);
            capped += group2 ? cap * cap : cap;
            theta[k * stride] = 0;
        }
        if (peak <= lam && total <= radius) return;
        if (capped <= radius) {
            for (index_t k = 0; k < n_groups; k++) theta[k * stride] = above(k, lam);
        } else {
            spend_radius(peak);
        }
        for (index_t k = 0; k < n_groups; k++) {
            if (a[k * stride] < 0 && theta[k * stride] > 0) theta[k * stride] = -theta[k * stride];
        }
    }
};

// One thread's numbers in memory that the caller provides. Arrays on the stack would be reserved for every thread that
// the card can hold, outside any pool.
struct Scratch {
    double* start;
    index_t stride;

    __device__ double& operator[](index_t at) const { return start[at * stride]; }
    __device__ Scratch operator+(index_t offset) const { return {start + offset * stride, stride}; }
};

template <typename T>
__device__ void partial_correlation(const T* correlation, const index_t* first, const index_t* second,
                                    const index_t* neighbors, double* partial, index_t* n_given, double* scratch,
                                    index_t n_pairs, index_t n_genes, index_t width, index_t limit, double least) {
    const index_t pair = thread_index();
    if (pair >= n_pairs) return;
    const index_t i = first[pair], j = second[pair];
    const Scratch given{scratch + pair, n_pairs}, load_i = given + 2 * width, load_j = load_i + 2 * width;
    const Scratch factor = load_j + 2 * width;
    const double plain = correlation[position(n_genes, i, j)];
    double var_i = 1, var_j = 1, covariance = plain;
    int count = 0;
    for (index_t turn = 0; turn < 2 * width && count < limit; turn++) {
        const index_t gene = neighbors[(turn % 2 ? j : i) * width + turn / 2];
        bool skip = gene < 0 || gene == i || gene == j;
        for (int earlier = 0; earlier < count; earlier++) skip |= (index_t)given[earlier] == gene;
        if (skip) continue;
        const Scratch row = factor + count * (count + 1) / 2;
        double pivot = 1;
        double with_i = correlation[position(n_genes, gene, i)], with_j = correlation[position(n_genes, gene, j)];
        if (fabs(turn % 2 ? with_i - with_j * plain : with_j - with_i * plain) < least) continue;
        for (int earlier = 0; earlier < count; earlier++) {
            const Scratch earlier_row = factor + earlier * (earlier + 1) / 2;
            double value = correlation[position(n_genes, gene, (index_t)given[earlier])];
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
    partial[pair] = covariance / sqrt(var_i * var_j);
    n_given[pair] = count;
}

__device__ inline double excess(double correlation, double threshold, double dof) {
    const double size = fmin(fabs(correlation), LARGEST);
    return copysign(fmax(sqrt(-dof * log1p(-size * size)) - threshold, 0.0), correlation);
}

extern "C" __global__ void own_support(const double* links, const double* own, const index_t* partners,
                                       const index_t* pointers, const index_t* pairs, double* support, index_t n_pairs,
                                       double threshold, double dof) {
    const index_t pair = thread_index();
    if (pair >= n_pairs) return;
    const index_t i = pairs[pair], j = pairs[n_pairs + pair];
    const double together = 0.5 / sqrt(1 + LARGEST * own[pair]), against = 0.5 / sqrt(1 - LARGEST * own[pair]);
    double sum = 0;
    for (index_t left = pointers[i], right = pointers[j]; left < pointers[i + 1] && right < pointers[j + 1];) {
        const index_t one = partners[left], other = partners[right];
        if (one == other) {
            const double common = (links[left] + links[right]) * together, apart = (links[left] - links[right]) * against;
            sum += excess(common + apart, threshold, dof) * excess(common - apart, threshold, dof);
        }
        left += one <= other, right += other <= one;
    }
    support[pair] = fabs(sum);
}

#define SOLVER(NAME, GROUP2)                                                                                          \
    extern "C" __global__ void NAME(const double* a, double* theta, index_t n_positions, index_t n_groups,            \
                                    double lam, double epsilon) {                                                     \
        const index_t at = thread_index();                                                                            \
        if (at < n_positions) Problem{a + at, theta + at, n_positions, n_groups, lam, epsilon, GROUP2}.solve();       \
    }

#define MATRIX_KERNELS(SUFFIX, T)                                                                                     \
    extern "C" __global__ void pack_##SUFFIX(const T* square, const T* scale, T* out, index_t n_genes) {              \
        pack(square, scale, out, n_genes);                                                                            \
    }                                                                                                                 \
    extern "C" __global__ void unpack_##SUFFIX(const T* condensed, const T* scale, const T* diagonal, T* out,         \
                                               index_t n_genes) {                                                     \
        unpack(condensed, scale, diagonal, out, n_genes);                                                             \
    }                                                                                                                 \
    extern "C" __global__ void partial_##SUFFIX(const T* correlation, const index_t* first, const index_t* second,    \
                                                const index_t* neighbors, double* partial, index_t* n_given,          \
                                                double* scratch, index_t n_pairs, index_t n_genes, index_t width,     \
                                                index_t limit, double least) {                                        \
        partial_correlation(correlation, first, second, neighbors, partial, n_given, scratch, n_pairs, n_genes,       \
                            width, limit, least);                                                                     \
    }

SOLVER(solve_group2, true)
SOLVER(solve_groupinf, false)
MATRIX_KERNELS(float32, float)
MATRIX_KERNELS(float64, double)
