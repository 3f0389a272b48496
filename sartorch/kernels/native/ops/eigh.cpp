// Matrices (N, D, D, 2) to eigenvalues (N, D) and eigenvectors (N, D, D, 2).
#include "jacobi.h"
#include "launch.h"

template <int D, class V>
struct Eigh {
    static void run(const Pixel<V>& pixel) {
        constexpr int entries = 2 * D * D;
        Hermitian<D, V> a;
        ROLLED for (int i = 0; i < D; ++i) ROLLED for (int j = 0; j <= i; ++j) {
            int entry = 2 * (i * D + j);
            a.set(i, j, {pixel.load_entry(0, entry, entries), pixel.load_entry(0, entry + 1, entries)});
        }
        Spectrum<D, V> spectrum = decompose(a);
        ROLLED for (int i = 0; i < D; ++i) {
            pixel.store_entry(0, spectrum.values[i], i, D);
            ROLLED for (int j = 0; j < D; ++j) {
                pixel.store_entry(1, spectrum.vectors.at[i][j].re, 2 * (i * D + j), entries);
                pixel.store_entry(1, spectrum.vectors.at[i][j].im, 2 * (i * D + j) + 1, entries);
            }
        }
    }
};

SARTORCH_KERNEL(eigh, Eigh, 1, 12)
