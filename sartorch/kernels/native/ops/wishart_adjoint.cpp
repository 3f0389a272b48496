// The backward pass of the Wishart prox. Inputs: the minimiser X, C, L, M and the gradient G at X.
// Outputs: V = Hessian^-1 G, and the derivative of exp at -X along V. Setting 0: whether M is a number.
#include "launch.h"
#include "wishart.h"

template <int D, class V>
struct WishartAdjoint {
    static void run(const Pixel<V>& pixel) {
        using H = Hermitian<D, V>;
        Spectrum<D, V> x = decompose(H::load(pixel, 0));
        Metric<D, V> metric(pixel, 3, pixel.setting(0) != 0);
        WishartObjective<D, V> objective(x, H::load(pixel, 1), pixel.load(2), metric);

        // Gradients come in any units, and the solve squares them.
        H gradient = H::load(pixel, 4);
        V scale = splat<V>(tiny<V>);
        for (V part : gradient.part) scale = maximum(scale, magnitude(part));
        H target = into_basis(x.vectors, gradient * (RealOf<V>(1) / scale));
        H solution = objective.solve(target, RealOf<V>(is_single<V> ? 1e-4 : 1e-11), 2 * D * D) * scale;
        out_of_basis(x.vectors, solution).store(pixel, 0);
        out_of_basis(x.vectors, solution.weighted(objective.first)).store(pixel, 1);
    }
};

SARTORCH_KERNEL(wishart_adjoint, WishartAdjoint, 1, 6)
