import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.io import loadmat

from sartorch import io, solvers, super_resolve
from sartorch.operators import BlurDecimate
from sartorch.speckle import simulate
from sartorch.speckle.simulation.scenes import landscape
from sartorch.tasks.super_resolution import SuperResolver, bicubic, degrade, resolver
from sartorch.tasks.super_resolution.estimation import spread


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


@pytest.mark.parametrize("name", ["CL1", "CL8"])
def test_the_authors_scenes_gain_without_being_told_the_degradation(shared_data, name):
    scene = loadmat(shared_data / f"cauchysar/{name}_cr.mat")["x2"]
    assert gain_over_spline(scene[:320, :320].astype(float)) > 1.5


@pytest.mark.parametrize(("name", "row", "column"), [("CL1", 0, 300), ("CL8", 300, 300)])
def test_the_network_beats_the_penalty_on_small_scenes_that_it_never_saw(shared_data, name, row, column):
    scene = loadmat(shared_data / f"cauchysar/{name}_cr.mat")["x2"][row:, column:][:192, :192].astype(float)
    assert gain_over_spline(scene) > gain_over_spline(scene, penalty="cauchy") > 1


def test_the_network_serves_unless_a_penalty_is_asked_for(coarse):
    cauchy = super_resolve(coarse, penalty="cauchy")
    torch.testing.assert_close(super_resolve(coarse, iterations=40), cauchy)
    assert not torch.allclose(super_resolve(coarse), cauchy, atol=1e-3)
    for options in ({"factor": 3}, {"strength": 2}, {"domain": "pixels"}, {"denoiser": "tv"}):
        assert not SuperResolver(**options).uses_network


@pytest.mark.parametrize(("looks", "correlation"), [(1, 0.8), (4, 0.85), (12, 0.7)])
def test_oversampled_speckle_is_not_taken_for_blur(looks, correlation):
    for ground in (torch.ones(96, 96), landscape(96, 0).mean(-1)):
        assert SuperResolver().fit(simulate(ground, looks, correlation, seed=0)).looks


@pytest.mark.parametrize("grid", ["centres", "footprint"])
def test_a_bright_target_keeps_its_power_and_edges_do_not_overshoot(grid):
    truth = torch.ones(64, 64)
    truth[:, 40:54], truth[20, 16] = 10, 1e4
    power = torch.tensor(ndimage.gaussian_filter(truth, 0.6))
    fine = super_resolve(power, grid=grid)
    assert fine.mean() == pytest.approx(float(power.mean()), rel=0.01)
    assert 0.85 < fine[80:].min() < fine[80:].max() < 11.5
    assert fine.max() == fine[40:42, 32:34].max() > 0.95 * power.max()


@pytest.mark.parametrize(("units", "exponent"), [("intensity", 1), ("amplitude", 2)])
def test_the_authors_ships_do_not_ring(shared_data, units, exponent):
    image = loadmat(shared_data / "cauchysar/CL1_cr.mat")["x2"][20:148, 300:428].astype("f4")
    fine = super_resolve(image, units=units)
    assert np.mean(fine**exponent) == pytest.approx(np.mean(image**exponent), rel=0.03)
    assert np.quantile(fine, 0.01) >= np.quantile(image, 0.01) and fine.max() < 2 * image.max()


@pytest.mark.parametrize(
    "pattern", ["s1-sen1floods11/*S1Hand.tif", "s1-opera-dualpol-stack/*20211119T*VV.tif"]
)
def test_real_products_keep_their_power(shared_data, pattern):
    power = io.read(next(shared_data.glob(pattern))).pixels[0, -312:, -312:][:128, :128]
    fine = super_resolve(power, grid="footprint")
    assert fine.mean() == pytest.approx(power.mean(), rel=0.02) and fine.min() > power.min()


