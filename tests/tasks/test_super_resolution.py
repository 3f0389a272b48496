import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.io import loadmat

from sartorch import super_resolve
from sartorch.operators import BlurDecimate
from sartorch.speckle.simulation.scenes import landscape
from sartorch.tasks import super_resolution
from sartorch.tasks.super_resolution import bicubic, degrade


def gain_over_spline(truth, **options):
    """In dB. SciPy degrades and interpolates, so that no shift can hide in our own operator."""
    coarse = ndimage.gaussian_filter(truth, 2, radius=2)[::2, ::2]
    coarse = coarse + np.random.default_rng(0).normal(0, coarse.std() * 10**-1.5, coarse.shape)
    spline = ndimage.map_coordinates(coarse, np.indices(truth.shape) / 2, mode="nearest")
    fine = super_resolve(coarse.astype(np.float32), **options)
    return 20 * np.log10(np.linalg.norm(spline - truth) / np.linalg.norm(fine - truth))


@pytest.fixture
def coarse():
    return degrade(landscape((48, 40), 0).mean(-1), seed=0).abs()


def test_the_authors_scenes_gain_a_decibel(shared_data):
    scenes = [loadmat(shared_data / f"cauchysar/{name}_cr.mat")["x2"] for name in ("CL1", "CL8")]
    assert np.mean([gain_over_spline(scene[:320, :320].astype(float)) for scene in scenes]) > 1


@pytest.mark.parametrize(
    ("penalty", "domain"),
    [("cauchy", "subbands"), ("l1", "subbands"), ("tv", "subbands"), ("cauchy", "pixels"), ("gmc", "pixels")],
)
def test_every_penalty_beats_interpolation(penalty, domain):
    assert gain_over_spline(landscape(64, 0).mean(-1).double().numpy(), penalty=penalty, domain=domain) > 0.5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_and_batch_mates_do_not_matter(coarse, scale):
    batch = super_resolve(torch.stack([coarse * scale, torch.rand_like(coarse)]), iterations=10)
    torch.testing.assert_close(batch[0] / scale, super_resolve(coarse, iterations=10), atol=1e-4, rtol=0)


def test_nodata_stays_and_spoils_nothing(coarse):
    holed = coarse.numpy().copy()
    holed[:, :4] = holed[10, 10] = np.nan
    fine = super_resolve(holed)
    np.testing.assert_array_equal(np.isnan(fine), np.isnan(holed).repeat(2, 0).repeat(2, 1))
    assert np.nanmean(np.abs(fine - super_resolve(coarse.numpy()))) < 0.03 * coarse.mean()
    assert np.isnan(super_resolve(np.full((4, 4), np.nan))).all()


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_image_stays_flat(level):
    np.testing.assert_allclose(super_resolve(np.full((1, 5), level), 3), np.full((3, 15), level), rtol=1e-6)


def test_a_bright_point_rings_no_pixel_to_zero():
    image = torch.ones(16, 16)
    image[8, 8] = 1e4
    assert super_resolve(image).min() > 0.2


def test_tiles_leave_no_seam(monkeypatch):
    coarse = degrade(landscape((32, 192), 0).mean(-1), seed=0)
    whole = super_resolve(coarse)
    monkeypatch.setattr(super_resolution, "_TILE", 64)
    torch.testing.assert_close(super_resolve(coarse), whole, atol=1e-3, rtol=0)


def test_bicubic_on_the_footprint_is_torchs(coarse):
    expected = torch.nn.functional.interpolate(coarse[None, None], scale_factor=2, mode="bicubic")
    torch.testing.assert_close(bicubic(coarse[None, None], BlurDecimate(grid="footprint")), expected)


def test_gradients_follow_the_data():
    x = (1 + torch.rand(3, 3, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: super_resolve(x, iterations=2), x, fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [{"factor": 0}, {"penalty": "l2"}, {"domain": "x"}, {"grid": "x"}, {"strength": 0}, {"bsnr": np.nan}],
)
def test_bad_options_are_named(coarse, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        super_resolve(coarse, **options)
