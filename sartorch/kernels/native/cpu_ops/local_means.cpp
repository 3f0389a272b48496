// The blur and the block means of speckle/smoothing.py, each in one pass. A lane holds pixels of a row.
#include "features.h"

namespace {

constexpr Index band = 32;

// A separable blur that repeats the edge pixels. Inputs: planes (B, 1, H, W) and taps. Setting: their radius.
void blur(const Arguments& arguments, int threads, ThreadPool pool) {
    const Index height = arguments.height, width = arguments.width, bands = (height + band - 1) / band;
    const Index radius = arguments.settings[0];
    const float* taps = input(arguments, 1);
    parallel_for(arguments.batch * bands, threads, pool, [&](Index task) {
        const float* source = input(arguments, 0) + task / bands * height * width;
        float* target = static_cast<float*>(arguments.outputs[0]) + task / bands * height * width;
        float* row = scratch<0>(width + 2 * radius + 2 * lanes);
        std::vector<const float*> rows(2 * radius + 1);
        for (Index y = task % bands * band; y < minimum((task % bands + 1) * band, height); ++y) {
            for (Index k = 0; k <= 2 * radius; ++k)
                rows[k] = source + minimum(maximum<Index>(y + k - radius, 0), height - 1) * width;
            for (Index x = 0; x < width; x += lanes) {
                V sum{};
                for (Index k = 0; k <= 2 * radius; ++k) sum += taps[k] * gather<V>(rows[k] + x, minimum<Index>(lanes, width - x));
                store(row + radius + x, sum);
            }
            for (Index k = 0; k < radius; ++k) row[k] = row[radius], row[radius + width + k] = row[radius + width - 1];
            for (Index x = 0; x < width; x += lanes) {
                V sum{};
                for (Index k = 0; k <= 2 * radius; ++k) sum += taps[k] * load(row + x + k);
                scatter(target + y * width + x, sum, minimum<Index>(lanes, width - x));
            }
        }
    });
}

// Input: planes (B, 1, H, W). Setting: the side of a block, a power of two that divides H and W.
void block_means(const Arguments& arguments, int threads, ThreadPool pool) {
    const Index side = arguments.settings[0], width = arguments.width, rows = arguments.batch * arguments.height / side;
    const float share = 1.f / (side * side);
    parallel_for((rows + band - 1) / band, threads, pool, [&](Index task) {
        float *first = scratch<0>(2 * (width + lanes)), *second = first + width + lanes;
        for (Index y = task * band; y < minimum((task + 1) * band, rows); ++y) {
            const float* source = input(arguments, 0) + y * side * width;
            for (Index x = 0; x < width; x += lanes) {
                V sum{};
                for (Index k = 0; k < side; ++k) sum += gather<V>(source + k * width + x, minimum<Index>(lanes, width - x));
                store(first + x, sum * share);
            }
            for (Index count = width / 2; count >= width / side; count /= 2, std::swap(first, second))
                for (Index x = 0; x < count; ++x) second[x] = first[2 * x] + first[2 * x + 1];
            memcpy(static_cast<float*>(arguments.outputs[0]) + y * (width / side), first, width / side * sizeof(float));
        }
    });
}

}  // namespace

SARTORCH_CPU_KERNEL(blur)
SARTORCH_CPU_KERNEL(block_means)
