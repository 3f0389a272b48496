// The objective of the Wishart prox, F(X) = (X - U) M (X - U) / 2 + L tr(X + C e^-X), around one X.
// Gradients and steps are held in the eigenbasis of X. Its twin is prox/wishart_likelihood/objective.py.
#pragma once
#include "differences.h"
#include "jacobi.h"

// M, per image: a number, or a symmetric matrix that acts on the planes.
template <int D, class V>
struct Metric {
    using H = Hermitian<D, V>;
    const RealOf<V>* entries;
    bool is_number;
    V mean{};

    INLINE Metric(const Pixel<V>& pixel, int input, bool number)
        : entries(pixel.per_image(input, number ? 1 : H::size * H::size)), is_number(number) {
        RealOf<V> sum = 0;
        for (int k = 0; k < H::size; ++k) sum += entries[number ? 0 : k * (H::size + 1)];
        mean += sum / H::size;
    }

    H operator()(const H& a) const {
        if (is_number) return a * mean;
        H result{};
        constexpr int block = D == 3 ? 9 : D;  // rows at a time, to stay in registers
        for (int row = 0; row < H::size; row += block) {
            V sums[block] = {};
            for (int k = 0; k < H::size; ++k) {
                V plane = a.part[k] * H::plane_factor(k);
                UNROLL for (int i = 0; i < block; ++i) sums[i] += plane * entries[k * H::size + row + i];
            }
            for (int i = 0; i < block; ++i) result.part[row + i] = sums[i] * H::part_factor(row + i);
        }
        return result;
    }
};

template <int D, class V>
struct WishartObjective {
    using H = Hermitian<D, V>;
    const Spectrum<D, V>& x;
    const Metric<D, V>& metric;
    V looks;
    H covariance;  // C
    H first;       // eq. 18 at -X
    V second[D][D][D];  // eq. 28 at -X

    WishartObjective(const Spectrum<D, V>& x, const H& c, V looks, const Metric<D, V>& metric)
        : x(x), metric(metric), looks(looks), covariance(into_basis(x.vectors, c)) {
        V node[D], value[D];
        for (int i = 0; i < D; ++i) value[i] = exponential(node[i] = -x.values[i]);
        first = symmetric_weights<D, V>([&](int i, int j) {
            return i == j ? value[i] : exp_difference(node[i], node[j], value[i], value[j]);
        });
        for (int i = 0; i < D; ++i) for (int j = i; j < D; ++j) for (int k = j; k < D; ++k) {
            V entry = i == k ? value[i] * RealOf<V>(0.5)
                             : exp_second_difference(node[i], node[j], node[k], value[j], first(i, j).re, first(j, k).re);
            second[i][j][k] = second[i][k][j] = second[j][i][k] = entry;
            second[j][k][i] = second[k][i][j] = second[k][j][i] = entry;
        }
    }

    INLINE V likelihood() const {
        V sum{};
        for (int i = 0; i < D; ++i) sum += x.values[i] + first.part[i] * covariance.part[i];
        return looks * sum;
    }

    // Algorithm 2, given M (X - U).
    H gradient(const H& pull) const {
        H result = into_basis(x.vectors, pull).plus(-looks, covariance.weighted(first));
        for (int i = 0; i < D; ++i) result.part[i] += looks;
        return result;
    }

    // Eqs. 24 and 27: the Hessian applied to b.
    H hessian(const H& b) const {
        Matrix<D, V> c = covariance.full(), direction = b.full(), half;
        for (int i = 0; i < D; ++i) {
            Complex<V> row[D] = {};
            UNROLL for (int k = 0; k < D; ++k) UNROLL for (int j = 0; j < D; ++j)
                row[j] = row[j].plus(c.at[i][k] * second[i][k][j], direction.at[k][j]);
            UNROLL for (int j = 0; j < D; ++j) half.at[i][j] = row[j];
        }
        H data;
        for (int i = 0; i < D; ++i) for (int j = i; j < D; ++j) data.set(i, j, half.at[i][j] + half.at[j][i].conj());
        H quadratic = metric.is_number ? metric(b) : into_basis(x.vectors, metric(out_of_basis(x.vectors, b)));
        return quadratic.plus(looks, data);
    }

    // Solves Hessian * result = target by conjugate gradients, preconditioned by the Hessian's diagonal.
    // F is not convex: at negative curvature it stops, with a result that still points downhill.
    H solve(const H& target, RealOf<V> tolerance, int most_steps) const {
        H inverse_diagonal = symmetric_weights<D, V>([&](int i, int j) {
            V data = second[i][i][j] * covariance.part[i] + second[i][j][j] * covariance.part[j];
            return RealOf<V>(1) / (metric.mean + looks * maximum(data, V{}));
        });
        H result{}, residual = target, direction = residual.weighted(inverse_diagonal);
        V size = residual.dot(direction), enough = size * (tolerance * tolerance) + tiny<V>;
        auto going = size > enough;
        for (int step = 0; step < most_steps && any(going); ++step) {
            H image = hessian(direction);
            V curvature = direction.dot(image);
            auto convex = curvature > 0;
            V length = where(going, where(convex, size / curvature, splat<V>(step == 0)), V{});
            result = result.plus(length, direction);
            residual = residual.plus(-length, image);
            H scaled = residual.weighted(inverse_diagonal);
            V next_size = residual.dot(scaled);
            going = going & convex & (next_size > enough);
            direction = scaled.plus(where(going, next_size / size, V{}), direction);
            size = next_size;
        }
        return result;
    }
};
