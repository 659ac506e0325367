// How every kernel gets its arguments. launching.py joins the files of this folder, with this one first.
// They include nothing and use no shared memory, so they also build for the host, where the tests run them.

#ifndef REQUIRE
#define REQUIRE(condition)
#endif

typedef long long index_t;

enum Kind { ABSENT = -1, FLOAT32, FLOAT64, UINT8, BOOL, INT8, UINT16, INT32, UINT32, INT64, IN_TABLE = 16 };

// A vector or a matrix of any type and layout, or else a number. All threads of a job branch alike on its kind.
struct Matrix {
    index_t address, kind, n_rows, n_columns, row_step, column_step;
    double number;

    __device__ bool given() const { return kind != ABSENT; }

    template <typename T>
    __device__ T& entry(index_t i, index_t j) const {
        REQUIRE(0 <= i && i < n_rows && 0 <= j && j < n_columns);
        return reinterpret_cast<T*>(address)[i * row_step + j * column_step];
    }

    __device__ double operator()(index_t i, index_t j = 0) const {
        switch (kind) {
            case FLOAT32: return entry<float>(i, j);
            case FLOAT64: return entry<double>(i, j);
            default: return (double)index(i, j);
        }
    }

    __device__ index_t index(index_t i, index_t j = 0) const {
        switch (kind) {
            case UINT8: case BOOL: return entry<unsigned char>(i, j);
            case INT8: return entry<signed char>(i, j);
            case UINT16: return entry<unsigned short>(i, j);
            case INT32: return entry<int>(i, j);
            case UINT32: return entry<unsigned>(i, j);
            default: REQUIRE(kind == INT64); return entry<index_t>(i, j);
        }
    }

    // For a list of places that may be left out, to mean all of them in order.
    __device__ index_t place(index_t i) const { return given() ? index(i) : i; }

    __device__ void set(index_t i, index_t j, double value) const {
        switch (kind) {
            case FLOAT32: entry<float>(i, j) = (float)value; break;
            case FLOAT64: entry<double>(i, j) = value; break;
            case UINT8: case BOOL: entry<unsigned char>(i, j) = (unsigned char)value; break;
            case INT8: entry<signed char>(i, j) = (signed char)value; break;
            case UINT16: entry<unsigned short>(i, j) = (unsigned short)value; break;
            case INT32: entry<int>(i, j) = (int)value; break;
            case UINT32: entry<unsigned>(i, j) = (unsigned)value; break;
            default: entry<index_t>(i, j) = (index_t)value;
        }
    }

    // Threads add in any order, so only to double precision, where that cannot reach the digits that count.
    __device__ void add(index_t i, index_t j, double value) const {
        REQUIRE(kind == FLOAT64);
        if (value != 0) atomicAdd(&entry<double>(i, j), value);
    }
};

template <typename T>
__device__ T argument(const Matrix& slot, const Matrix*) {
    REQUIRE(!slot.given() && (T)slot.number == slot.number);
    return (T)slot.number;
}

template <>
__device__ Matrix argument<Matrix>(const Matrix& slot, const Matrix* table) {
    Matrix found = slot;
    if (found.kind >= IN_TABLE) found.kind -= IN_TABLE, found.address += reinterpret_cast<index_t>(table);
    return found;
}

template <int... I> struct Places {};
template <int N, int... I> struct CountTo : CountTo<N - 1, N - 1, I...> {};
template <int... I> struct CountTo<0, I...> { typedef Places<I...> type; };

__device__ inline index_t thread_index() { return (index_t)blockIdx.x * blockDim.x + threadIdx.x; }

// A thread takes several turns, since reading the arguments costs more than most turns do.
template <typename... A>
__device__ inline void take_turns(void (*body)(index_t, A...), index_t n_turns, A... arguments) {
    for (index_t at = thread_index(); at < n_turns; at += (index_t)gridDim.x * blockDim.x) body(at, arguments...);
}

// The table has a row for each job: its number of turns, and its arguments.
template <typename... A, int... I>
__device__ inline void run(void (*body)(index_t, A...), const Matrix* table, index_t width, Places<I...>) {
    REQUIRE(width == 1 + sizeof...(A));
    const Matrix* row = table + blockIdx.y * width;
    take_turns<A...>(body, (index_t)row[0].number, argument<A>(row[1 + I], table)...);
}

template <typename... A>
__device__ inline void run(void (*body)(index_t, A...), const Matrix* table, index_t width) {
    run(body, table, width, typename CountTo<sizeof...(A)>::type());
}

#define KERNEL(NAME, ...)                                                                                  \
    __device__ inline void NAME##_body(__VA_ARGS__);                                                       \
    extern "C" __global__ void NAME(const Matrix* table, index_t width) { run(NAME##_body, table, width); } \
    __device__ inline void NAME##_body(__VA_ARGS__)

// Copies some rows and columns. What the source lacks is zero.
KERNEL(copy, index_t at, Matrix out, Matrix source, Matrix rows, Matrix columns) {
    const index_t i = at / out.n_columns, j = at % out.n_columns, row = rows.place(i), column = columns.place(j);
    out.set(i, j, row < source.n_rows && column < source.n_columns ? source(row, column) : 0.0);
}

// With the type known, the loads of many steps are under way at once.
template <typename T>
__device__ double dot(Matrix left, index_t i, Matrix right, index_t j) {
    double sum = 0;
#pragma unroll 16
    for (index_t k = 0; k < left.n_columns; k++) sum += (double)left.entry<T>(i, k) * right.entry<T>(k, j);
    return sum;
}

// Sets out to base + sign * left @ right. For thin matrices, where cuBLAS would take a launch for each job.
KERNEL(product, index_t at, Matrix out, Matrix base, double sign, Matrix left, Matrix right) {
    const index_t i = at / out.n_columns, j = at % out.n_columns;
    double sum = 0;
    if (left.kind == FLOAT32 && right.kind == FLOAT32) sum = dot<float>(left, i, right, j);
    else for (index_t k = 0; k < left.n_columns; k++) sum += left(i, k) * right(k, j);
    out.set(i, j, (base.given() ? base(i, j) : 0.0) + sign * sum);
}
