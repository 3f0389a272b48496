// The network's 3x3 convolutions by Winograd's F(4x4, 3x3), which needs a quarter of the multiplications,
// each with what follows it: a gate, a residual, or the update of the estimate.
// The first input is the features. Settings begin with their rows, columns and channels.
// Weights come transformed, as (36, channels in, channels out).
#include "features.h"

namespace {

INLINE void spread(const V* d, int step, V* out, Index out_step) {
    V d1 = d[step], d2 = d[2 * step], d3 = d[3 * step], d4 = d[4 * step];
    V even = d4 - 4.f * d2, odd = d3 - 4.f * d1, wide_even = d4 - d2, wide_odd = d3 - d1;
    out[0] = 4.f * d[0] - 5.f * d2 + d4;
    out[out_step] = even + odd, out[2 * out_step] = even - odd;
    out[3 * out_step] = wide_even + 2.f * wide_odd, out[4 * out_step] = wide_even - 2.f * wide_odd;
    out[5 * out_step] = 4.f * d1 - 5.f * d3 + d[5 * step];
}

INLINE void collect(const V* m, Index step, V* out, Index out_step) {
    V even = m[step] + m[2 * step], odd = m[step] - m[2 * step];
    V wide_even = m[3 * step] + m[4 * step], wide_odd = m[3 * step] - m[4 * step];
    out[0] = m[0] + even + wide_even;
    out[out_step] = odd + 2.f * wide_odd;
    out[2 * out_step] = even + 4.f * wide_even;
    out[3 * out_step] = odd + 8.f * wide_odd + m[5 * step];
}

// Up to 16 tiles of 4x4 pixels, in reading order.
struct Run {
    static constexpr Index most = 16;
    Index count, top[most], left[most];
};

struct Winograd {
    const Features source;
    const float* const weights;
    const Index outputs, across, tiles, runs;
    const std::vector<int> offsets;

    Winograd(const Arguments& arguments, Index outputs)
        : source(arguments.inputs[0], arguments.settings[0], arguments.settings[1], arguments.settings[2]),
          weights(input(arguments, 1)), outputs(outputs), across((source.width + 3) / 4),
          tiles((source.height + 3) / 4 * across), runs((tiles + Run::most - 1) / Run::most),
          offsets(contiguous(source.channels)) {}

    Run run(Index index) const {
        Run run{minimum(Run::most, tiles - index * Run::most)};
        Index top = index * Run::most / across * 4, left = index * Run::most % across * 4;
        for (Index t = 0; t < run.count; ++t) {
            run.top[t] = top, run.left[t] = left;
            if ((left += 4) == 4 * across) top += 4, left = 0;
        }
        return run;
    }

    // Writes (tiles, 4, 4, outputs) to aligned memory.
    OUTLINE void operator()(Index plane, const Run& run, float* result) const {
        const Index channels = source.channels, row = source.row, in = channels / lanes, out = outputs / lanes;
        // The spare vectors keep the 36 points from falling into the same cache sets.
        const Index stride = Run::most * maximum(in, out) + 16 / lanes;
        V* const points = reinterpret_cast<V*>(scratch<0>(37 * stride * lanes));
        V* const before = points + stride;
        for (Index t = 0; t < run.count; ++t) for (Index v = 0; v < in; ++v) {
            const float* corner = source.at(plane, run.top[t] - 1, run.left[t] - 1) + v * lanes;
            V rows[36];
            UNROLL for (int i = 0; i < 6; ++i) {
                V pixels[6];
                UNROLL for (int j = 0; j < 6; ++j) pixels[j] = load(corner + i * row + j * channels);
                spread(pixels, 1, rows + 6 * i, 1);
            }
            UNROLL for (int j = 0; j < 6; ++j) spread(rows + j, 6, before + j * stride + t * in + v, 6 * stride);
        }
        // Each product overwrites the point before its own, which is spent and still in the cache.
        for (int point = 0; point < 36; ++point)
            multiply({reinterpret_cast<float*>(before + point * stride), run.count, channels, offsets},
                     weights + point * channels * outputs, outputs, reinterpret_cast<float*>(points + point * stride));
        for (Index t = 0; t < run.count; ++t) for (Index v = 0; v < out; ++v) {
            V columns[24], *pixels = reinterpret_cast<V*>(result) + 16 * t * out + v;
            UNROLL for (int j = 0; j < 6; ++j) collect(points + j * stride + t * out + v, 6 * stride, columns + j, 6);
            UNROLL for (int i = 0; i < 4; ++i) collect(columns + 6 * i, 1, pixels + 4 * i * out, out);
        }
    }

