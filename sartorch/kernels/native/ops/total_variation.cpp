// Total-variation denoising by accelerated projected gradient on the dual; see prox/total_variation.py.
// Inputs: images (B, 1, H, W), weights (B,) and perhaps a first dual (B, 2, H, W). Outputs: the result and,
// given a dual, the last one. Settings: the iterations, and whether there is a dual.
#include "launch.h"

// One step at a pixel, from the differences of the current image. p is the dual, and r is the point
// that momentum carries it to; after the last iteration the two are equal.
template <class V>
INLINE void dual_step(V down, V right, RealOf<V> weight, RealOf<V> momentum, V (&p)[2], V (&r)[2]) {
    V next[2] = {r[0] + down * RealOf<V>(0.125), r[1] + right * RealOf<V>(0.125)};
    V length = root(next[0] * next[0] + next[1] * next[1]);
    V shrink = where(length > weight, weight / length, splat<V>(1));
    for (int axis = 0; axis < 2; ++axis) {
        next[axis] *= shrink;
        r[axis] = next[axis] + momentum * (next[axis] - p[axis]);
        p[axis] = next[axis];
    }
}

template <class Real>
INLINE Real momentum_at(Index iteration, Index iterations) {
    return iteration == iterations - 1 ? Real(0) : Real(iteration) / Real(iteration + 3);
}

#if !SARTORCH_VECTOR_BYTES

// One thread per pixel, launched once per pass (setting 2) with scratch (B, 4, H, W) as the last output.
// Pass 0 loads the dual. Odd passes form the image, and even ones step the dual.
template <int, class V>
struct TotalVariationPass {
    static void run(const Pixel<V>& pixel) {
        Index iterations = Index(pixel.setting(0)), pass = Index(pixel.setting(2));
        Index width = pixel.arguments.width, area = pixel.area();
        Index row = pixel.offset / width, column = pixel.offset % width;
        bool has_dual = pixel.setting(1) != 0, inside[2] = {row + 1 < pixel.arguments.height, column + 1 < width};
        V* u = pixel.output(0) + pixel.image * area + pixel.offset;
        V* state = pixel.output(1 + has_dual) + pixel.image * 4 * area + pixel.offset;
        V p[2] = {state[0], state[area]}, r[2] = {state[2 * area], state[3 * area]};
        if (pass % 2) {
            V above = row ? state[2 * area - width] : 0, left = column ? state[3 * area - 1] : 0;
            *u = pixel.load(0) + (r[0] - above) + (r[1] - left);
            return;
        }
        if (pass == 0) {
            for (int axis = 0; axis < 2; ++axis) p[axis] = r[axis] = has_dual && inside[axis] ? pixel.load(2, axis, 2) : 0;
        } else {
            V down = inside[0] ? u[width] - *u : 0, right = inside[1] ? u[1] - *u : 0;
            dual_step(down, right, *pixel.per_image(1), momentum_at<V>(pass / 2 - 1, iterations), p, r);
        }
        for (int axis = 0; axis < 2; ++axis) {
            state[axis * area] = p[axis];
            state[(2 + axis) * area] = r[axis];
            if (has_dual) pixel.store(1, p[axis], axis, 2);
        }
    }
};

SARTORCH_KERNEL(total_variation, TotalVariationPass, 1, 1)

#else
#include <algorithm>

namespace {

// All iterations sweep down a band together, each one row behind the last, so that the rows in flight
// stay in the cache and memory is read once.
template <class V>
class Wavefront {
    using Real = RealOf<V>;
    static constexpr int lanes = Lane<V>::width;
    enum Array { Noisy, Image, P0, P1, R0, R1, Arrays };

    const Pixel<V> plane;
    const Index width, iterations, stride, top, bottom;
    const bool has_dual;
    std::vector<Real> ring, not_last_column, zeros;

    // Rows are padded with a lane of zeros on either side.
    Real* row(Index y, Array array) { return &ring[(y % (iterations + 2) * Arrays + array) * stride + lanes]; }
    Index start_of(Index y, int index, int planes) { return ((plane.image * planes + index) * plane.arguments.height + y) * width; }
    static V read(const Real* source) { return gather<V>(source, lanes); }

