// A zero-padded 3x3 convolution by Winograd's F(4x4, 3x3), with a quarter of the multiplications; see
// denoisers/convolution.py. A lane holds channels, whose number C is a multiple of 16.
// Inputs: images (B, H, W, C), weights (3, 3, C in, C out), and an addend (B, C) or (B, H, W, C).
// Settings: H, and whether the addend has pixels.
#include "launch.h"

namespace {

template <class V>
class Winograd {
    using Real = RealOf<V>;
    static constexpr int lanes = Lane<V>::width, points = 36;
    // Tiles per task, and per block of a product: its sums must fit in the registers.
    static constexpr int run = 16, block = lanes >= 16 ? 8 : 4;

    const Arguments& arguments;
    const Index height, width, channels, vectors, tiles_down, tiles_across, tiles;
    // The spare vector keeps the 36 points from falling into the same cache sets.
    const Index stride;
    std::vector<V> weights;

    const Real* input(int index) const { return static_cast<const Real*>(arguments.inputs[index]); }

    static INLINE void spread_weights(const V* g, int step, V* out, int out_step) {
        V a = g[0], b = g[step], c = g[2 * step];
        V even = (a + c) * Real(-1. / 6), odd = b * Real(-1. / 6);
        V wide_even = a * Real(1. / 24) + c * Real(1. / 6), wide_odd = b * Real(1. / 12);
        V all[6] = {a * Real(0.25), even + odd, even - odd, wide_even + wide_odd, wide_even - wide_odd, c};
        for (int i = 0; i < 6; ++i) out[i * out_step] = all[i];
    }
    static INLINE void spread(const V* d, int step, V* out, Index out_step) {
        V d1 = d[step], d2 = d[2 * step], d3 = d[3 * step], d4 = d[4 * step];
        V even = d4 - Real(4) * d2, odd = d3 - Real(4) * d1, wide_even = d4 - d2, wide_odd = Real(2) * (d3 - d1);
        out[0] = Real(4) * d[0] - Real(5) * d2 + d4;
        out[out_step] = even + odd, out[2 * out_step] = even - odd;
        out[3 * out_step] = wide_even + wide_odd, out[4 * out_step] = wide_even - wide_odd;
        out[5 * out_step] = Real(4) * d1 - Real(5) * d3 + d[5 * step];
    }
    static INLINE void collect(const V* m, Index step, V* out, int out_step) {
        V even = m[step] + m[2 * step], odd = m[step] - m[2 * step];
        V wide_even = m[3 * step] + m[4 * step], wide_odd = m[3 * step] - m[4 * step];
        out[0] = m[0] + even + wide_even;
        out[out_step] = odd + Real(2) * wide_odd;
        out[2 * out_step] = even + Real(4) * wide_even;
        out[3 * out_step] = odd + Real(8) * wide_odd + m[5 * step];
    }

    struct Place {
        Index image, top, left;
    };
    Place place_of(Index tile) const {
        return {tile / tiles_across / tiles_down, tile / tiles_across % tiles_down * 4, tile % tiles_across * 4};
    }
    Index offset_of(Index image, Index y, Index x) const { return ((image * height + y) * width + x) * channels; }

    void load_tile(Place at, V* target) const {
        for (Index v = 0; v < vectors; ++v) {
            V rows[points];
            for (int i = 0; i < 6; ++i) {
                V row[6];
                Index y = at.top + i - 1, start = offset_of(at.image, y, at.left - 1) + v * lanes;
                UNROLL for (int j = 0; j < 6; ++j) {
                    Index x = at.left + j - 1;
                    bool inside = y >= 0 && y < height && x >= 0 && x < width;
                    row[j] = inside ? gather<V>(input(0) + start + j * channels, lanes) : V{};
                }
                spread(row, 1, rows + 6 * i, 1);
            }
            for (int j = 0; j < 6; ++j) spread(rows + j, 6, target + j * stride + v, 6 * stride);
        }
    }

