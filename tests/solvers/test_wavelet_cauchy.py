import pytest
import torch
from scipy.io import loadmat

from sartorch import despeckle
from sartorch.metrics import smse
from sartorch.solvers.wavelet_cauchy import WaveletCauchy
from sartorch.speckle.simulation import simulate
from sartorch.speckle.simulation.scenes import landscape


@pytest.mark.parametrize("name", ["CL1", "CL8"])
@pytest.mark.parametrize(("looks", "gain"), [(5, 3), (15, 0)])
def test_the_authors_scenes(shared_data, name, looks, gain):
    truth = torch.tensor(loadmat(shared_data / f"cauchysar/{name}_cr.mat")["x2"]).float()
    noisy = simulate(truth, looks, seed=0)
    clean = despeckle(noisy, looks, "cauchy")
    assert smse(clean, truth) > smse(noisy, truth) + gain
    assert clean.mean() / truth.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("looks", "correlation"), [(1, 0), (4, 0), (4, 0.6)])
def test_flat_ground_is_smoothed_and_keeps_its_level(looks, correlation):
    noisy = simulate(torch.ones(128, 128), looks, correlation, seed=0)
    clean = WaveletCauchy()(noisy, looks)
    assert clean.mean() == pytest.approx(noisy.mean().item(), rel=0.01)
    assert clean.std() < 0.3 * noisy.std()


def test_nodata_does_not_darken_its_edge():
    noisy = simulate(torch.ones(128, 96), 16, seed=0)
    noisy[:, :40] = torch.nan
    clean = WaveletCauchy()(noisy, 16)
    assert torch.equal(clean.isnan(), noisy.isnan())
    assert clean[:, 40].mean() == pytest.approx(1, abs=0.03)


def test_a_tile_with_its_halo_equals_the_scene():
    solver, noisy = WaveletCauchy(), simulate(landscape((48, 240), 0).mean(-1), 3, seed=0)
    calibration = solver.calibrate(noisy, 3)
    tile = solver(noisy[:, 37:], calibration=calibration)
    torch.testing.assert_close(
        tile[:, solver.halo :], solver(noisy, 3)[:, 37 + solver.halo :], rtol=1e-4, atol=0
    )


def test_matrices_are_sent_to_mulog(hermitian):
    with pytest.raises(ValueError, match="mulog"):
        WaveletCauchy()(hermitian(2, 16, 16), 4)