    void load(Index y) {
        std::fill_n(row(y, Noisy) - lanes, Arrays * stride, Real(0));
        std::copy_n(plane.input(0) + start_of(y, 0, 1), width, row(y, Noisy));
        if (!has_dual) return;
        if (y + 1 < bottom) for (Array array : {P0, R0}) std::copy_n(plane.input(2) + start_of(y, 0, 2), width, row(y, array));
        for (Array array : {P1, R1}) std::copy_n(plane.input(2) + start_of(y, 1, 2), width - 1, row(y, array));
    }

    void form_image(Index y) {
        const Real *noisy = row(y, Noisy), *r0 = row(y, R0), *r1 = row(y, R1);
        const Real* above = y > top ? row(y - 1, R0) : zeros.data();
        Real* u = row(y, Image);
        for (Index x = 0, end = width; x < end; x += lanes)
            scatter(u + x, read(noisy + x) + (read(r0 + x) - read(above + x)) + (read(r1 + x) - read(r1 + x - 1)), lanes);
    }

    void step_dual(Index y, Index iteration) {
        const Real *u = row(y, Image), *below = y + 1 < bottom ? row(y + 1, Image) : u, *keep = not_last_column.data();
        Real *p0 = row(y, P0), *p1 = row(y, P1), *r0 = row(y, R0), *r1 = row(y, R1);
        Real weight = *plane.per_image(1), momentum = momentum_at<Real>(iteration, iterations);
        for (Index x = 0, end = width; x < end; x += lanes) {
            V here = read(u + x), p[2] = {read(p0 + x), read(p1 + x)}, r[2] = {read(r0 + x), read(r1 + x)};
            dual_step(read(below + x) - here, (read(u + x + 1) - here) * read(keep + x), weight, momentum, p, r);
            scatter(p0 + x, p[0], lanes), scatter(p1 + x, p[1], lanes);
            scatter(r0 + x, r[0], lanes), scatter(r1 + x, r[1], lanes);
        }
    }

    void store(Index y) {
        std::copy_n(row(y, Image), width, plane.output(0) + start_of(y, 0, 1));
        if (has_dual) for (int axis : {0, 1}) std::copy_n(row(y, Array(P0 + axis)), width, plane.output(1) + start_of(y, axis, 2));
    }

public:
    // An iteration carries news by one row, so a margin of that many rows makes a band exact.
    Wavefront(const Pixel<V>& plane, Index first, Index last)
        : plane(plane), width(plane.arguments.width), iterations(Index(plane.setting(0))),
          stride((width + lanes - 1) / lanes * lanes + 2 * lanes), top(std::max<Index>(first - iterations - 1, 0)),
          bottom(std::min(last + iterations + 1, plane.arguments.height)), has_dual(plane.setting(1) != 0),
          ring((iterations + 2) * Arrays * stride), not_last_column(stride), zeros(stride) {
        std::fill_n(not_last_column.data(), width - 1, Real(1));
        for (Index front = top; front < last + iterations; ++front) {
            if (front < bottom) load(front);
            for (Index iteration = std::max<Index>(front - bottom, 0); iteration <= iterations; ++iteration) {
                Index y = front - iteration;
                if (y < top) break;
                if (y < bottom) form_image(y);
                if (iteration < iterations && y > top) step_dual(y - 1, iteration);
                if (iteration == iterations && y >= first) store(y);
            }
        }
    }
};

template <class V>
void over_bands(const Arguments& arguments, int threads, ThreadPool pool) {
    Index margin = Index(arguments.settings[0]) + 1, wanted = (threads + arguments.batch - 1) / arguments.batch;
    Index bands = std::max<Index>(std::min(wanted, arguments.height / (2 * margin)), 1);
    parallel_for(arguments.batch * bands, threads, pool, [&](Index task) {
        Index band = task % bands;
        Wavefront<V>({arguments, task / bands, 0, 0}, arguments.height * band / bands, arguments.height * (band + 1) / bands);
    });
}

}  // namespace

EXPORT int sartorch_total_variation(const Arguments* arguments, int, int is_double, int threads, ThreadPool pool) {
    (is_double ? over_bands<Doubles> : over_bands<Floats>)(*arguments, threads, pool);
    return 0;
}

#endif
