// Builds kernels.cu for the host. Each launcher runs every thread of the grid in turn.
#include <cmath>
#include <string>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
using std::copysign, std::fabs, std::fmax, std::fmin, std::log1p, std::sqrt;

#include "kernels.cu"

template <typename T>
std::string type_name() {
    using Value = std::remove_cv_t<std::remove_pointer_t<T>>;
    return (std::is_integral_v<Value> ? "int" : "float") + std::to_string(8 * sizeof(Value)) +
           (std::is_pointer_v<T> ? "* " : " ");
}

template <typename... A>
std::string signature(void (*)(A...)) { return (type_name<A>() + ...); }

template <typename... A, std::size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) { kernel(*static_cast<A*>(arguments[I])...); }

template <typename... A>
void launch(void (*kernel)(A...), unsigned first_block, unsigned n_blocks, unsigned n_threads, void** arguments) {
    blockDim.x = n_threads;
    for (blockIdx.x = first_block; blockIdx.x < first_block + n_blocks; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < n_threads; threadIdx.x++) call(kernel, arguments, std::index_sequence_for<A...>());
}

#define EXPORT(NAME)                                                                                       \
    extern "C" void launch_##NAME(unsigned first, unsigned n_blocks, unsigned n_threads, void** arguments) { \
        launch(NAME, first, n_blocks, n_threads, arguments);                                               \
    }                                                                                                      \
    extern "C" const char* signature_##NAME() {                                                            \
        static const std::string text = signature(NAME);                                                   \
        return text.c_str();                                                                               \
    }

EXPORT(solve_group2)
EXPORT(solve_groupinf)
EXPORT(pack_float32)
EXPORT(pack_float64)
EXPORT(unpack_float32)
EXPORT(unpack_float64)
EXPORT(partial_float32)
EXPORT(partial_float64)
EXPORT(own_support)

extern "C" index_t host_position(index_t n_genes, index_t i, index_t j) { return position(n_genes, i, j); }

extern "C" index_t host_thread_index(unsigned block, unsigned n_threads, unsigned thread) {
    blockIdx.x = block, blockDim.x = n_threads, threadIdx.x = thread;
    return thread_index();
}
