// The low-rank proportionality test; see glrt.py and fit.py in solvers/low_rank, whose steps these follow.
// Inputs: the planes of all dates (B, T*D*D, H, W) and their counts (B, T, H, W). Settings: T, the rank,
// the noise power or 0, the date under test or -1, the iterations, the tolerance, the noise floor, and the
// least starting SNR.
#include "jacobi.h"
#include "launch.h"

template <int D, class V>
struct Proportionality {
    using Real = RealOf<V>;
    using Column = Complex<V>[D];
    static constexpr int most_dates = 32;

    const Pixel<V>& pixel;
    int dates, rank;
    V inverse_noise;
    V count[most_dates], shift[most_dates], power[most_dates], energy[most_dates][D], spectrum[D];
    Column basis[D];

    static INLINE V positive(V value) { return maximum(value, splat<V>(root(tiny<V>))); }
    static INLINE V cost(V snr, V energy) { return logarithm(Real(1) + snr) - energy * snr / (Real(1) + snr); }
    static INLINE Complex<V> inner(const Column& a, const Column& b) {
        Complex<V> sum{};
        ROLLED for (int i = 0; i < D; ++i) sum = sum.plus(a[i].conj(), b[i]);
        return sum;
    }
    static void apply(const Hermitian<D, V>& a, const Column& x, Column& result) {
        ROLLED for (int i = 0; i < D; ++i) {
            result[i] = Complex<V>{};
            ROLLED for (int j = 0; j < D; ++j) result[i] = result[i].plus(a(i, j), x[j]);
        }
    }

    Hermitian<D, V> covariance(int t) const {
        Hermitian<D, V> result;
        for (int k = 0; k < D * D; ++k)
            result.part[k] = pixel.load(0, t * D * D + k, dates * D * D) * (inverse_noise * result.part_factor(k));
        return result;
    }
    template <class Weight>
    INLINE Hermitian<D, V> combined(Weight weight) const {
        Hermitian<D, V> sum{};
        ROLLED for (int t = 0; t < dates; ++t) sum = sum.plus(weight(t), covariance(t));
        return sum;
    }
    Spectrum<D, V> pooled() const {
        V total{};
        ROLLED for (int t = 0; t < dates; ++t) total += count[t];
        V share = Real(1) / positive(total);
        return decompose(combined([&](int t) { return count[t] * share; }));
    }
    INLINE V weight(int t, int r) const {
        V snr = power[t] * spectrum[r];
        return count[t] * snr / (Real(1) + snr);
    }

    void measure() {
        ROLLED for (int r = 0; r < rank; ++r) {
            Hermitian<D, V> outer;
            ROLLED for (int i = 0; i < D; ++i) ROLLED for (int j = i; j < D; ++j)
                outer.set(i, j, Complex<V>{}.plus(basis[r][i], basis[r][j].conj()));
            ROLLED for (int t = 0; t < dates; ++t) energy[t][r] = outer.dot(covariance(t));
        }
    }
    // The log-likelihood above that of noise alone.
    V gain() const {
        V sum{};
        ROLLED for (int t = 0; t < dates; ++t) ROLLED for (int r = 0; r < rank; ++r)
            sum -= count[t] * cost(power[t] * spectrum[r], energy[t][r]);
        return sum;
    }

    struct Term {
        V other, energy, count;
    };
    // The better of eq. 6 or 21 and a Fisher scoring step.
    template <class Terms>
    static INLINE V best_factor(V factor, int terms, Terms term) {
        V pull{}, curvature{}, betas{}, gammas{}, weighted{}, counts{}, advantage{};
        ROLLED for (int k = 0; k < terms; ++k) {
            Term a = term(k);
            V snr = factor * a.other, inverse = Real(1) / (Real(1) + snr);
            V weight = a.count * a.other * inverse * inverse, beta = a.count * a.energy * snr * inverse;
            V gamma = (a.count + beta) * inverse;
            pull += weight * (a.energy - Real(1));
            curvature += weight * a.other;
            betas += beta, gammas += gamma, weighted += gamma * a.other, counts += a.count;
        }
        V scored = maximum(pull / positive(curvature), factor * Real(0.125));
        if (terms == 1) return scored;
        V majorised = betas * gammas / positive(counts * weighted);
        ROLLED for (int k = 0; k < terms; ++k) {
            Term a = term(k);
            advantage += a.count * (cost(majorised * a.other, a.energy) - cost(scored * a.other, a.energy));
        }
        return where(advantage >= 0, scored, majorised);
    }

