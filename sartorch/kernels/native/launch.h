// SARTORCH_KERNEL(name, Op, first, last) exports Op<D, Lane>::run(Pixel) for D from first to last:
// as a CUDA kernel under NVRTC, and otherwise as a C function that shares the pixels among threads.
#pragma once
#include "pixel.h"

#ifdef __CUDACC_RTC__

// Saves each thread a copy of the arguments. Cards before Volta lack it.
#if __CUDA_ARCH__ >= 700
#define GRID_CONSTANT __grid_constant__
#else
#define GRID_CONSTANT
#endif

#define SARTORCH_KERNEL(name, Op, first, last)                                                   \
    extern "C" __global__ void sartorch_##name(const GRID_CONSTANT Arguments arguments) {        \
        Index index = Index(blockIdx.x) * blockDim.x + threadIdx.x;                              \
        Index area = arguments.height * arguments.width;                                         \
        if (index < arguments.batch * area)                                                      \
            Op<SARTORCH_DIMENSION, SARTORCH_REAL>::run({arguments, index / area, index % area, 1}); \
    }

#else
#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

#if SARTORCH_VECTOR_BYTES
using SingleLane = Floats;
using DoubleLane = Doubles;
#else
using SingleLane = float;
using DoubleLane = double;
#endif

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// The signature of OpenMP's GOMP_parallel, through which torch's own threads are borrowed.
using ThreadPool = void (*)(void (*)(void*), void*, unsigned, unsigned);

// Internal linkage: the builds for different instruction sets must never share a symbol.
namespace {

inline void run_on_threads(void (*work)(void*), void* data, int threads, ThreadPool pool) {
    if (threads <= 1) return work(data);
    if (pool) return pool(work, data, threads, 0);
    std::vector<std::thread> workers;
    try {
        for (int i = 1; i < threads; ++i) workers.emplace_back(work, data);
    } catch (const std::system_error&) {
        // Tasks are taken from a queue, so fewer threads still finish them.
    }
    work(data);
    for (auto& worker : workers) worker.join();
}

template <class Task>
void parallel_for(Index count, int threads, ThreadPool pool, Task task) {
    std::atomic<Index> next{0};
    auto drain = [&] {
        for (Index index; (index = next++) < count;) task(index);
    };
    auto work = [](void* data) { (*static_cast<decltype(drain)*>(data))(); };
    run_on_threads(work, &drain, count > 1 ? threads : 1, pool);
}

template <class Op, class V>
void run_chunk(const Arguments& arguments, Index image, Index start, Index end) {
    constexpr Index width = Lane<V>::width;
    for (Index offset = start; offset < end; offset += width)
        Op::run({arguments, image, offset, int(minimum(width, end - offset))});
}

// No template, so that the threading is compiled once and not for every op and size.
using Chunk = void (*)(const Arguments&, Index, Index, Index);
OUTLINE void over_pixels(Chunk run, const Arguments& arguments, int threads, ThreadPool pool) {
    constexpr Index chunk = 512;
    Index area = arguments.height * arguments.width, chunks = (area + chunk - 1) / chunk;
    parallel_for(arguments.batch * chunks, threads, pool, [&](Index task) {
        Index start = task % chunks * chunk;
        run(arguments, task / chunks, start, minimum(start + chunk, area));
    });
}

template <template <int, class> class Op, int D, int last>
int dispatch(const Arguments& arguments, int dimension, bool is_double, int threads, ThreadPool pool) {
    if (dimension != D) {
        if constexpr (D < last) return dispatch<Op, D + 1, last>(arguments, dimension, is_double, threads, pool);
        return 1;
    }
    Chunk single = run_chunk<Op<D, SingleLane>, SingleLane>, wide = run_chunk<Op<D, DoubleLane>, DoubleLane>;
    over_pixels(is_double ? wide : single, arguments, threads, pool);
    return 0;
}

}  // namespace

#define SARTORCH_KERNEL(name, Op, first, last)                                                          \
    EXPORT int sartorch_##name(const Arguments* arguments, int dimension, int is_double, int threads,   \
                               ThreadPool pool) {                                                       \
        return dispatch<Op, first, last>(*arguments, dimension, is_double, threads, pool);              \
    }

#endif
