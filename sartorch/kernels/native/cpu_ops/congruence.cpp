// F A F for Hermitian F and A; see linalg/congruence.py. Inputs: the planes of A (B, D*D, H, W), and those of F.
// Settings: D, from 2 to 4, and the number of images of F, which repeat along the batch.
#include "features.h"
#include "matrix.h"

namespace {

template <int D>
struct Congruence {
    static void run(const Pixel<V>& pixel) {
        Pixel<V> of_factor{pixel.arguments, pixel.image % Index(pixel.setting(1)), pixel.offset, pixel.count};
        into_basis(Hermitian<D, V>::load(of_factor, 1).full(), Hermitian<D, V>::load(pixel, 0)).store(pixel, 0);
    }
};

void congruence(const Arguments& arguments, int threads, ThreadPool pool) {
    const Chunk sizes[] = {run_chunk<Congruence<2>, V>, run_chunk<Congruence<3>, V>, run_chunk<Congruence<4>, V>};
    over_pixels(sizes[int(arguments.settings[0]) - 2], arguments, threads, pool);
}

}  // namespace

SARTORCH_CPU_KERNEL(congruence)