    // Calls visit(target, offset in the result, floats) for each row of each tile, as far as it is inside.
    template <class Visit>
    INLINE void each_row(const Features& target, Index plane, const Run& run, Visit visit) const {
        for (Index t = 0; t < run.count; ++t) {
            Index floats = minimum<Index>(4, target.width - run.left[t]) * outputs;
            for (Index i = 0; i < minimum<Index>(4, target.height - run.top[t]); ++i)
                visit(target.at(plane, run.top[t] + i, run.left[t]), (4 * t + i) * 4 * outputs, floats);
        }
    }
};

// h = convolution + bias; output = h sigmoid(h + shared(mean |h| over an image's planes, h of its first)).
// Inputs 2 and 3: biases (planes, C), and `shared` as (2 C + 1, C), its bias last. Setting 3: planes per image.
void gated_convolution(const Arguments& arguments, int threads, ThreadPool pool) {
    const Index channels = arguments.settings[2], planes = arguments.settings[3];
    const Winograd convolve(arguments, channels);
    const Features target(arguments.outputs[0], convolve.source.height, convolve.source.width, channels);
    const Index size = Run::most * 16 * channels;
    std::vector<int> both = contiguous(2 * channels);
    for (Index k = 0; k < channels; ++k) both[channels + k] = int(size + k);
    parallel_for(arguments.batch / planes * convolve.runs, threads, pool, [&](Index task) {
        const Run run = convolve.run(task % convolve.runs);
        const Index first = task / convolve.runs * planes, used = run.count * 16 * channels;
        float *shared = scratch<1>((planes + 2) * size), *activity = shared + size, *hidden = activity + size;
        const float share = 1.f / planes;
        for (Index p = 0; p < planes; ++p) {
            float* own = hidden + p * size;
            const float* bias = input(arguments, 2) + (first + p) * channels;
            convolve(first + p, run, own);
            for (Index pixel = 0; pixel < used; pixel += channels) for (Index c = 0; c < channels; c += lanes) {
                V value = load(own + pixel + c) + load(bias + c);
                store(own + pixel + c, value);
                store(activity + pixel + c, share * magnitude(value) + (p ? load(activity + pixel + c) : V{}));
            }
        }
        const float* mixing = input(arguments, 3);
        multiply({activity, run.count * 16, channels, both}, mixing, channels, shared, mixing + 2 * channels * channels);
        for (Index p = 0; p < planes; ++p)
            convolve.each_row(target, first + p, run, [&](float* row, Index offset, Index floats) {
                for (Index k = 0; k < floats; k += lanes) {
                    V value = load(hidden + p * size + offset + k);
                    store(row + k, value * sigmoid(value + load(shared + offset + k)));
                }
            });
    });
}

// Adds the convolution to the output.
void residual_convolution(const Arguments& arguments, int threads, ThreadPool pool) {
    const Index channels = arguments.settings[2];
    const Winograd convolve(arguments, channels);
    const Features target(arguments.outputs[0], convolve.source.height, convolve.source.width, channels);
    parallel_for(arguments.batch * convolve.runs, threads, pool, [&](Index task) {
        const Run run = convolve.run(task % convolve.runs);
        float* result = scratch<1>(Run::most * 16 * channels);
        convolve(task / convolve.runs, run, result);
        convolve.each_row(target, task / convolve.runs, run, [&](float* row, Index offset, Index floats) {
            for (Index k = 0; k < floats; k += lanes) store(row + k, load(row + k) + load(result + offset + k));
        });
    });
}

// The tail gives a shift, a trust, a share of the guide's detail and a deviation to each of 2x2 pixels.
// Inputs 2 to 6: its bias, then at full resolution the estimate, the channels, each image's spread, the detail.
// Settings 3 to 5: planes per image, and whether there is a spread and a detail.
void update_estimate(const Arguments& arguments, int threads, ThreadPool pool) {
    const Winograd convolve(arguments, 16);
    const Index width = 2 * convolve.source.width, area = 2 * convolve.source.height * width;
    const Index planes = arguments.settings[3];
    const bool has_spread = arguments.settings[4], has_detail = arguments.settings[5];
    parallel_for(arguments.batch * convolve.runs, threads, pool, [&](Index task) {
        const Run run = convolve.run(task % convolve.runs);
        const Index plane = task / convolve.runs;
        const float* bias = input(arguments, 2);
        float* result = scratch<1>(Run::most * 16 * 16);
        convolve(plane, run, result);
        for (Index t = 0; t < run.count; ++t) {
            const Index corner = 2 * run.top[t] * width + 2 * run.left[t];
            float shift[64], trust[64], estimate[64], other[64], factor[64];
            auto unshuffle = [&](int map, float* tile) {
                for (int y = 0; y < 8; ++y) for (int x = 0; x < 4; ++x) for (int k = 0; k < 2; ++k) {
                    int channel = 4 * map + y % 2 * 2 + k;
                    tile[8 * y + 2 * x + k] = result[(16 * t + y / 2 * 4 + x) * 16 + channel] + bias[channel];
                }
            };
            auto read = [&](int index, Index at, float* tile) {
                for (int y = 0; y < 8; ++y)
                    memcpy(tile + 8 * y, input(arguments, index) + at * area + corner + y * width, 32);
            };
            auto write = [&](int index, Index at, const float* tile) {
                for (int y = 0; y < 8; ++y)
                    memcpy(static_cast<float*>(arguments.outputs[index]) + at * area + corner + y * width, tile + 8 * y, 32);
            };
            unshuffle(0, shift), unshuffle(1, trust), read(3, plane, estimate);
            if (has_spread) {
                read(5, plane / planes, factor);
                for (int k = 0; k < 64; ++k) shift[k] *= factor[k];
            }
            if (has_detail) {
                unshuffle(2, factor), read(6, plane, other);
                for (int k = 0; k < 64; ++k) shift[k] += factor[k] * other[k];
            }
            read(4, plane, other);
            for (int k = 0; k < 64; k += lanes) {
                V last = load(estimate + k);
                store(estimate + k, last + sigmoid(load(trust + k) - 1.f) * (load(other + k) - last) + load(shift + k));
            }
            write(0, plane, estimate);
            if (plane % planes == 0) unshuffle(3, other), write(1, plane / planes, other);
        }
    });
}

}  // namespace

SARTORCH_CPU_KERNEL(gated_convolution)
SARTORCH_CPU_KERNEL(residual_convolution)
SARTORCH_CPU_KERNEL(update_estimate)
