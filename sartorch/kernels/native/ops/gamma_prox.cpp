// The prox of the gamma likelihood; see prox/gamma_likelihood.py. Inputs: the target, the log-intensity
// and the weight a. It finds the log-ratio s at which a (e^s - 1) + s = log-intensity - target.
#include "launch.h"

template <int, class V>
struct GammaProx {
    static INLINE void run(const Pixel<V>& pixel) {
        using Real = RealOf<V>;
        V observed = pixel.load(1), gap = observed - pixel.load(0), weight = pixel.load(2);
        // Both starts lie above the root of a convex function, from where no Newton step overshoots.
        V s = gap / (Real(1) + weight);
        auto far = s > Real(3);
        if (any(far)) s = where(far, minimum(s, logarithm(Real(1) + gap / weight)), s);
        auto going = s == s;
        for (int iteration = 0; iteration < 40; ++iteration) {
            V pull = weight * exponential(minimum(s, splat<V>(80)));
            V excess = pull - weight + s - gap, slope = pull + Real(1);
            // Halley's correction, kept from more than doubling the step, leaves an error of step^3 / 12.
            V bend = minimum(excess * pull, slope * slope);
            V step = where(going, excess * slope / (slope * slope - Real(0.5) * bend), V{});
            s -= step;
            going = magnitude(step * step * step) > 12 * epsilon<V>;
            // Nearly every lane needs two steps, and not asking lets the processor run ahead.
            if (iteration > 0 && !any(going)) break;
        }
        pixel.store(0, observed - s);
    }
};

SARTORCH_KERNEL(gamma_prox, GammaProx, 1, 1)
