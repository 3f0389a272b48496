// Feature maps of the default network, and the matrix product that all its layers come down to.
// A lane holds channels, whose number is a multiple of 16. denoisers/speckle_net/fused.py calls the layers.
#pragma once
#include <string.h>

#include <utility>

#include "launch.h"

namespace {

using V = SingleLane;
constexpr int lanes = Lane<V>::width;

INLINE V load(const float* source) { return gather<V>(source, lanes); }
INLINE void store(float* target, V value) { scatter(target, value, lanes); }
inline Index round_up(Index count, Index step) { return (count + step - 1) / step * step; }

#if SARTORCH_VECTOR_BYTES
// Half the work of `exponential`, since the range is small and six digits are enough.
INLINE V sigmoid(V x) {
    const float rounder = 12582912.f;
    V power = minimum(maximum(x * -1.44269504f, splat<V>(-40)), splat<V>(40)), shifted = power + rounder;
    V r = power - (shifted - rounder);
    V series = ((((1.33335581e-3f * r + 9.67654e-3f) * r + 5.550411e-2f) * r + 0.24022107f) * r + 0.69314718f) * r + 1.f;
    return 1.f / (1.f + (V)((FloatMask)series + ((FloatMask)shifted << 23)));
}
#else
INLINE V sigmoid(V x) { return 1.f / (1.f + exponential(-x)); }
#endif

// (planes, rows, columns, channels), inside a frame of zeros that holds whole 6x6 tiles.
struct Features {
    float* data;
    Index height, width, channels, row;

    Features(const void* data, Index height, Index width, Index channels)
        : data(static_cast<float*>(const_cast<void*>(data))), height(height), width(width), channels(channels),
          row((round_up(width, 4) + 2) * channels) {}

    float* at(Index plane, Index y, Index x) const {
        return data + (plane * (round_up(height, 4) + 2) + y + 1) * row + (x + 1) * channels;
    }
};

// Aligned memory of one thread, kept between calls.
template <int slot>
float* scratch(Index floats) {
    static thread_local std::vector<V> memory;
    if (Index(memory.size()) * lanes < floats) memory.resize(floats / lanes + 1);
    return reinterpret_cast<float*>(memory.data());
}

// Rows of a matrix: entry (t, k) is data[t * step + offsets[k]].
struct Rows {
    const float* data;
    Index count, step;
    const std::vector<int>& offsets;
};

inline std::vector<int> contiguous(Index count) {
    std::vector<int> offsets(count);
    for (Index k = 0; k < count; ++k) offsets[k] = int(k);
    return offsets;
}

#if SARTORCH_VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int block_rows = 8;
#else
constexpr int block_rows = 4;
#endif

template <int wide>
OUTLINE void multiply_by(Rows left, const float* right, Index columns, float* result, const float* start, Index step) {
    const int *first = left.offsets.data(), *last = first + left.offsets.size();
    for (Index top = 0; top < left.count; top += block_rows) {
        const float* rows[block_rows];
        for (int t = 0; t < block_rows; ++t) rows[t] = left.data + minimum(top + t, left.count - 1) * left.step;
        for (Index c = 0; c < columns; c += wide * lanes) {
            V sums[block_rows][wide];
            for (int t = 0; t < block_rows; ++t) for (int w = 0; w < wide; ++w)
                sums[t][w] = start ? load(start + (top + t) * step + c + w * lanes) : V{};
            const float* weights = right + c;
            for (const int* offset = first; offset != last; ++offset, weights += columns)
                for (int t = 0; t < block_rows; ++t) for (int w = 0; w < wide; ++w)
                    sums[t][w] += rows[t][*offset] * load(weights + w * lanes);
            for (int t = 0; t < block_rows; ++t) for (int w = 0; w < wide; ++w)
                store(result + (top + t) * columns + c + w * lanes, sums[t][w]);
        }
    }
}

// result = left right + start, where a row of `start` is `step` after the last. It writes whole blocks of 8 rows.
inline void multiply(Rows left, const float* right, Index columns, float* result, const float* start = nullptr,
                     Index step = 0) {
    Index vectors = columns / lanes;
    auto product = vectors % 3 == 0 ? multiply_by<3> : vectors % 2 == 0 ? multiply_by<2> : multiply_by<1>;
    product(left, right, columns, result, start, step);
}

inline const float* input(const Arguments& arguments, int index) {
    return static_cast<const float*>(arguments.inputs[index]);
}

}  // namespace

// Exports `function(arguments, threads, pool)`, in single precision only.
#define SARTORCH_CPU_KERNEL(function)                                                                          \
    EXPORT int sartorch_##function(const Arguments* arguments, int, int is_double, int threads, ThreadPool pool) { \
        if (!is_double) function(*arguments, threads, pool);                                                   \
        return is_double;                                                                                      \
    }
