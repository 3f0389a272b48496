"""The thermal floor and the local looks: their estimates, and what a solver makes of them."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, special

import sartorch
from sartorch import speckle
from sartorch.speckle.fields import as_planes
from sartorch.speckle.thermal import mean_below_floor, remove_floor


def coast(level, looks=4.4, correlation=0.0):
    """Land beside water at ``level`` times a floor of 1 that was subtracted."""
    truth = torch.cat([torch.full((160, 64), 30.0), torch.full((160, 96), float(level))], 1)
    return speckle.simulate(truth + 1, looks, correlation, seed=0) - 1


def mosaic(few=2, many=10):
    return torch.cat([speckle.simulate(torch.ones(96, 80), looks, seed=looks) for looks in (few, many)], 1)


def looks_of(image):
    return image.mean() ** 2 / image.var()


@pytest.mark.parametrize("level", [1, 0.3, 0.1])
@pytest.mark.parametrize(("looks", "correlation"), [(2, 0), (4.4, 0), (4.4, 0.6)])
@pytest.mark.parametrize("clip", [None, 0, 1e-4])
def test_the_floor_is_found(level, looks, correlation, clip):
    noisy = coast(level, looks, correlation)
    noisy = noisy if clip is None else torch.where(noisy > 0, noisy, clip)
    found = speckle.estimate_noise(*as_planes(2e-3 * noisy))
    assert float(found.floor) == pytest.approx(2e-3, rel=0.25)
    assert float(found.looks) == pytest.approx(looks, rel=0.3)
    assert (found.clip > -1) == (clip is not None)


def test_the_floor_is_found_when_resampling_hides_the_clipping():
    resampled = torch.from_numpy(ndimage.uniform_filter(coast(1, 4.4, 0.5).clamp(min=1e-4).numpy(), 2))
    water, land = resampled[:, 70:], resampled[:, :60]
    floor = speckle.estimate_noise(*as_planes(resampled)).floor
    assert float(looks_of(water + floor) / looks_of(land + floor)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("looks", "correlation"), [(1, 0), (1, 0.7), (4, 0), (4, 0.5), (30, 0)])
def test_plain_speckle_has_no_floor_and_even_looks(looks, correlation):
    fields = speckle.landscape(160).square().mean(-1)
    planes, mask = as_planes(
        speckle.simulate(torch.stack([fields, torch.ones_like(fields)]), looks, correlation)
    )
    found = speckle.estimate_noise(planes, mask)
    assert not found.floor.any()
    relative = speckle.local_looks(planes, mask, found) / found.looks.view(-1, 1, 1, 1)
    assert (relative[1] - 1).abs().max() < 1e-5
    assert (relative[0].log().abs() > 0.2).float().mean() < 0.1


@pytest.mark.parametrize(("looks", "correlation"), [(4.4, 0.6), (10, 0)])
def test_dark_texture_is_no_floor(shared_data, looks, correlation):
    paths = sorted((shared_data / "set12").glob("*.png"))
    grey = torch.tensor(np.array([Image.open(path).convert("L") for path in paths])) / 255
    noisy = speckle.simulate((grey + 0.03) ** 2, looks, correlation, seed=0)
    assert not speckle.estimate_noise(*as_planes(noisy)).floor.any()


def test_a_border_of_zeros_is_no_floor():
    noisy = speckle.simulate(torch.ones(128, 128), 4, seed=0)
    noisy[:, :21] = 0
    assert speckle.estimate_noise(*as_planes(noisy)).floor == 0


def test_each_half_of_a_mosaic_gets_its_own_looks():
    planes, mask = as_planes(mosaic())
    looks = speckle.local_looks(planes, mask, speckle.estimate_noise(planes, mask, floor=torch.zeros(1)))[
        0, 0
    ]
    assert float(looks[:, :60].median()) == pytest.approx(2, rel=0.15)
    assert float(looks[:, 100:].median()) == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("looks", [1.0, 2.0, 4.4, 10.0])
def test_the_mean_below_the_floor_is_the_gamma_laws(looks):
    share = np.array([0.01, 0.1, 0.3, 0.6])
    bound = special.gammaincinv(looks, share)
    exact = special.gammainc(looks + 1, bound) / share * looks / bound
    np.testing.assert_allclose(mean_below_floor(torch.tensor(share), torch.tensor(looks)), exact, rtol=0.04)


def test_removing_the_floor_lowers_each_eigenvalue_and_keeps_it_positive(hermitian):
    matrices = hermitian(3, 1, 1, 1, eigenvalues=[0.5, 2.0, 9.0])
    result = sartorch.linalg.unpack(
        remove_floor(sartorch.linalg.pack(matrices), torch.ones(1, 1, 1, 1).double())
    )
    values = torch.linalg.eigvalsh(result).flatten()
    assert 0 < values[0] < 1e-3
    torch.testing.assert_close(values[1:], torch.tensor([1.0, 8.0]).double(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("looks", [None, np.tile(np.repeat([2.0, 10.0], 80), (96, 1))])
def test_a_gaussian_denoiser_smooths_both_halves_of_a_mosaic(looks):
    clean = sartorch.despeckle(mosaic(), looks, denoiser="drunet")
    alone = sartorch.despeckle(mosaic()[:, :80], 2, denoiser="drunet")
    assert min(looks_of(clean[:, :65]), looks_of(clean[:, 95:])) > 0.4 * looks_of(alone[:, :65])


def test_a_gaussian_denoiser_keeps_the_level_of_water_with_negative_pixels():
    noisy = coast(0.5)
    water = sartorch.despeckle(noisy, denoiser="drunet")[:, 80:]
    assert float(water.mean()) == pytest.approx(0.5, rel=0.15)
    assert water.std() < ndimage.uniform_filter(noisy.numpy(), 7)[:, 80:].std()


@pytest.mark.parametrize("size", [1, 2])
def test_a_given_floor_is_a_shift(size):
    noisy = speckle.simulate(speckle.polsar_scene(speckle.landscape(32))[..., :size, :size], 5, seed=0)
    floor, eye = 1e-3, torch.eye(size)
    shifted = sartorch.despeckle(noisy + floor * eye, 5, denoiser="tv", noise=0) - floor * eye
    for noise in (floor, np.full((32, 32), floor)):
        found = sartorch.despeckle(noisy, 5, denoiser="tv", noise=noise)
        assert (found - shifted).abs().max() < 0.05 * floor + 1e-3 * shifted.abs().max()


def test_a_constant_raster_of_looks_is_that_number_and_another_is_followed():
    noisy = mosaic().numpy()
    raster = np.full(noisy.shape, 2.0)
    raster[0, 0] = np.nan
    even = sartorch.despeckle(noisy, 2, denoiser="tv", noise=0)
    np.testing.assert_allclose(sartorch.despeckle(noisy, raster, denoiser="tv", noise=0), even, rtol=1e-3)
    raster[:, 80:] = 400
    trusting = sartorch.despeckle(noisy, raster, denoiser="tv", noise=0)
    assert np.abs(trusting - noisy)[:, 90:].mean() < 0.5 * np.abs(even - noisy)[:, 90:].mean()


def test_tiles_and_batches_get_the_noise_model_of_the_whole(informed_network):
    solver, noisy = sartorch.MuLoG(informed_network()), torch.cat([coast(0.3)[:96], mosaic()])
    calibration = solver.calibrate(noisy)
    assert calibration.noise > 0 and not calibration.maps
    whole = solver(noisy)
    torch.testing.assert_close(solver(noisy[40:], None, calibration)[48:], whole[88:], rtol=5e-3, atol=0)
    torch.testing.assert_close(
        solver(torch.stack([torch.rand_like(noisy), 1e9 * noisy]))[1] / 1e9, whole, rtol=3e-3, atol=0
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -26.0}, "not negative"),
        ({"noise": np.full((20, 20), -26.0)}, "not in dB"),
        ({"noise": "high"}, "must be a number"),
        ({"looks": np.ones((20, 21))}, r"shape \(20, 21\)"),
        ({"denoiser": "tv", "return_uncertainty": True}, "uncertainty"),
        ({"method": "boxcar", "return_uncertainty": True}, "uncertainty"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sartorch.despeckle(np.random.default_rng(0).random((20, 20)), **options)


def test_the_uncertainty_has_one_value_per_pixel_and_changes_no_result(informed_network):
    network = informed_network()
    noisy = speckle.simulate(
        speckle.polsar_scene(speckle.landscape((20, 27))).expand(2, -1, -1, -1, -1), 3
    ).numpy()
    noisy[1, 3, 4] = np.nan
    clean, deviation = sartorch.despeckle(noisy, denoiser=network, return_uncertainty=True)
    np.testing.assert_array_equal(clean, sartorch.despeckle(noisy, denoiser=network))
    assert deviation.shape == (2, 20, 27) and deviation.dtype == np.float32
    assert np.array_equal(np.argwhere(~(deviation > 0)), [[1, 3, 4]])
