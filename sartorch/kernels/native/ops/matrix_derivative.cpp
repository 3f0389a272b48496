// The derivative of a matrix function (setting 0) at input 0 along input 1: MuLoG's eq. 17.
#include "differences.h"
#include "jacobi.h"
#include "launch.h"

template <int D, class V>
struct MatrixDerivative {
    static void run(const Pixel<V>& pixel) {
        Spectrum<D, V> spectrum = decompose(Hermitian<D, V>::load(pixel, 0));
        int function = int(pixel.setting(0));
        V x[D], value[D];
        for (int i = 0; i < D; ++i) {
            x[i] = function == Exp ? spectrum.values[i] : floor_eigenvalue(spectrum.values[i], spectrum.values[D - 1]);
            value[i] = function == Exp ? exponential(x[i]) : root(x[i]);
        }
        auto weights = symmetric_weights<D, V>([&](int i, int j) -> V {
            if (function == Exp) return exp_difference(x[i], x[j], value[i], value[j]);
            if (function == Log) return log_difference(x[i], x[j]);
            return RealOf<V>(1) / (value[i] + value[j]);
        });
        auto direction = into_basis(spectrum.vectors, Hermitian<D, V>::load(pixel, 1));
        out_of_basis(spectrum.vectors, direction.weighted(weights)).store(pixel, 0);
    }
};

SARTORCH_KERNEL(matrix_derivative, MatrixDerivative, 1, 6)
