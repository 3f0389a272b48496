// WisTV's eqs. 15 and 16; see solvers/wistv/steps.py. Inputs: the dual (B, 2 D^2, H, W), the current and the
// previous covariances, and the data weight, which is zero at nodata. Setting: rho.
#include "launch.h"
#include "neighbours.h"

template <int D, class V>
struct WisTVDual {
    static void run(const Pixel<V>& pixel) {
        constexpr int size = D * D;
        auto extrapolated = [](const auto& place, int k) {
            return RealOf<V>(2) * place.load(1, k, size) - place.load(2, k, size);
        };
        V here[size], dual[2 * size], energy{};
        for (int k = 0; k < size; ++k) here[k] = extrapolated(pixel, k);
        for (int axis = 0; axis < 2; ++axis) {
            Neighbour<V> next(pixel, 1 - axis, axis);
            V step = where(minimum(pixel.load(3), next.load(3)) > 0, splat<V>(1 / pixel.setting(0)), V{});
            for (int k = 0; k < size; ++k) {
                V moved = pixel.load(0, 2 * k + axis, 2 * size) + step * (extrapolated(next, k) - here[k]);
                dual[2 * k + axis] = moved;
                energy += moved * moved;
            }
        }
        V shrink = RealOf<V>(1) / root(maximum(energy, splat<V>(1)));
        for (int k = 0; k < 2 * size; ++k) pixel.store(0, dual[k] * shrink, k, 2 * size);
    }
};

SARTORCH_KERNEL(wistv_dual, WisTVDual, 1, 6)