    void store_tile(Place at, const V* source) const {
        bool has_pixels = arguments.settings[1] != 0;
        Real* output = static_cast<Real*>(arguments.outputs[0]);
        for (Index v = 0; v < vectors; ++v) {
            V columns[24];
            for (int j = 0; j < 6; ++j) collect(source + j * stride + v, 6 * stride, columns + j, 6);
            for (int i = 0; i < 4 && at.top + i < height; ++i) {
                V row[4];
                collect(columns + 6 * i, 1, row, 1);
                for (int j = 0; j < 4 && at.left + j < width; ++j) {
                    Index offset = offset_of(at.image, at.top + i, at.left + j) + v * lanes;
                    V addend = gather<V>(input(2) + (has_pixels ? offset : at.image * channels + v * lanes), lanes);
                    scatter(output + offset, row[j] + addend, lanes);
                }
            }
        }
    }

    // One point's product of tiles (run, C) and weights (C, C), `wide` vectors of the result at a time.
    template <int wide>
    void multiply(const Real* left, const V* right, V* result) const {
        for (Index tile = 0; tile < run; tile += block) for (Index v = 0; v < vectors; v += wide) {
            V sums[block][wide] = {};
            for (Index k = 0; k < channels; ++k)
                for (int t = 0; t < block; ++t) for (int w = 0; w < wide; ++w)
                    sums[t][w] += left[(tile + t) * channels + k] * right[k * vectors + v + w];
            for (int t = 0; t < block; ++t) for (int w = 0; w < wide; ++w)
                result[(tile + t) * vectors + v + w] = sums[t][w];
        }
    }

public:
    explicit Winograd(const Arguments& arguments)
        : arguments(arguments), height(Index(arguments.settings[0])), width(arguments.height),
          channels(arguments.width), vectors(channels / lanes), tiles_down((height + 3) / 4),
          tiles_across((width + 3) / 4), tiles(arguments.batch * tiles_down * tiles_across),
          stride(run * vectors + 1), weights(points * channels * vectors) {
        Index count = channels * vectors;
        for (Index k = 0; k < count; ++k) {
            V taps[9], rows[18];
            for (int i = 0; i < 9; ++i) taps[i] = gather<V>(input(1) + (i * count + k) * lanes, lanes);
            for (int i = 0; i < 3; ++i) spread_weights(taps + 3 * i, 1, rows + 6 * i, 1);
            for (int j = 0; j < 6; ++j) spread_weights(rows + j, 6, &weights[j * count + k], 6 * count);
        }
    }

    void operator()(int threads, ThreadPool pool) const {
        constexpr Index task_tiles = 16 * run;
        parallel_for((tiles + task_tiles - 1) / task_tiles, threads, pool, [&](Index task) {
            std::vector<V> before(points * stride), after(points * stride);
            Index end = minimum((task + 1) * task_tiles, tiles);
            for (Index first = task * task_tiles; first < end; first += run) {
                Index count = minimum<Index>(run, end - first);
                for (Index t = 0; t < count; ++t) load_tile(place_of(first + t), &before[t * vectors]);
                auto product = vectors % 3 == 0 ? &Winograd::multiply<3>
                               : vectors % 2 == 0 ? &Winograd::multiply<2> : &Winograd::multiply<1>;
                for (int point = 0; point < points; ++point)
                    (this->*product)(reinterpret_cast<const Real*>(&before[point * stride]),
                                     &weights[point * channels * vectors], &after[point * stride]);
                for (Index t = 0; t < count; ++t) store_tile(place_of(first + t), &after[t * vectors]);
            }
        });
    }
};

}  // namespace

EXPORT int sartorch_convolution(const Arguments* arguments, int, int is_double, int threads, ThreadPool pool) {
    if (is_double) return 1;
    Winograd<SingleLane>{*arguments}(threads, pool);
    return 0;
}
