// The exact solver: the twin of that in cpu_kernels.py, which explains it. A thread takes one position.

constexpr int MAX_STEPS = 200;
constexpr double TOLERANCE = 1e-14;
constexpr double UNBOUNDED = 1e308;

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

KERNEL(solve, index_t at, Matrix a, Matrix theta, double lam, double epsilon, bool group2) {
    Problem{&a.entry<double>(0, at), &theta.entry<double>(0, at), a.n_columns, a.n_rows, lam, epsilon, group2}.solve();
}
