"""The series despecklers' laws and arguments. tests/quality holds what the trained network achieves."""

import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter

import sartorch
from sartorch import solvers, speckle


def series(dates=5, size=1, looks=3, shape=(40, 45)):
    truth = speckle.polsar_scene(speckle.landscape(shape))[..., :size, :size].expand(dates, -1, -1, -1, -1)
    noisy = speckle.simulate(truth, looks, seed=0)
    return (truth, noisy) if size > 1 else (truth[..., 0, 0].real, noisy[..., 0, 0].real)


def divergence(found, truth):
    return float((found / truth + truth / found - 2).mean())


@pytest.fixture(params=["mulog", "quegan", "tv"])
def despeckle(request):
    options = {"denoiser": "tv"} if request.param == "tv" else {"method": request.param}
    return lambda stack, **more: sartorch.despeckle_series(stack, **options, **more)


def test_quegan_is_the_published_formula():
    noisy = series()[1].double().numpy()
    local = uniform_filter(noisy, (1, 7, 7))
    expected = local * (noisy / local).mean(0)
    found = sartorch.despeckle_series(noisy, method="quegan")
    np.testing.assert_allclose(found[:, 3:-3, 3:-3], expected[:, 3:-3, 3:-3], rtol=1e-8)


@pytest.mark.parametrize("denoiser", [None, "tv"])
def test_a_series_beats_its_dates_alone(denoiser):
    truth, noisy = series(8)
    alone = divergence(sartorch.despeckle(noisy, denoiser=denoiser), truth)
    assert divergence(sartorch.despeckle_series(noisy, denoiser=denoiser), truth) < 0.6 * alone


@pytest.mark.parametrize(("size", "looks", "dates"), [(2, 1, 2), (3, 1, 4), (3, 5, 1)])
def test_matrices_come_back_hermitian_positive_definite(despeckle, size, looks, dates):
    clean, mean = despeckle(series(dates, size, looks, (17, 20))[1], return_mean=True)
    assert torch.equal(clean, clean.mH)
    assert torch.linalg.eigvalsh(clean.cdouble()).min() > 0
    torch.testing.assert_close(mean, clean.mean(0))


def test_neither_units_nor_the_gain_of_a_date_nor_an_unrelated_band_matter(despeckle):
    noisy = series()[1]
    expected, gains = despeckle(noisy), torch.tensor([1e-12, 1, 3, 1e5, 1e12]).view(-1, 1, 1)
    torch.testing.assert_close(despeckle(noisy * gains) / gains, expected, rtol=5e-3, atol=0)
    both = despeckle(torch.stack([torch.rand_like(noisy), noisy], 1))
    torch.testing.assert_close(both[:, 1], expected, rtol=5e-3, atol=0)


def test_bands_that_change_together_help_each_other_but_share_no_ship():
    moisture = torch.nn.functional.interpolate(0.3 * torch.randn(6, 1, 8, 8), scale_factor=8, mode="bicubic")
    truth = moisture.exp().repeat(1, 2, 1, 1)
    truth[2, 0, 30:33, 30:33] *= 100
    noisy = speckle.simulate(truth, 4, seed=0)
    together, apart = sartorch.despeckle_series(noisy)[:, 1], sartorch.despeckle_series(noisy[:, 1])
    assert divergence(together, truth[:, 1]) < 0.9 * divergence(apart, truth[:, 1])
    assert float(together[2, 31, 31] / apart[2, 31, 31]) == pytest.approx(1, abs=0.05)


def test_each_date_keeps_its_own_footprint(despeckle):
    noisy = torch.stack([series()[1]] * 2, 1)
    noisy[0, :, :, :20], noisy[2, 1], noisy[3], noisy[:, :, 5, 5] = torch.nan, torch.nan, torch.nan, torch.nan
    clean, mean = despeckle(noisy, return_mean=True)
    assert torch.equal(clean > 0, noisy.isfinite())
    torch.testing.assert_close(mean, clean.nanmean(0), equal_nan=True)