@pytest.mark.parametrize(
    ("factor", "blur", "size", "bsnr"), [(2, 2.0, 5, 30), (2, 0.8, 5, 20), (2, 2.0, 11, 35), (3, 2.0, 9, 25)]
)
def test_the_blur_and_the_noise_are_found(factor, blur, size, bsnr):
    truth = landscape(384, 1).mean(-1) + 1
    coarse = ndimage.gaussian_filter(truth.numpy(), blur, radius=size // 2)[::factor, ::factor]
    coarse += np.random.default_rng(0).normal(0, coarse.std() * 10 ** (-bsnr / 20), coarse.shape)
    fit = SuperResolver(factor).fit(torch.tensor(coarse))
    assert spread((fit.blur, fit.kernel_size)) == pytest.approx(spread((blur, size)), rel=0.2)
    assert fit.bsnr == pytest.approx(bsnr, abs=1.5) and fit.looks is None


def test_what_is_given_wins(coarse):
    fit = SuperResolver(blur=0.7, bsnr=12).fit(simulate(coarse, 1))
    assert (fit.blur, fit.kernel_size, fit.bsnr, fit.looks) == (0.7, 5, 12, None)
    assert SuperResolver(kernel_size=3).fit(coarse).kernel_size == 3
    assert SuperResolver(looks=7).fit(coarse).looks == pytest.approx(7)
    assert SuperResolver(despeckle=False).fit(simulate(coarse, 1)).looks is None


@pytest.mark.parametrize(("units", "correlation"), [("intensity", 0), ("amplitude", 0.6)])
def test_speckle_is_removed_and_edges_are_sharpened(units, correlation):
    truth = torch.ones(96, 96)
    truth[:, 48:], truth[20:22, 20:22] = 10, 300
    power = simulate(torch.tensor(ndimage.gaussian_filter(truth, 0.6)), 5, correlation, seed=0)
    exponent = 1 if units == "intensity" else 2
    fine = super_resolve(power ** (1 / exponent), grid="footprint", units=units) ** exponent
    smooth = bicubic(power[None, None], BlurDecimate(grid="footprint"))[0, 0]
    assert fine.mean() == pytest.approx(float(power.mean()), rel=0.05)
    assert fine[80:, :80].std() < 0.3 * smooth[80:, :80].std()
    assert fine.mean(0)[80:].diff().max() > smooth.mean(0)[80:].diff().max()
    assert fine[28:56, 28:56].min() > 0.6


def test_a_saved_solver_takes_the_penaltys_place(coarse, tmp_path):
    solver = solvers.ForwardBackward("tv", 3, learnable=True)
    torch.nn.init.constant_(solver.log_steps, 0.4)
    solvers.save(solver, tmp_path / "solver.safetensors")
    expected = super_resolve(coarse, solver=solver)
    for name in ("solver", "denoiser"):
        torch.testing.assert_close(super_resolve(coarse, **{name: tmp_path / "solver.safetensors"}), expected)
    assert not torch.allclose(super_resolve(coarse, denoiser="tv", iterations=3), expected, atol=1e-4)
    with pytest.raises(ValueError, match="not SplitBregman"):
        super_resolve(coarse, solver=solvers.SplitBregman())


@pytest.mark.parametrize(
    ("penalty", "domain"),
    [("cauchy", "subbands"), ("l1", "subbands"), ("tv", "subbands"), ("cauchy", "pixels"), ("gmc", "pixels")],
)
def test_every_penalty_beats_interpolation(penalty, domain):
    truth = landscape(64, 0).mean(-1).double().numpy()
    assert gain_over_spline(truth, blur=2.0, bsnr=30, penalty=penalty, domain=domain) > 0.5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("options", [{}, {"iterations": 10}])
def test_units_and_batch_mates_do_not_matter(coarse, scale, options):
    batch = super_resolve(torch.stack([coarse * scale, torch.rand_like(coarse)]), **options)
    torch.testing.assert_close(batch[0] / scale, super_resolve(coarse, **options), atol=1e-4, rtol=0)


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
    monkeypatch.setattr(resolver, "_TILE", 64)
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
