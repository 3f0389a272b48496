// The passes over pixels of speckle/estimation: variogram.py's pairs, and local.py's cells.
#include "features.h"

namespace {

// Inputs: blocks (B, C, 16 * 16, N), their inverse roots and their validity. A lane holds blocks.
// Output (B, 2, 14, N): for each axis, the roots' sum at six lags, the pairs at six lags, and the untied pairs
// at the first and the last. Settings: C, the largest root, and the root of a tie.
void pair_sums(const Arguments& arguments, int threads, ThreadPool pool) {
    constexpr int side = 16, lags = 6, area = side * side;
    const Index count = arguments.width, channels = arguments.settings[0], runs = (count + lanes - 1) / lanes;
    const V largest = splat<V>(arguments.settings[1]), tie = splat<V>(arguments.settings[2]), one = splat<V>(1);
    parallel_for(arguments.batch * runs, threads, pool, [&](Index task) {
        const Index image = task / runs, first = task % runs * lanes;
        const int used = minimum<Index>(lanes, count - first);
        V sums[2][2 * lags + 2] = {}, block[3][area];
        for (Index channel = 0; channel < channels; ++channel) {
            ROLLED for (int k = 0; k < 3; ++k) ROLLED for (int i = 0; i < area; ++i)
                block[k][i] = gather<V>(input(arguments, k) + ((image * channels + channel) * area + i) * count + first, used);
            ROLLED for (int axis = 0; axis < 2; ++axis) ROLLED for (int lag = 1; lag <= lags; ++lag) {
                const int along = axis ? 1 : side, across = axis ? side : 1;
                V roots{}, pairs{}, untied{};
                ROLLED for (int i = 0; i < side - lag; ++i) ROLLED for (int j = 0; j < side; ++j) {
                    const int a = i * along + j * across, b = a + lag * along;
                    V value = minimum(root(magnitude(block[0][a] - block[0][b])) * block[1][a] * block[1][b], largest);
                    roots += value;
                    pairs += block[2][a] * block[2][b];
                    untied += where(value > tie, one, V{});
                }
                sums[axis][lag - 1] += roots;
                sums[axis][lags + lag - 1] += pairs;
                if (lag == 1 || lag == lags) sums[axis][2 * lags + (lag > 1)] += untied;
            }
        }
        float* target = static_cast<float*>(arguments.outputs[0]) + image * 2 * (2 * lags + 2) * count + first;
        for (auto& axis : sums) for (V sum : axis) scatter(target, sum, used), target += count;
    });
}

// Input: logs (B, 1, H, W) in whole cells of 8x8. Output (5, B, H / 8, W / 8): each cell's means of whether
// its wide 2x2 differences are not zero, of the logs, of the close and the wide differences, and of the squares.
void cell_means(const Arguments& arguments, int threads, ThreadPool pool) {
    constexpr int side = 8;
    const Index width = arguments.width, across = width / side, rows = arguments.batch * arguments.height / side;
    parallel_for(rows, threads, pool, [&](Index row) {
        float* target = static_cast<float*>(arguments.outputs[0]) + row * across;
        for (Index cell = 0; cell < across; ++cell) {
            const float* top = input(arguments, 0) + (row * width + cell) * side;
            // By column, so that the compiler may add a row at a time.
            float logs[side] = {}, squares[side] = {}, close[4] = {}, wide[4] = {}, varied[4] = {};
            for (int y = 0; y < side; ++y) for (int x = 0; x < side; ++x) {
                logs[x] += top[y * width + x];
                squares[x] += top[y * width + x] * top[y * width + x];
            }
            auto size = [&](int y, int x, int lag) {
                const float *upper = top + y * width + x, *lower = upper + lag * width;
                return fabsf((upper[0] - lower[0]) - (upper[lag] - lower[lag]));
            };
            ROLLED for (int i = 0; i < 4; ++i) for (int j = 0; j < 4; ++j) {
                close[j] += size(2 * i, 2 * j, 1);
                float value = size(i / 2 * 4 + i % 2, j / 2 * 4 + j % 2, 2);
                wide[j] += value;
                varied[j] += minimum(value * 1e4f, 1.f);
            }
            auto four = [](const float* x) { return (x[0] + x[1]) + (x[2] + x[3]); };
            const float means[] = {four(varied) / 16, (four(logs) + four(logs + 4)) / 64, four(close) / 16,
                                   four(wide) / 16, (four(squares) + four(squares + 4)) / 64};
            for (int k = 0; k < 5; ++k) target[k * rows * across + cell] = means[k];
        }
    });
}

}  // namespace

SARTORCH_CPU_KERNEL(pair_sums)
SARTORCH_CPU_KERNEL(cell_means)
