import numpy as np
import pytest
import torch
from PIL import Image
from scipy.optimize import minimize

from sartorch import metrics
from sartorch.denoisers.speckle_net import SpeckleNet
from sartorch.solvers.split_bregman import SplitBregman
from sartorch.speckle.simulation import simulate


def blocks(side, dtype=torch.float32):
    return torch.randn(4, 4, dtype=dtype).exp().kron(torch.ones(side // 4, side // 4, dtype=dtype))


def objective(z, y, looks, weight, rounding=0.0):
    down, right = z.diff(dim=0, append=z[-1:]), z.diff(dim=1, append=z[:, -1:])
    return looks * (z + y * (-z).exp()).sum() + weight * (down**2 + right**2 + rounding**2).sqrt().sum()


def test_the_converged_objective_matches_scipy():
    y = simulate(blocks(8, torch.float64), 3, seed=0)
    y = y / y.log().mean().exp()

    def value_and_gradient(flat, rounding):
        z = torch.tensor(flat.reshape(8, 8), requires_grad=True)
        value = objective(z, y, 3, 1.5, rounding)
        return value.item(), torch.autograd.grad(value, z)[0].numpy().ravel()

    flat = y.log().numpy().ravel()
    for rounding in (1e-2, 1e-4, 1e-6):
        flat = minimize(value_and_gradient, flat, (rounding,), "BFGS", jac=True).x
    expected = torch.tensor(flat.reshape(8, 8))
    history = SplitBregman(1.5, iterations=400, tolerance=0).history(y, 3)
    found = objective(history.estimate.log(), y, 3, 1.5).item()
    assert found == pytest.approx(objective(expected, y, 3, 1.5).item(), rel=1e-6)
    assert history.objective[-1].item() == pytest.approx(found)
    torch.testing.assert_close(history.estimate.log(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("looks", "weight", "best", "default"), [(3, 1.75, 0.134, 0.140), (13, 3, 0.091, 0.095)]
)
def test_table_1_on_cameraman(shared_data, looks, weight, best, default):
    truth = torch.from_numpy(np.array(Image.open(shared_data / "set12/01.png"), np.float32))
    noisy = torch.stack([simulate(truth, looks, seed=seed) for seed in range(5)])
    for solver, target in ((SplitBregman(weight), best), (SplitBregman(), default)):
        assert np.mean([metrics.relative_error(clean, truth) for clean in solver(noisy, looks)]) <= target


def test_each_image_stops_on_its_own_whatever_its_units():
    truth = blocks(32)
    looks, noisy = torch.tensor([1.0, 30.0]), torch.stack([simulate(truth, 1), simulate(truth, 30)])
    history = SplitBregman().history(noisy, looks)
    slow, quick = history.iterations.tolist()
    assert quick < slow < 100
    assert history.residual[quick - 1, 1] <= 5e-4 < history.residual[quick - 2, 1]
    assert history.objective[quick:, 1].isnan().all()
    alone = SplitBregman().history(1e9 * noisy[1], 30)
    assert alone.iterations.item() == quick
    torch.testing.assert_close(alone.estimate / 1e9, history.estimate[1], rtol=1e-4, atol=0)


def test_a_tile_does_as_many_iterations_as_its_scene():
    noisy = simulate(torch.cat([blocks(64), torch.ones(64, 128)], 1), 2, seed=0)
    solver = SplitBregman()
    whole = solver.history(noisy, 2)
    tile = solver.history(noisy[:, 80:], calibration=solver.calibrate(noisy, 2))
    assert tile.iterations == whole.iterations
    torch.testing.assert_close(
        tile.estimate[:, solver.halo :], whole.estimate[:, 80 + solver.halo :], rtol=2e-3, atol=0
    )


def test_nodata_does_not_pull_on_its_neighbours():
    image = torch.ones(16, 64)
    image[:, :32] = 1e3
    assert (SplitBregman(1)(image, 1) / image - 1).abs().max() > 0.03
    image[:, 12:52] = torch.nan
    torch.testing.assert_close(SplitBregman(1)(image, 1), image, rtol=2e-3, atol=0, equal_nan=True)


def test_matrices_are_restored_through_the_wishart_prox(hermitian):
    truth = hermitian(3, 2, 2, dtype=torch.complex64).repeat_interleave(16, 0).repeat_interleave(16, 1)
    history = SplitBregman().history(simulate(truth, 2, seed=0), 2)
    assert metrics.wishart_kl(history.estimate, truth) < 0.3
    assert history.objective[-1] < history.objective[0]


def test_a_denoiser_replaces_the_tv_step():
    """With the prior z^2 / 2 in units of the noise, the fixed point solves one equation per pixel."""
    y = simulate(blocks(8, torch.float64), 4, seed=0)
    y = y / y.log().mean().exp()
    z = SplitBregman(denoiser=lambda x, sigma: x / (1 + sigma**2), iterations=80, tolerance=0)(y, 4).log()
    variance = torch.tensor(4.0, dtype=torch.float64).polygamma(1)
    torch.testing.assert_close(4 * (y * (-z).exp() - 1), z / variance)


def test_gradients_reach_the_image_the_looks_and_the_gains():
    solver = SplitBregman(iterations=3, learnable=True).double()
    image = simulate(blocks(4, torch.float64), 2, seed=0)
    inputs = [
        x.requires_grad_() for x in (image, image.new_tensor(2.0), 0.1 * image.new_empty(3, 2).normal_())
    ]

    def despeckle(image, looks, gains):
        return torch.func.functional_call(solver, {"log_gains": gains}, (image, looks))

    assert torch.autograd.gradcheck(despeckle, inputs)
    assert torch.autograd.grad(despeckle(*inputs).square().sum(), inputs[2])[0].abs().min() > 0


@pytest.mark.parametrize("setting", [{"weight": 0}, {"penalty": -1}, {"iterations": 0}, {"tolerance": -1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        SplitBregman(**setting)


def test_a_denoiser_that_needs_mulog_is_refused():
    with pytest.raises(ValueError, match="inside MuLoG"):
        SplitBregman(denoiser=SpeckleNet())
