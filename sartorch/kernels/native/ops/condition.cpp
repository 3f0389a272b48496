// MuLoG's Algorithm 5: caps the condition number of planes at setting 0.
#include "jacobi.h"
#include "launch.h"

template <int D, class V>
struct Condition {
    static void run(const Pixel<V>& pixel) {
        Spectrum<D, V> spectrum = decompose<false>(Hermitian<D, V>::load(pixel, 0));
        V smallest = spectrum.values[0], largest = spectrum.values[D - 1], floor = largest / pixel.setting(0);
        auto too_small = smallest < floor;
        V slope = where(too_small, (largest - floor) / (largest - smallest), splat<V>(1));
        V shift = where(too_small, floor - slope * smallest, V{});
        for (int k = 0; k < D * D; ++k)
            pixel.store(0, slope * pixel.load(0, k, D * D) + (k < D ? shift : V{}), k, D * D);
    }
};

SARTORCH_KERNEL(condition, Condition, 2, 6)
