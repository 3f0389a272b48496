// How the network enters a scale, from its views of the image and the finer features, and how it leaves one.
#include "features.h"

namespace {

constexpr Index band = 8;

INLINE V compress(V x) { return x / root(1.f + 0.25f * magnitude(x)); }

// One row of the views of denoisers/speckle_net/views.py, without those that would be zero.
struct Views {
    const Arguments& arguments;
    const Index planes, maps, width, area, count;

    explicit Views(const Arguments& arguments)
        : arguments(arguments), planes(arguments.settings[0]), maps(arguments.settings[1]), width(arguments.width),
          area(arguments.height * width), count(4 + 3 * (planes > 1) + 2 * (maps > 1) + 4 * (maps > 3)) {}

    // Each view goes `step` after the last, and may spill a lane beyond the row.
    void operator()(Index plane, Index y, float* target, Index step) const {
        const Index own = plane * area + y * width, image = plane / planes;
        const Index down = y + 1 < arguments.height ? width : 0;
        const float *estimates = input(arguments, 0) + own, *guides = input(arguments, 4) + own;
        const float* shared = input(arguments, 2) + image * maps * area + y * width;
        const float origin = input(arguments, 5)[2 * plane], noise = input(arguments, 5)[2 * plane + 1];
        const float gain = arguments.settings[4];
        for (Index x = 0; x < width; x += lanes) {
            const int here = minimum<Index>(lanes, width - x), next = minimum<Index>(lanes, width - x - 1);
            auto at = [&](const float* row) { return gather<V>(row + x, here); };
            // The last pixel is its own neighbour, so its slope is zero.
            auto right_of = [&](const float* row) { return next ? gather<V>(row + x + 1, next) : at(row); };
            const V mask = at(shared), estimate = at(estimates);
            const V local = maps > 1 ? exponential(0.5f * at(shared + area)) : splat<V>(1);
            const V below = 2.f * local * at(shared + down), beside = 2.f * local * right_of(shared);
            const V fall = at(estimates + down) - estimate, rise = right_of(estimates) - estimate;
            float* view = target + x - step;
            auto put = [&](V value) { store(view += step, value * mask); };
            put(compress(fall * below)), put(compress(rise * beside));
            put(compress(gain * local * (at(input(arguments, 1) + own) - estimate)));
            if (planes > 1) {
                V part = plane % planes ? estimate - origin : V{};
                put(compress(0.5f * noise * part));
                put(compress(0.5f * at(input(arguments, 3) + image * area + y * width)));
                put(2.f * sigmoid(4.f * part) - 1.f);
            }
            put(splat<V>(1));
            if (maps > 1) put(at(shared + area)), put(2.f * at(shared + 2 * area));
            if (maps > 3) {
                const V guide = at(guides);
                put(compress((fall + at(guides + down) - guide) * below));
                put(compress((rise + right_of(guides) - guide) * beside));
                put(compress(noise * estimate)), put(at(shared + 3 * area));
            }
        }
    }
};

// features = convolution of the views + bias + 2x2 convolution of the finer features + inherit * the last stage's,
// which are passed as a second output.
// Inputs: estimate and channels (B, planes, H, W), maps (B, maps, H, W), size, guide, (origin, noise) per plane,
// the weights' rows (views, finer features, bias), and the finer features.
// Settings: planes, maps, channels, finer channels, the residual's gain, inherit. With no finer channels the
// convolution is the head's 4x4 of stride 2, and otherwise 3x3.
void enter_scale(const Arguments& arguments, int threads, ThreadPool pool) {
    const Views views(arguments);
    const Index channels = arguments.settings[2], finer_channels = arguments.settings[3];
    const Index stride = finer_channels ? 1 : 2, side = stride + 2;
    const float inherit = arguments.settings[5];
    const Features target(arguments.outputs[0], arguments.height / stride, arguments.width / stride, channels);
    const Features last(arguments.outputs[1], target.height, target.width, channels);
    const Features finer(arguments.inputs[7], 2 * target.height, 2 * target.width, finer_channels);
    const Index row = round_up(views.width + 2, 16) + 16, view = row * (band * stride + 2) + 16;
    std::vector<int> window, block;
    for (Index v = 0; v < views.count; ++v) for (Index k = 0; k < side * side; ++k)
        window.push_back(int(v * view + k / side * row + k % side));
    for (Index k = 0; k < 4 * finer_channels; ++k)
        block.push_back(int(k / (2 * finer_channels) * finer.row + k % (2 * finer_channels)));
    const float *of_views = input(arguments, 6), *of_finer = of_views + window.size() * channels;
    const float* bias = of_finer + block.size() * channels;
    const Index bands = (target.height + band - 1) / band;
    parallel_for(arguments.batch * views.planes * bands, threads, pool, [&](Index task) {
        const Index plane = task / bands, top = task % bands * band, rows = minimum(band, target.height - top);
        float *seen = scratch<0>(views.count * view), *result = scratch<1>(64 * channels);
        for (Index i = 0; i < rows * stride + 2; ++i) {
            const Index y = top * stride + i - 1;
            const bool inside = y >= 0 && y < arguments.height;
            if (inside) views(plane, y, seen + i * row + 1, view);
            for (Index v = 0; v < views.count; ++v) {
                float* start = seen + v * view + i * row;
                start[0] = start[views.width + 1] = 0;
                if (!inside) memset(start, 0, row * sizeof(float));
            }
        }
        for (Index i = 0; i < rows; ++i) for (Index x = 0; x < target.width; x += 64) {
            const Index count = minimum<Index>(64, target.width - x);
            multiply({seen + (i * row + x) * stride, count, stride, window}, of_views, channels, result, bias);
            if (finer_channels)
                multiply({finer.at(plane, 2 * (top + i), 2 * x), count, 2 * finer_channels, block}, of_finer, channels,
                         result, result, channels);
            float *features = target.at(plane, top + i, x), *inherited = last.at(plane, top + i, x);
            for (Index k = 0; k < count * channels; k += lanes)
                store(features + k, inherit ? load(result + k) + inherit * load(inherited + k) : load(result + k));
        }
    });
}

// Adds to the finer features a 1x1 convolution of the coarse ones, enlarged bilinearly.
// Inputs: the coarse features and the weights (in, out). Settings: their rows, columns and channels, channels out.
void leave_scale(const Arguments& arguments, int threads, ThreadPool pool) {
    const Features source(arguments.inputs[0], arguments.settings[0], arguments.settings[1], arguments.settings[2]);
    const Index channels = arguments.settings[3], bands = (source.height + band - 1) / band;
    const Features target(arguments.outputs[0], 2 * source.height, 2 * source.width, channels);
    const std::vector<int> offsets = contiguous(source.channels);
    const Index row = round_up(source.width, 8) * channels;
    parallel_for(arguments.batch * bands, threads, pool, [&](Index task) {
        const Index plane = task / bands, top = task % bands * band, end = minimum(top + band, source.height);
        float *upper = scratch<0>(2 * row), *lower = upper + row;
        auto project = [&](Index y, float* result) {
            y = minimum(maximum<Index>(y, 0), source.height - 1);
            multiply({source.at(plane, y, 0), source.width, source.channels, offsets}, input(arguments, 1), channels, result);
        };
        auto add_row = [&](Index y, const float* near, const float* far) {
            float* features = target.at(plane, y, 0);
            for (Index c = 0; c < channels; c += lanes) {
                auto at = [&](Index x) { return 0.75f * load(near + x * channels + c) + 0.25f * load(far + x * channels + c); };
                V left = at(0), middle = left;
                for (Index x = 0; x < source.width; ++x) {
                    V right = at(minimum(x + 1, source.width - 1));
                    float* pair = features + 2 * x * channels + c;
                    store(pair, load(pair) + 0.75f * middle + 0.25f * left);
                    store(pair + channels, load(pair + channels) + 0.75f * middle + 0.25f * right);
                    left = middle, middle = right;
                }
            }
        };
        project(top - 1, upper);
        for (Index y = top; y <= end; ++y) {
            project(y, lower);
            if (y > top) add_row(2 * y - 1, upper, lower);
            if (y < end) add_row(2 * y, lower, upper);
            std::swap(upper, lower);
        }
    });
}

// Zeroes the frame of the input, a feature map with the settings' rows, columns and channels.
void clear_frame(const Arguments& arguments, int, ThreadPool) {
    const Features map(arguments.inputs[0], arguments.settings[0], arguments.settings[1], arguments.settings[2]);
    for (Index plane = 0; plane < arguments.batch; ++plane) {
        float* start = map.at(plane, -1, -1);
        for (Index y = 0; y <= map.height; ++y) {
            float* end = y < map.height ? map.at(plane, y, 0) : map.at(plane + 1, -1, -1);
            memset(start, 0, (end - start) * sizeof(float));
            start = end + map.width * map.channels;
        }
    }
}

}  // namespace

SARTORCH_CPU_KERNEL(clear_frame)
SARTORCH_CPU_KERNEL(enter_scale)
SARTORCH_CPU_KERNEL(leave_scale)