def test_no_seam_shows_where_brighter_dates_end():
    gains = torch.tensor([1.0, 1, 1, 5, 5, 5]).view(-1, 1, 1)
    noisy = speckle.simulate(gains.expand(-1, 96, 64), 4, seed=0)
    noisy[3:, :, 32:] = torch.nan
    profile = 10 * sartorch.despeckle_series(noisy)[:3].mean((0, 1)).log10()
    assert profile.diff().abs().max() < 0.06
    assert profile.abs().max() < 0.2


def test_the_looks_of_each_date_are_found_under_texture_that_misleads_one_date():
    ground = (0.5 * torch.randn(96, 96)).exp()
    noisy = torch.stack(
        [speckle.simulate(ground, looks, seed=k) for k, looks in enumerate([4, 4, 4, 16, 4, 4])]
    )
    looks = solvers.SeriesDespeckler("tv").calibrate(noisy).looks
    np.testing.assert_allclose(looks, [4, 4, 4, 16, 4, 4], rtol=0.3)


def test_speckle_that_the_ground_keeps_is_not_taken_for_looks():
    fields = [speckle.single_look(torch.ones(4, 96, 96), seed=0)]
    for date in range(1, 10):
        fields.append(
            0.85 * fields[-1] + (1 - 0.85**2) ** 0.5 * speckle.single_look(torch.ones(4, 96, 96), seed=date)
        )
    looks = solvers.SeriesDespeckler("tv").calibrate(torch.stack(fields).abs().square().mean(1)).looks
    np.testing.assert_allclose(looks, 4, rtol=0.25)


def test_runs_of_dates_and_rasters_change_nothing(informed_network, monkeypatch):
    solver, noisy = solvers.SeriesDespeckler(informed_network()), series()[1]
    expected = solver(noisy, 3, noise=1e-3)
    monkeypatch.setattr("sartorch.solvers.series.stack._VALUES_AT_ONCE", 4000)
    for looks in (torch.full((5,), 3.0), torch.full((40, 45), 3.0), torch.full((5, 40, 45), 3.0)):
        torch.testing.assert_close(solver(noisy, looks, noise=looks / 3000), expected, rtol=2e-3, atol=0)


def test_the_gradient_is_that_of_finite_differences(informed_network):
    solver, noisy = (
        solvers.SeriesDespeckler(informed_network()).double(),
        series(3, shape=(9, 10))[1].double(),
    )
    calibration, direction = solver.calibrate(noisy, 3), noisy * torch.randn_like(noisy)

    def total(stack):
        return solver(stack, None, calibration).log().square().sum()

    (gradient,) = torch.autograd.grad(total(noisy.requires_grad_()), noisy)
    with torch.no_grad():
        expected = (total(noisy + 1e-6 * direction) - total(noisy - 1e-6 * direction)) / 2e-6
    assert float((gradient * direction).sum()) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize(
    ("stack", "options", "message"),
    [
        (np.ones((20, 20)), {}, "a series is real"),
        (np.ones((3, 20, 20, 2), complex), {}, "sartorch.covariance"),
        (np.ones((0, 20, 20)), {}, "empty"),
        (-np.ones((3, 20, 20)), {}, "dB"),
        (np.ones((3, 20, 20)), {"looks": [1, 2]}, "looks has shape"),
        (np.ones((3, 20, 20)), {"looks": -1}, "positive"),
        (np.ones((3, 20, 20)), {"method": "boxcar"}, "mulog, quegan"),
        (np.ones((3, 20, 20)), {"method": "quegan", "denoiser": "tv"}, "no denoiser"),
    ],
)
def test_bad_input_is_named(stack, options, message):
    with pytest.raises(ValueError, match=message):
        sartorch.despeckle_series(stack, **options)


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 2, 9), (3, 24, 24)])
def test_a_constant_series_stays_near_its_level(despeckle, shape):
    np.testing.assert_allclose(despeckle(np.full(shape, 7.0)), 7, rtol=0.15)
