// Small complex matrices, one per element of a lane.
#pragma once
#include "pixel.h"

template <class V>
struct Complex {
    V re, im;
    INLINE Complex operator+(Complex other) const { return {re + other.re, im + other.im}; }
    INLINE Complex operator-(Complex other) const { return {re - other.re, im - other.im}; }
    INLINE Complex operator*(V factor) const { return {re * factor, im * factor}; }
    INLINE Complex conj() const { return {re, -im}; }
    INLINE V norm() const { return re * re + im * im; }
    // this + a b, grouped so that it becomes four fused multiply-adds.
    INLINE Complex plus(Complex a, Complex b) const {
        return {re + a.re * b.re - a.im * b.im, im + a.re * b.im + a.im * b.re};
    }
};

template <int D, class V>
struct Matrix {
    Complex<V> at[D][D];

    static INLINE Matrix identity() {
        Matrix result{};
        UNROLL for (int i = 0; i < D; ++i) result.at[i][i].re = splat<V>(1);
        return result;
    }
};

// D*D real parts in the order of the planes, but without their factor sqrt(2).
template <int D, class V>
struct Hermitian {
    static constexpr int size = D * D;
    V part[size];

    static INLINE constexpr int slot(int i, int j) { return D + i * (2 * D - i - 1) + 2 * (j - i - 1); }
    INLINE Complex<V> operator()(int i, int j) const {
        if (i == j) return {part[i], V{}};
        int k = i < j ? slot(i, j) : slot(j, i);
        return {part[k], i < j ? part[k + 1] : -part[k + 1]};
    }
    INLINE void set(int i, int j, Complex<V> value) {
        if (i == j) {
            part[i] = value.re;
        } else {
            int k = i < j ? slot(i, j) : slot(j, i);
            part[k] = value.re;
            part[k + 1] = i < j ? value.im : -value.im;
        }
    }
    INLINE Matrix<D, V> full() const {
        Matrix<D, V> result;
        UNROLL for (int i = 0; i < D; ++i) UNROLL for (int j = 0; j < D; ++j) result.at[i][j] = (*this)(i, j);
        return result;
    }

    // this + factor * other
    INLINE Hermitian plus(V factor, const Hermitian& other) const {
        Hermitian result;
        for (int k = 0; k < size; ++k) result.part[k] = part[k] + factor * other.part[k];
        return result;
    }
    INLINE Hermitian operator*(V factor) const {
        Hermitian result;
        for (int k = 0; k < size; ++k) result.part[k] = part[k] * factor;
        return result;
    }
    // Entry by entry, with a real symmetric matrix that holds each weight in both parts of its entry.
    INLINE Hermitian weighted(const Hermitian& weights) const {
        Hermitian result;
        for (int k = 0; k < size; ++k) result.part[k] = part[k] * weights.part[k];
        return result;
    }
    // tr(this other)
    INLINE V dot(const Hermitian& other) const {
        V diagonal{}, rest{};
        for (int k = 0; k < D; ++k) diagonal += part[k] * other.part[k];
        for (int k = D; k < size; ++k) rest += part[k] * other.part[k];
        return diagonal + rest + rest;
    }

    static INLINE RealOf<V> plane_factor(int k) { return RealOf<V>(k < D ? 1 : 1.4142135623730951); }
    static INLINE RealOf<V> part_factor(int k) { return RealOf<V>(k < D ? 1 : 0.7071067811865476); }
    static Hermitian load(const Pixel<V>& pixel, int input) {
        Hermitian result;
        for (int k = 0; k < size; ++k) result.part[k] = pixel.load(input, k, size) * part_factor(k);
        return result;
    }
    void store(const Pixel<V>& pixel, int output) const {
        for (int k = 0; k < size; ++k) pixel.store(output, part[k] * plane_factor(k), k, size);
    }
};

template <int D, class V>
Matrix<D, V> operator*(const Matrix<D, V>& a, const Matrix<D, V>& b) {
    Matrix<D, V> result;
    for (int i = 0; i < D; ++i) {
        Complex<V> row[D] = {};
        UNROLL for (int k = 0; k < D; ++k)
            UNROLL for (int j = 0; j < D; ++j) row[j] = row[j].plus(a.at[i][k], b.at[k][j]);
        UNROLL for (int j = 0; j < D; ++j) result.at[i][j] = row[j];
    }
    return result;
}

// The Hermitian matrix whose entry (i, j) is the sum over k of left(i, k) right(k, j).
template <int D, class V, class Left, class Right>
INLINE Hermitian<D, V> hermitian_product(Left left, Right right) {
    Hermitian<D, V> result;
    UNROLL for (int i = 0; i < D; ++i) UNROLL for (int j = i; j < D; ++j) {
        Complex<V> sum{};
        UNROLL for (int k = 0; k < D; ++k) sum = sum.plus(left(i, k), right(k, j));
        result.set(i, j, sum);
    }
    return result;
}

// a b^H, where that is known to be Hermitian.
template <int D, class V>
Hermitian<D, V> times_adjoint(const Matrix<D, V>& a, const Matrix<D, V>& b) {
    return hermitian_product<D, V>([&](int i, int k) { return a.at[i][k]; },
                                   [&](int k, int j) { return b.at[j][k].conj(); });
}

// E^H A E
template <int D, class V>
Hermitian<D, V> into_basis(const Matrix<D, V>& e, const Hermitian<D, V>& a) {
    Matrix<D, V> right = a.full() * e;
    return hermitian_product<D, V>([&](int i, int k) { return e.at[k][i].conj(); },
                                   [&](int k, int j) { return right.at[k][j]; });
}

// E A E^H
template <int D, class V>
Hermitian<D, V> out_of_basis(const Matrix<D, V>& e, const Hermitian<D, V>& a) {
    return times_adjoint(e * a.full(), e);
}

// E diag(values) E^H
template <int D, class V>
Hermitian<D, V> compose(const Matrix<D, V>& e, const V (&values)[D]) {
    Matrix<D, V> scaled;
    for (int i = 0; i < D; ++i) UNROLL for (int k = 0; k < D; ++k) scaled.at[i][k] = e.at[i][k] * values[k];
    return times_adjoint(scaled, e);
}
