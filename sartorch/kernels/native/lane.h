// A lane holds one number per pixel: a SIMD vector on the CPU, a plain number on CUDA and in the
// scalar build. Everything else is written once, in terms of these functions.
#pragma once

#ifdef __CUDACC_RTC__
#define INLINE __forceinline__
#define OUTLINE __noinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#ifdef _MSC_VER
#define INLINE __forceinline
#define OUTLINE __declspec(noinline)
#define UNROLL
#define ROLLED
#elif defined(SARTORCH_NO_UNROLLING)
#define INLINE inline
#define OUTLINE __attribute__((noinline))
#define UNROLL
#define ROLLED
#else
#define INLINE inline __attribute__((always_inline))
#define OUTLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 6")
#define ROLLED _Pragma("GCC unroll 1")
#endif
#endif

#if SARTORCH_VECTOR_BYTES && defined(__x86_64__)
#include <immintrin.h>
#endif

using Index = long long;

template <class V>
struct Lane {
    using Real = V;
    static constexpr int width = 1;
};
template <class V>
using RealOf = typename Lane<V>::Real;

template <class V>
constexpr bool is_single = sizeof(RealOf<V>) == 4;
template <class V>
constexpr RealOf<V> epsilon = RealOf<V>(is_single<V> ? 1.1920928955078125e-7 : 2.220446049250313e-16);
template <class V>
constexpr RealOf<V> tiny = RealOf<V>(is_single<V> ? 1.1754943508222875e-38 : 2.2250738585072014e-308);

template <class V>
INLINE V splat(double value) {
    return RealOf<V>(value) - V{};
}
template <class Mask, class V>
INLINE V where(Mask mask, V yes, V no) {
    return mask ? yes : no;
}
// Both return their first argument if either is NaN.
template <class V>
INLINE V maximum(V a, V b) {
    return where(b > a, b, a);
}
template <class V>
INLINE V minimum(V a, V b) {
    return where(b < a, b, a);
}
template <class V>
INLINE V magnitude(V a) {
    return maximum(a, -a);
}

INLINE bool any(bool mask) { return mask; }
INLINE float root(float x) { return sqrtf(x); }
INLINE double root(double x) { return sqrt(x); }
INLINE float exponential(float x) { return expf(x); }
INLINE double exponential(double x) { return exp(x); }
INLINE float logarithm(float x) { return logf(x); }
INLINE double logarithm(double x) { return log(x); }

#if SARTORCH_VECTOR_BYTES
typedef float Floats __attribute__((vector_size(SARTORCH_VECTOR_BYTES)));
typedef double Doubles __attribute__((vector_size(SARTORCH_VECTOR_BYTES)));
using FloatMask = decltype(Floats{} < Floats{});
using DoubleMask = decltype(Doubles{} < Doubles{});

template <>
struct Lane<Floats> {
    using Real = float;
    static constexpr int width = SARTORCH_VECTOR_BYTES / 4;
};
template <>
struct Lane<Doubles> {
    using Real = double;
    static constexpr int width = SARTORCH_VECTOR_BYTES / 8;
};

template <class V>
OUTLINE V each(V x, RealOf<V> (*function)(RealOf<V>)) {
    for (int i = 0; i < Lane<V>::width; ++i) x[i] = function(x[i]);
    return x;
}

#if SARTORCH_VECTOR_BYTES == 64
INLINE bool any(FloatMask mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }
INLINE Floats root(Floats x) { return _mm512_sqrt_ps(x); }
INLINE Doubles root(Doubles x) { return _mm512_sqrt_pd(x); }
#elif SARTORCH_VECTOR_BYTES == 32
INLINE bool any(FloatMask mask) { return _mm256_movemask_ps((__m256)mask); }
INLINE Floats root(Floats x) { return _mm256_sqrt_ps(x); }
INLINE Doubles root(Doubles x) { return _mm256_sqrt_pd(x); }
#elif defined(__x86_64__)
INLINE bool any(FloatMask mask) { return _mm_movemask_ps((__m128)mask); }
INLINE Floats root(Floats x) { return _mm_sqrt_ps(x); }
INLINE Doubles root(Doubles x) { return _mm_sqrt_pd(x); }
#else
INLINE bool any(FloatMask mask) { return mask[0] | mask[1] | mask[2] | mask[3]; }
INLINE Floats root(Floats x) { return each(x, sqrtf); }
INLINE Doubles root(Doubles x) { return each(x, sqrt); }
#endif
INLINE bool any(DoubleMask mask) { return any((FloatMask)mask); }
INLINE Doubles exponential(Doubles x) { return each(x, exp); }
INLINE Doubles logarithm(Doubles x) { return each(x, log); }
INLINE Floats logarithm(Floats x) { return each(x, logf); }

// e^x = 2^n e^r with |r| <= log(2) / 2, and the Taylor series of e^r.
INLINE Floats exponential(Floats x) {
    x = minimum(maximum(x, splat<Floats>(-105)), splat<Floats>(90));
    const float rounder = 12582912.f;  // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
    Floats shifted = x * 1.44269504f + rounder, n = shifted - rounder;
    Floats r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
    Floats series = splat<Floats>(1. / 5040);
    const float coefficients[] = {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f};
    for (float coefficient : coefficients) series = series * r + coefficient;
    // Two factors, so that overflow and underflow come out as they should.
    FloatMask power = (FloatMask)shifted - (FloatMask)splat<Floats>(rounder), half = power >> 1;
    return series * (Floats)((half + 127) << 23) * (Floats)((power - half + 127) << 23);
}
#endif
