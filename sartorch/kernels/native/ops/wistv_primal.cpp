// WisTV's eqs. 9, 10, 17 and 14; see solvers/wistv/steps.py. Inputs: the factor (B, 2 D^2, H, W), the data,
// the dual and the data weight. Outputs: the next factor and its covariance. Settings: rho and delta.
#include "jacobi.h"
#include "launch.h"
#include "neighbours.h"

template <int D, class V>
struct WisTVPrimal {
    using H = Hermitian<D, V>;
    using M = Matrix<D, V>;
    static constexpr int size = D * D;

    template <class Entry>
    static INLINE M matrix_of(Entry entry) {
        M result;
        for (int i = 0; i < D; ++i) UNROLL for (int j = 0; j < D; ++j) result.at[i][j] = entry(i, j);
        return result;
    }
    static M adjoint(const M& a) {
        return matrix_of([&](int i, int j) { return a.at[j][i].conj(); });
    }
    static INLINE H plus_diagonal(H a, V value) {
        for (int i = 0; i < D; ++i) a.part[i] += value;
        return a;
    }

    // Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    static M inverse(const H& matrix) {
        M a = matrix.full();
        for (int p = 0; p < D; ++p) {
            V scale = RealOf<V>(1) / a.at[p][p].re;
            a.at[p][p] = Complex<V>{splat<V>(1), V{}};
            UNROLL for (int j = 0; j < D; ++j) a.at[p][j] = a.at[p][j] * scale;
            for (int i = 0; i < D; ++i) {
                if (i == p) continue;
                Complex<V> multiple = Complex<V>{} - a.at[i][p];
                a.at[i][p] = Complex<V>{};
                UNROLL for (int j = 0; j < D; ++j) a.at[i][j] = a.at[i][j].plus(multiple, a.at[p][j]);
            }
        }
        return a;
    }

    // The X for which X A - B X = R.
    static M sylvester(const H& a, const H& b, const M& r) {
        Spectrum<D, V> right = decompose(a), left = decompose(b);
        M turned = adjoint(left.vectors) * r * right.vectors;
        M solved = matrix_of([&](int i, int j) {
            return turned.at[i][j] * (RealOf<V>(1) / (right.values[j] - left.values[i]));
        });
        return left.vectors * solved * adjoint(right.vectors);
    }

    static H divergence(const Pixel<V>& pixel) {
        Neighbour<V> above(pixel, -1, 0), below(pixel, 1, 0), before(pixel, 0, -1), after(pixel, 0, 1);
        H result;
        for (int k = 0; k < size; ++k) {
            V down = below.if_inside(pixel.load(2, 2 * k, 2 * size)) - above.load(2, 2 * k, 2 * size);
            V right = after.if_inside(pixel.load(2, 2 * k + 1, 2 * size)) - before.load(2, 2 * k + 1, 2 * size);
            result.part[k] = (down + right) * H::part_factor(k);
        }
        return result;
    }

    static void run(const Pixel<V>& pixel) {
        V weight = pixel.load(3), rho = splat<V>(pixel.setting(0)), delta = splat<V>(pixel.setting(1));
        M factor = matrix_of([&](int i, int j) {
            return Complex<V>{pixel.load(0, 2 * (i * D + j), 2 * size), pixel.load(0, 2 * (i * D + j) + 1, 2 * size)};
        });
        M factor_h = adjoint(factor);
        M psi = inverse(plus_diagonal(times_adjoint(factor_h, factor_h), delta));
        M gain = factor * psi, data_gain = H::load(pixel, 1).full() * gain;
        H b = divergence(pixel), covariance = plus_diagonal(times_adjoint(factor, factor), delta);

        V least = maximum(2 * root(b.dot(b)), 16 / rho * root(covariance.dot(covariance)));
        H a = hermitian_product<D, V>([&](int i, int k) { return gain.at[k][i].conj(); },
                                      [&](int k, int j) { return data_gain.at[k][j]; }) * (weight / delta);
        for (int i = 0; i < D; ++i) for (int j = i; j < D; ++j) a.set(i, j, a(i, j) + psi.at[i][j] * weight);

        M misfit = matrix_of([&](int i, int j) { return data_gain.at[i][j] - factor.at[i][j]; });
        M pull = inverse(covariance) * misfit, smoothing = b.full() * factor;
        M descent = matrix_of([&](int i, int j) { return pull.at[i][j] * weight + smoothing.at[i][j]; });
        M step = sylvester(plus_diagonal(a, maximum(rho, least)), b, descent);

        for (int i = 0; i < D; ++i) for (int j = 0; j < D; ++j) {
            factor.at[i][j] = factor.at[i][j] + step.at[i][j];
            pixel.store(0, factor.at[i][j].re, 2 * (i * D + j), 2 * size);
            pixel.store(0, factor.at[i][j].im, 2 * (i * D + j) + 1, 2 * size);
        }
        plus_diagonal(times_adjoint(factor, factor), delta).store(pixel, 1);
    }
};

SARTORCH_KERNEL(wistv_primal, WisTVPrimal, 1, 6)