    void update_factors() {
        ROLLED for (int t = 0; t < dates; ++t)
            power[t] = best_factor(power[t], rank, [&](int r) { return Term{spectrum[r], energy[t][r], count[t]}; });
        if (rank == 1) return;
        V total{};
        ROLLED for (int r = 0; r < rank; ++r)
            total += spectrum[r] =
                best_factor(spectrum[r], dates, [&](int t) { return Term{power[t], energy[t][r], count[t]}; });
        ROLLED for (int t = 0; t < dates; ++t) power[t] *= total;
        ROLLED for (int r = 0; r < rank; ++r) spectrum[r] /= positive(total);
    }

    // Eq. 24.
    void procrustes() {
        Column target[D];
        V size{};
        ROLLED for (int r = 0; r < rank; ++r) {
            Hermitian<D, V> sum = combined([&](int t) { return weight(t, r); });
            V shifts{};
            ROLLED for (int t = 0; t < dates; ++t) shifts += weight(t, r) * shift[t];
            ROLLED for (int i = 0; i < D; ++i) sum.part[i] -= shifts;
            apply(sum, basis[r], target[r]);
            size = maximum(size, inner(target[r], target[r]).re);
        }
        V scale = Real(1) / positive(root(size)), anchor = splat<V>(30 * root(epsilon<V>));
        ROLLED for (int r = 0; r < rank; ++r) ROLLED for (int i = 0; i < D; ++i)
            basis[r][i] = target[r][i] = target[r][i] * scale + basis[r][i] * anchor;
        if (rank > 1) {
            Hermitian<D, V> gram{};
            ROLLED for (int r = 0; r < rank; ++r) ROLLED for (int s = r; s < rank; ++s)
                gram.set(r, s, inner(target[r], target[s]));
            Spectrum<D, V> parts = decompose(gram);
            ROLLED for (int r = 0; r < rank; ++r) ROLLED for (int i = 0; i < D; ++i) basis[r][i] = Complex<V>{};
            ROLLED for (int k = 0; k < D; ++k) {
                V factor = Real(1) / root(maximum(parts.values[k], splat<V>(epsilon<V>)));
                ROLLED for (int i = 0; i < D; ++i) {
                    Complex<V> left{};
                    ROLLED for (int s = 0; s < rank; ++s) left = left.plus(target[s][i], parts.vectors.at[s][k]);
                    ROLLED for (int r = 0; r < rank; ++r)
                        basis[r][i] = basis[r][i].plus(left * factor, parts.vectors.at[r][k].conj());
                }
            }
        }
        ROLLED for (int r = 0; r < rank; ++r) {
            ROLLED for (int s = 0; s < r; ++s) {
                Complex<V> overlap = Complex<V>{} - inner(basis[s], basis[r]);
                ROLLED for (int i = 0; i < D; ++i) basis[r][i] = basis[r][i].plus(basis[s][i], overlap);
            }
            V inverse = Real(1) / root(inner(basis[r], basis[r]).re);
            ROLLED for (int i = 0; i < D; ++i) basis[r][i] = basis[r][i] * inverse;
        }
    }

