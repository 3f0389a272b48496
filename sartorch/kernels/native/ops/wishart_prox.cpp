// The whole Newton loop of the Wishart prox. Inputs: U, C, L and M. Settings: whether M is a number, the
// step length that counts as converged, and the most steps. See prox/wishart_likelihood/newton.py.
#include "launch.h"
#include "wishart.h"

template <int D, class V>
struct WishartProx {
    using H = Hermitian<D, V>;
    using Real = RealOf<V>;

    // log(w e^U + (1 - w) C), with w = M / (M + L).
    static Spectrum<D, V> start(const H& u, const H& c, V weight) {
        Spectrum<D, V> prior = decompose(u);
        H mean = into_basis(prior.vectors, c) * (Real(1) - weight);
        for (int i = 0; i < D; ++i) mean.part[i] += prior.values[i] = weight * exponential(prior.values[i]);
        Spectrum<D, V> result = decompose(mean, prior.vectors);
        for (V& value : result.values) value = logarithm(maximum(value, prior.values[0] + tiny<V>));
        return result;
    }

    static void run(const Pixel<V>& pixel) {
        H u = H::load(pixel, 0), c = H::load(pixel, 1);
        V looks = pixel.load(2);
        Metric<D, V> metric(pixel, 3, pixel.setting(0) != 0);
        Real tolerance = pixel.setting(1);

        Spectrum<D, V> spectrum = start(u, c, metric.mean / (metric.mean + looks));
        H x = compose(spectrum.vectors, spectrum.values), step{};
        V lowest = splat<V>(1e38);
        auto going = looks == looks;
        for (int steps_left = int(pixel.setting(2)); steps_left > 0; --steps_left) {
            WishartObjective<D, V> objective(spectrum, c, looks, metric);
            H offset = x.plus(splat<V>(-1), u), pull = metric(offset);
            V value = offset.dot(pull) * Real(0.5) + objective.likelihood();
            auto descended = value <= lowest + Real(is_single<V> ? 1e-3 : 1e-9) * (looks + magnitude(lowest));
            lowest = where(descended, value, lowest);

            H gradient = objective.gradient(pull);
            H newton = objective.solve(gradient, Real(is_single<V> ? 0.05 : 0.005), D * D);
            V length = root(newton.dot(newton));
            newton = out_of_basis(spectrum.vectors, newton * (Real(-2) / maximum(length, splat<V>(2))));
            for (int k = 0; k < H::size; ++k) {
                // After a rise, go half of the way back.
                step.part[k] = where(descended, newton.part[k], step.part[k] * Real(0.5));
                x.part[k] += where(going, where(descended, step.part[k], -step.part[k]), V{});
            }
            going = going & (step.dot(step) > tolerance * tolerance);
            if (!any(going)) break;
            spectrum = decompose(into_basis(spectrum.vectors, x), spectrum.vectors);
        }
        x.store(pixel, 0);
    }
};

SARTORCH_KERNEL(wishart_prox, WishartProx, 1, 6)
