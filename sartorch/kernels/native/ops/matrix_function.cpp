// The exponential, logarithm or square root (setting 0) of planes.
#include "differences.h"
#include "jacobi.h"
#include "launch.h"

template <int D, class V>
struct MatrixFunction {
    static void run(const Pixel<V>& pixel) {
        Spectrum<D, V> spectrum = decompose(Hermitian<D, V>::load(pixel, 0));
        int function = int(pixel.setting(0));
        V largest = spectrum.values[D - 1];
        for (V& value : spectrum.values) {
            if (function == Exp) value = exponential(value);
            else if (function == Log) value = logarithm(floor_eigenvalue(value, largest));
            else value = root(maximum(value, V{}));
        }
        compose(spectrum.vectors, spectrum.values).store(pixel, 0);
    }
};

SARTORCH_KERNEL(matrix_function, MatrixFunction, 1, 6)