    void turn_pair(int r, int s) {
        Hermitian<D, V> contrast = combined([&](int t) { return weight(t, r) - weight(t, s); });
        Column first, second;
        apply(contrast, basis[r], first);
        apply(contrast, basis[s], second);
        V gap = (inner(basis[r], first).re - inner(basis[s], second).re) * Real(0.5);
        Complex<V> cross = inner(basis[s], first);
        // The leading eigenvector (a, b) of the 2x2 problem, in the form that does not cancel.
        V sum = positive(root(gap * gap + cross.norm()) + magnitude(gap));
        V inverse = Real(1) / root(sum * sum + cross.norm());
        auto keep = gap >= 0;
        Complex<V> a = Complex<V>{where(keep, sum, cross.re), where(keep, V{}, -cross.im)} * inverse;
        Complex<V> b = Complex<V>{where(keep, cross.re, sum), where(keep, cross.im, V{})} * inverse;
        ROLLED for (int i = 0; i < D; ++i) {
            Complex<V> x = basis[r][i], y = basis[s][i];
            basis[r][i] = Complex<V>{}.plus(a, x).plus(b, y);
            basis[s][i] = Complex<V>{}.plus(a.conj(), y) - Complex<V>{}.plus(b.conj(), x);
        }
    }

    // Algorithm 1, from the pooled spectrum, which is multiplied by `scale` to reach unit noise.
    V fit(const Spectrum<D, V>& start, V scale) {
        V least = splat<V>(pixel.setting(7)), total{};
        ROLLED for (int r = 0; r < rank; ++r) {
            total += spectrum[r] = maximum(start.values[D - 1 - r] * scale - Real(1), least);
            ROLLED for (int i = 0; i < D; ++i) basis[r][i] = start.vectors.at[i][D - 1 - r];
        }
        ROLLED for (int r = 0; r < rank; ++r) spectrum[r] /= total;
        measure();
        ROLLED for (int t = 0; t < dates; ++t) {
            V signal{};
            ROLLED for (int r = 0; r < rank; ++r) signal += energy[t][r] - Real(1);
            power[t] = where(count[t] > 0, maximum(signal, least), V{});
        }
        V best = gain();
        Real tolerance = pixel.setting(5);
        auto going = best == best;
        ROLLED for (int iteration = 0; iteration < int(pixel.setting(4)) && any(going); ++iteration) {
            update_factors();
            procrustes();
            ROLLED for (int r = 0; r < rank; ++r) ROLLED for (int s = r + 1; s < rank; ++s) turn_pair(r, s);
            measure();
            V reached = where(going, gain(), best);
            if (tolerance > 0) going = reached - best > tolerance;
            best = reached;
        }
        return best;
    }

    V statistic() {
        dates = int(pixel.setting(0)), rank = int(pixel.setting(1)), inverse_noise = splat<V>(1);
        int tested = int(pixel.setting(3));
        ROLLED for (int t = 0; t < dates; ++t) count[t] = pixel.load(1, t, dates);
        Spectrum<D, V> start = pooled();
        V noise{};
        ROLLED for (int i = 0; i < D - rank; ++i) noise += start.values[i] / Real(D - rank);
        noise = maximum(noise, start.values[D - 1] * pixel.setting(6));
        noise = pixel.setting(2) > 0 ? splat<V>(pixel.setting(2)) : where(noise > 0, noise, splat<V>(1));
        inverse_noise = Real(1) / noise;

        V apart{};
        ROLLED for (int t = 0; t < dates; ++t) {
            Spectrum<D, V> own = decompose<false>(covariance(t));
            shift[t] = own.values[0];
            ROLLED for (int r = 0; r < rank && (tested < 0 || tested == t); ++r) {
                V snr = maximum(own.values[D - 1 - r] - Real(1), V{});
                apart += count[t] * (snr - logarithm(Real(1) + snr));
            }
        }
        V alike = fit(start, inverse_noise);
        if (tested >= 0) {
            count[tested] = V{};
            apart += fit(pooled(), splat<V>(1));
        }
        return maximum(apart - alike, V{});
    }

    INLINE explicit Proportionality(const Pixel<V>& pixel) : pixel(pixel) {}
    static void run(const Pixel<V>& pixel) {
        // Each size takes seconds to compile, so only those that sensors give are built; see glrt.py.
        if constexpr (D <= 4 || D == 6 || D == 12) pixel.store(0, Proportionality(pixel).statistic());
    }
};

SARTORCH_KERNEL(proportionality, Proportionality, 2, 12)
