// Eigendecomposition by cyclic Jacobi rotations.
#pragma once
#include "matrix.h"

template <int D, class V>
struct Spectrum {
    V values[D];  // ascending
    Matrix<D, V> vectors;
};

// Zeroes entry (p, q), and tells whether any pixel needed it. The others are rotated by exactly
// nothing, so a pixel's result never depends on its neighbours in the lane.
template <bool with_vectors, int D, class V>
INLINE bool rotate(Hermitian<D, V>& a, Matrix<D, V>& vectors, int p, int q, RealOf<V> negligible) {
    Complex<V> entry = a(p, q);
    V energy = entry.norm();
    auto needed = energy > negligible * negligible;
    if (!any(needed)) return false;
    V half_gap = (a.part[q] - a.part[p]) * RealOf<V>(0.5), radius = root(half_gap * half_gap + energy);
    V ratio = where(needed, RealOf<V>(1) / (half_gap + where(half_gap < 0, -radius, radius)), V{});
    V shift = ratio * energy, cosine = RealOf<V>(1) / root(RealOf<V>(1) + ratio * shift);
    Complex<V> sine = entry * (cosine * ratio), opposite = {-sine.re, sine.im};
    a.part[p] -= shift;
    a.part[q] += shift;
    a.set(p, q, {V{}, V{}});
    UNROLL for (int k = 0; k < D; ++k) {
        if (k != p && k != q) {
            Complex<V> x = a(k, p), y = a(k, q);
            a.set(k, p, (x * cosine).plus(opposite, y));
            a.set(k, q, (y * cosine).plus(sine, x));
        }
        if constexpr (with_vectors) {
            Complex<V> x = vectors.at[k][p], y = vectors.at[k][q];
            vectors.at[k][p] = (x * cosine).plus(opposite, y);
            vectors.at[k][q] = (y * cosine).plus(sine, x);
        }
    }
    return true;
}

template <int D, class V>
INLINE void sort_ascending(Spectrum<D, V>& spectrum) {
    for (int p = 0; p < D; ++p) for (int q = p + 1; q < D; ++q) {
        auto swap = spectrum.values[q] < spectrum.values[p];
        if (!any(swap)) continue;
        auto exchange = [&](V& x, V& y) {
            V first = where(swap, y, x);
            y = where(swap, x, y);
            x = first;
        };
        exchange(spectrum.values[p], spectrum.values[q]);
        for (auto& row : spectrum.vectors.at) {
            exchange(row[p].re, row[q].re);
            exchange(row[p].im, row[q].im);
        }
    }
}

// Decomposes E A E^H, where E is the given basis: a good one saves most of the sweeps.
template <bool with_vectors = true, int D, class V>
Spectrum<D, V> decompose(Hermitian<D, V> a, const Matrix<D, V>& basis) {
    Spectrum<D, V> result;
    result.vectors = basis;
    if constexpr (D == 1) {
        result.values[0] = a.part[0];
    } else {
        // Scaled to 1, so that squares neither overflow nor vanish. Poison is 0, or NaN for bad input.
        V scale = splat<V>(tiny<V>), poison{};
        for (V part : a.part) {
            scale = maximum(scale, magnitude(part));
            poison += part * 0;
        }
        a = a * (RealOf<V>(1) / scale);
        constexpr RealOf<V> negligible = epsilon<V> / 16;
        bool rotated = true;
        for (int sweep = 0; rotated && sweep < 30; ++sweep) {
            rotated = false;
            if constexpr (D <= 6) {
                UNROLL for (int p = 0; p < D; ++p) UNROLL for (int q = 0; q < D; ++q)
                    if (q > p) rotated |= rotate<with_vectors>(a, result.vectors, p, q, negligible);
            } else {
                // Unrolled, the larger sizes would take minutes to compile.
                ROLLED for (int p = 0; p < D; ++p) ROLLED for (int q = p + 1; q < D; ++q)
                    rotated |= rotate<with_vectors>(a, result.vectors, p, q, negligible);
            }
        }
        for (int i = 0; i < D; ++i) result.values[i] = a.part[i] * scale + poison;
        sort_ascending(result);
    }
    return result;
}

template <bool with_vectors = true, int D, class V>
INLINE Spectrum<D, V> decompose(const Hermitian<D, V>& a) {
    return decompose<with_vectors>(a, Matrix<D, V>::identity());
}
