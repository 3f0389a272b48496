// Divided differences of exp, log and sqrt. Near equal nodes a series replaces the quotient.
#pragma once
#include "matrix.h"

// exp[a, b], given e^a and e^b.
template <class V>
INLINE V exp_difference(V a, V b, V exp_a, V exp_b) {
    V gap = b - a, series = splat<V>(1);
    constexpr int terms = is_single<V> ? 8 : 14;
    UNROLL for (int n = terms; n > 1; --n) series = RealOf<V>(1) + series * (gap * RealOf<V>(1. / n));
    return where(magnitude(gap) < RealOf<V>(0.4), exp_a * series, (exp_b - exp_a) / gap);
}

// exp[a, b, c] for b between a and c, given e^b, exp[a, b] and exp[b, c].
template <class V>
INLINE V exp_second_difference(V a, V b, V c, V exp_b, V left, V right) {
    V x = a - b, y = c - b, power = splat<V>(1), monomials = power, series = splat<V>(0.5);
    constexpr int terms = is_single<V> ? 3 : 6;
    double factorial = 2;
    UNROLL for (int n = 1; n <= terms; ++n) {
        power *= x;
        monomials = monomials * y + power;
        factorial *= n + 2;
        series += monomials * RealOf<V>(1 / factorial);
    }
    auto close = magnitude(c - a) < RealOf<V>(is_single<V> ? 0.1 : 0.02);
    return where(close, exp_b * series, (right - left) / (c - a));
}

// log[a, b] for 0 < a <= b, from log(b / a) = 2 atanh((b - a) / (b + a)).
template <class V>
INLINE V log_difference(V a, V b) {
    V t = (b - a) / (b + a), series{};
    for (int n = is_single<V> ? 7 : 15; n > 0; n -= 2) series = RealOf<V>(2. / n) + series * t * t;
    return where(t < RealOf<V>(0.1), series / (a + b), logarithm(b / a) / (b - a));
}

// The weights entry(i, j), for i <= j, in the form that Hermitian::weighted takes.
template <int D, class V, class Entry>
INLINE Hermitian<D, V> symmetric_weights(Entry entry) {
    Hermitian<D, V> weights;
    for (int i = 0; i < D; ++i) for (int j = i; j < D; ++j) {
        V weight = entry(i, j);
        weights.set(i, j, {weight, weight});
    }
    return weights;
}

// In the order of FUNCTIONS in linalg/divided_differences.py.
enum Function { Exp, Log, Sqrt };

template <class V>
INLINE V floor_eigenvalue(V value, V largest) {
    return maximum(value, maximum(largest * epsilon<V>, splat<V>(tiny<V>)));
}
