import numpy as np
import pytest
import torch
from scipy import optimize, stats

from sartorch import io
from sartorch.speckle import covariance, simulate
from sartorch.tasks.change import detect_change, map_change
from sartorch.tasks.change.laws import equality_quantile, wilks_quantile
from sartorch.tasks.change.series import as_series
from sartorch.tasks.change.simulation import roc_area, simulate_series
from sartorch.tasks.change.speckle import measure_speckle

TESTS = ("proportionality", "low-rank", "equality")


def right_part(side=48):
    return (torch.arange(side) >= side * 2 // 3).expand(side, -1)


def test_equality_is_the_wishart_ratio_of_each_window():
    stack = simulate_series(right_part(12), dates=3).numpy()
    stack[1, 4, 5] = np.nan
    statistic = detect_change(stack, "equality")
    assert (type(statistic), statistic.dtype, statistic.shape) == (np.ndarray, np.float32, (12, 12))

    def cost(vectors):
        return len(vectors) * np.linalg.slogdet(vectors.T @ vectors.conj() / len(vectors))[1]

    for row, column in [(0, 0), (5, 5), (4, 5), (11, 7)]:
        window = stack[:, max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3].reshape(3, -1, 3)
        dates = [
            x[np.isfinite(x).all(1)]
            for x, own in zip(window, stack[:, row, column, 0], strict=True)
            if own == own
        ]
        expected = cost(np.concatenate(dates)) - sum(map(cost, dates))
        assert statistic[row, column] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("test", TESTS)
def test_units_and_the_form_of_the_stack_do_not_matter(test):
    stack = simulate_series(right_part(24), fluctuation_db=3)
    stack[0, :8, :8] = 0
    kept, expected = stack.clone(), detect_change(stack, test)
    assert expected.isfinite().all()
    for other in (stack * 1e-6, stack * 1e6, list(stack), covariance(stack)):
        torch.testing.assert_close(detect_change(other, test, looks=1), expected, atol=2e-2, rtol=1e-3)
    assert torch.equal(stack, kept)


def test_bands_add_and_batches_leave_no_seam(monkeypatch):
    stack = simulate(torch.ones(3, 2, 40, 30), 4)
    each = sum(detect_change(stack[:, band], "equality", looks=4) for band in range(2))
    whole = map_change(stack, "equality", looks=4, correlation=0, pfa=0.1)
    for module in ("change.series", "change.texture"):
        monkeypatch.setattr(f"sartorch.tasks.{module}.BATCH_VALUES", 100)
    parts = map_change(stack, "equality", looks=4, correlation=0, pfa=0.1)
    torch.testing.assert_close(parts.statistic, each)
    torch.testing.assert_close(parts, whole)


def test_only_proportionality_sees_past_fluctuating_power():
    changed = right_part(96)
    stack = simulate_series(changed, fluctuation_db=4, strength=0.2)
    ours, *others = (roc_area(detect_change(stack, test), changed) for test in TESTS)
    assert ours > max(0.9, max(others) + 0.1)


def test_a_change_of_power_triggers_only_the_equality_tests():
    stack = simulate_series(torch.ones(96, 96), "power", strength=1)
    ours, *others = (map_change(stack, test, pfa=1e-2).changed.float().mean() for test in TESTS)
    assert ours < 0.02
    assert min(others) > 0.99


@pytest.mark.parametrize("pfa", [1e-2, 1e-3, 1e-8])
@pytest.mark.parametrize("counts", [(25.0, 25.0), (4.0, 110.0)])
def test_the_quantile_of_one_channel_is_that_of_the_beta_law(counts, pfa):
    level = float(equality_quantile(torch.tensor([counts]), 1, 1, pfa))
    (m, n), law = counts, stats.beta(*counts)

    def excess(share):
        return -m * np.log(share * (m + n) / m) - n * np.log((1 - share) * (m + n) / n) - level

    low, high = (optimize.brentq(excess, end, m / (m + n)) for end in (1e-12, 1 - 1e-12))
    assert law.cdf(low) + law.sf(high) == pytest.approx(pfa, rel=0.15)


def test_the_quantile_of_matrices_holds_with_few_samples_and_tends_to_wilks():
    vectors = torch.randn(20_000, 2, 4, 5, dtype=torch.complex64)
    means = vectors @ vectors.mH / 5
    ratio = 10 * means.mean(1).slogdet().logabsdet - 5 * means.slogdet().logabsdet.sum(1)
    assert (ratio > equality_quantile(torch.tensor([[5, 0, 5]]), 4, 1, 0.02)).float().mean() == pytest.approx(
        0.02, rel=0.15
    )
    limit = stats.chi2.isf(1e-3, 18) / 2
    assert float(wilks_quantile(torch.tensor(18), 1e-3)) == pytest.approx(limit)
    assert float(equality_quantile(torch.full((1, 3), 5000), 3, 1, 1e-3)) == pytest.approx(limit, rel=2e-3)


@pytest.mark.parametrize(
    ("test", "correlation", "pfa"),
    [
        ("proportionality", 0, 1e-3),
        ("proportionality", 0.5, 1e-2),
        ("low-rank", 0, 1e-2),
        ("equality", 0.5, 1e-2),
    ],
)
def test_false_alarms_of_matrices(test, correlation, pfa):
    side = 224 if pfa == 1e-2 else 448
    stack = simulate_series(torch.zeros(side, side), dates=3, correlation=correlation)
    assert 1 / 1.5 < map_change(stack, test, pfa=pfa).changed.float().mean() / pfa < 1.5


@pytest.mark.parametrize(
    ("looks", "correlation", "texture", "holes"), [(1, 0, 0, 0.4), (4.4, 0.6, 0, 0), (4, 0, 0.7, 0)]
)
def test_false_alarms_of_intensities(looks, correlation, texture, holes):
    stack = simulate((texture * torch.randn(512, 512)).exp().expand(3, -1, -1), looks, correlation)
    stack[torch.rand(stack.shape) < holes] = torch.nan
    for pfa in (1e-2, 1e-3):
        maps = map_change(stack, "equality", pfa=pfa)
        assert 1 / 1.5 < maps.changed[maps.statistic.isfinite()].float().mean() / pfa < 1.5


def test_speckle_is_measured_through_texture_and_change():
    truth = torch.randn(160, 160).exp().repeat(3, 1, 1)
    truth[1:, 40:90, 30:] *= 5
    looks, correlation = measure_speckle(as_series(simulate(truth, 3, (0.6, 0.2))))
    assert looks == pytest.approx(3, rel=0.07)
    assert correlation == pytest.approx((0.6, 0.2), abs=0.05)


@pytest.mark.parametrize("test", ["proportionality", "equality"])
def test_the_first_change_is_dated_across_gaps(test):
    stack = simulate_series(right_part(), dates=5, first_change=2, strength=1)
    stack[2, 24:], stack[1:, :4, :4] = torch.nan, torch.nan
    maps = map_change(stack, test, pfa=1e-2)
    assert (maps.first_change[:24, 36:] == 2).float().mean() > 0.95
    assert (maps.first_change[24:, 36:] == 3).float().mean() > 0.95
    assert torch.equal(maps.first_change >= 0, maps.changed)
    assert maps.statistic[:4, :4].isnan().all()
    assert maps.statistic.isnan().sum() == 16


def test_one_date_against_the_others_and_a_rank_from_the_data():
    stack = simulate_series(right_part(), size=4, rank=2, snr_db=20, first_change=3, strength=1)
    torch.testing.assert_close(detect_change(stack, rank=None), detect_change(stack, rank=2))
    maps = map_change(stack, rank=2, date=-1, pfa=1e-2)
    assert (maps.first_change[:, 36:] == 3).all()
    assert maps.changed[:, :28].float().mean() < 0.03
    assert detect_change(stack, rank=2, date=0)[:, 36:].mean() < maps.statistic[:, 36:].mean() / 2


@pytest.mark.parametrize(
    "stack", [torch.ones(2, 9, 9), torch.zeros(3, 9, 9, 2) * 1j, torch.ones(2, 1, 30) * 1j]
)
def test_constant_dates_have_not_changed(stack):
    maps = map_change(stack, "auto", pfa=0.05)
    assert maps.statistic.max() < 1e-3
    assert maps.threshold.min() > 0
    assert not maps.changed.any()


def weather_series(dates=12, side=96):
    """Textured VV and VH whose every date has a gain of its own, and whose speckle lasts for some dates."""
    gains = 10 ** (0.1 * torch.tensor([0, 0.5, -0.4, 2, 0, -1, 0.3, 0, 1.2, -0.5, 0, 0.4])[:dates])
    ground = (0.4 * torch.randn(2, side, side)).exp()
    lasting = simulate(torch.ones(dates // 4, 2, side, side), 3).repeat_interleave(4, 0)
    return gains[:, None, None, None] * ground * (lasting + simulate(torch.ones_like(lasting), 3)) / 2


def test_a_long_series_marks_floods_and_ships_but_not_weather():
    stack = weather_series()
    stack[7, :, :, :60] *= 0.15  # Most of the scene, so that the dry part is the minority.
    stack[9, :, 40:43, 80:83] *= 20
    maps = map_change(stack, "auto", window=None)
    assert (maps.first_change[:, :58] == 7).float().mean() > 0.97
    assert maps.first_change[41, 81] == 9
    assert maps.changed[:36, 63:].float().mean() < 0.01
    assert torch.equal(maps.changed, maps.statistic > maps.threshold)
    assert map_change(stack, "auto", window=None, min_change=0).changed[:36, 63:].float().mean() > 0.5


def test_a_change_that_lasts_counts_from_half_the_size():
    gains = 10 ** (0.2 * (torch.arange(20) % 7 == 3))
    stack = gains[:, None, None] * simulate(torch.ones(20, 64, 64), 20, seed=0)
    stack[11:, :12] *= 10**-0.26
    stack[11, 52:] *= 10**-0.26
    stack[9, :6] = torch.nan
    maps = map_change(stack, "auto", window=3)
    assert (maps.first_change[:11] == 11).float().mean() > 0.95
    assert maps.changed[14:].float().mean() < 0.01
    assert map_change(stack, "auto", window=3, min_change=6).changed.float().mean() < 0.01


def test_a_flood_of_the_whole_scene_is_no_weather():
    stack = weather_series(side=48)
    stack[6] *= 0.1
    assert (map_change(stack, "auto").first_change == 6).float().mean() > 0.97


def test_a_long_series_without_drift_keeps_its_false_alarm_rate():
    maps = map_change(simulate(torch.ones(8, 256, 256), 4), "auto", window=3, pfa=1e-2)
    assert maps.changed.float().mean() == pytest.approx(1e-2, rel=0.25)


def test_min_change_is_a_size_in_decibels():
    stack = torch.ones(3, 30, 30)
    stack[2, :, :10], stack[2, :, 20:] = 10**0.29, 10**-0.31
    maps = map_change(stack, "equality", window=1, looks=1000, correlation=0, min_change=3)
    assert torch.equal(maps.changed, right_part(30))


def test_the_real_town_is_mostly_unchanged(shared_data):
    files = sorted((shared_data / "s1-opera-dualpol-stack").glob("*.tif"))
    stack = np.concatenate([io.read(file).pixels for file in files]).reshape(21, 2, 100, 100)
    stack[15:, :, 55:70, 55:70] *= 0.25
    maps = map_change(stack, "auto", window=None)
    assert maps.changed.mean() < 0.15
    assert (maps.first_change[56:69, 56:69] == 15).mean() > 0.85


@pytest.mark.parametrize("given", [False, True])
def test_false_alarms_follow_looks_that_vary(given):
    looks = torch.where(torch.arange(384) < 192, 2.0, 10.0).expand(256, -1)
    stack = torch.distributions.Gamma(looks, looks).sample((3,))
    changed = map_change(stack, "equality", looks=looks if given else None, pfa=1e-2).changed.float()
    for half in (changed[:, :180], changed[:, 204:]):
        assert 1 / 1.6 < half.mean() / 1e-2 < 1.6


def test_looks_by_date_weigh_the_dates():
    stack, looks = torch.tensor([1.0, 3.0])[:, None, None].expand(2, 5, 5), np.array([2.0, 6.0])
    expected = 9 * (8 * np.log((2 + 18) / 8) - 6 * np.log(3))
    assert detect_change(stack, "equality", window=3, looks=looks)[2, 2] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "clip"), [(1.0, -np.inf), (np.ones((256, 256)), -np.inf), (None, -np.inf), (None, 1e-7)]
)
def test_a_subtracted_floor_raises_no_alarms_on_dark_water(noise, clip):
    stack = (simulate(torch.where(right_part(256), 21, 1.1).expand(3, -1, -1), 5) - 1).clamp(min=clip)
    changed = map_change(stack, "equality", noise=noise, pfa=1e-2).changed.float()
    assert 1 / 1.6 < changed[:, 180:].mean() / 1e-2 < 1.6
    # With nearly half of it clipped the water is no longer gamma, and its looks come out too high.
    assert 1 / 1.6 < changed[:, :160].mean() / 1e-2 < (3.5 if clip > 0 else 1.6)


def test_a_raster_of_noise_in_the_low_rank_tests_is_its_number():
    stack = 2 * simulate_series(right_part(16))
    given = detect_change(stack, noise=torch.full((16, 16), 4.0))
    torch.testing.assert_close(given, detect_change(stack, noise=4.0))


@pytest.mark.parametrize("test", TESTS)
def test_single_precision_as_on_a_gpu_gives_the_same_statistic(test, monkeypatch):
    stack = 1e-6 * simulate_series(right_part(24), snr_db=30, strength=0.02)
    expected = detect_change(stack, test)
    monkeypatch.setattr("sartorch.tasks.change.series.bulk_dtype", lambda device: torch.float32)
    assert next(as_series(stack).windows(3))[0].dtype == torch.float32
    torch.testing.assert_close(detect_change(stack, test), expected, atol=0.15, rtol=1e-3)


def test_the_roc_area_is_the_rank_statistic():
    changed = torch.rand(500) > 0.7
    scores = (torch.randn(500) + changed).round()
    expected = stats.mannwhitneyu(scores[changed], scores[~changed]).statistic / (
        changed.sum() * (~changed).sum()
    )
    assert roc_area(scores, changed) == pytest.approx(float(expected))


VECTORS = torch.ones(2, 8, 8, 3) * 1j


@pytest.mark.parametrize(
    ("stack", "options", "message"),
    [
        (VECTORS[:1], {}, "single date"),
        (torch.ones(8, 8), {}, "single date"),
        (covariance(VECTORS[0]), {}, "single date"),
        ([VECTORS[0], VECTORS[1, :7]], {}, "different grids"),
        (VECTORS, {"rank": 3}, "rank 3 for D = 3"),
        (VECTORS, {"rank": 0}, "at least 1"),
        (torch.ones(2, 8, 8), {"test": "proportionality"}, "use the equality test"),
        (torch.ones(2, 20, 20, 2), {"test": "equality"}, "bands of intensity go first"),
        (-torch.ones(2, 8, 8), {"test": "equality"}, "dB"),
        (torch.ones(2, 8, 8, 13) * 1j, {}, "limit is 12"),
        (VECTORS, {"test": "omnibus"}, "unknown test"),
        (VECTORS, {"window": 4}, "odd"),
        (VECTORS, {"window": 1, "test": "equality"}, "widen the window"),
        (VECTORS, {"looks": 0}, "looks"),
        (VECTORS, {"noise": -1.0}, "noise"),
        (VECTORS, {"looks": np.ones((8, 7))}, "raster of 8 x 8"),
        (VECTORS, {"noise": -np.ones((8, 8))}, "not negative"),
        (VECTORS, {"test": "proportionality", "min_change": 3}, "use the equality test"),
        (VECTORS, {"min_change": -1, "test": "equality"}, "min_change must be"),
        (VECTORS, {"date": 2}, "2 dates"),
        (VECTORS, {"pfa": 0}, "pfa"),
        (VECTORS, {"correlation": 1.0}, "correlation"),
        (VECTORS * torch.nan, {}, "no pixel has data"),
    ],
)
def test_bad_input_is_named(stack, options, message):
    with pytest.raises(ValueError, match=message):
        map_change(stack, **options)


def test_intensities_get_the_equality_test_by_default():
    stack = torch.empty(3, 24, 24).exponential_()
    assert torch.equal(detect_change(stack, looks=1), detect_change(stack, "equality", looks=1))
