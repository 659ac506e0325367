// Builds the kernels for the host, with every index checked. A launch runs the threads of its grid from last to first.
#include <cmath>

#define __device__
#define __global__
#define REQUIRE(condition) if (!(condition)) throw #condition
static struct { unsigned x, y; } gridDim, blockIdx, blockDim, threadIdx;
using std::cbrt, std::copysign, std::fabs, std::fmax, std::fmin, std::log1p, std::rint, std::sqrt;

static void atomicAdd(double* sum, double value) { *sum += value; }

#include "kernels.cu"

extern "C" const char* launch(void (*kernel)(const Matrix*, index_t), unsigned n_blocks, unsigned n_jobs,
                              unsigned n_threads, const Matrix* table, int width) {
    gridDim.x = n_blocks, blockDim.x = n_threads;
    try {
        for (blockIdx.y = n_jobs; blockIdx.y--;)
            for (blockIdx.x = n_blocks; blockIdx.x--;)
                for (threadIdx.x = n_threads; threadIdx.x--;) kernel(table, width);
    } catch (const char* condition) {
        return condition;
    }
    return nullptr;
}

extern "C" index_t host_position(index_t n_genes, index_t i, index_t j) { return position(n_genes, i, j); }

extern "C" index_t host_thread_index(unsigned block, unsigned n_threads, unsigned thread) {
    blockIdx.x = block, blockDim.x = n_threads, threadIdx.x = thread;
    return thread_index();
}
