"""The kernels of native/cpu_ops against the torch code that they stand for, and against SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import sartorch
from sartorch import kernels, speckle
from sartorch.kernels import cpu, inference
from sartorch.speckle.smoothing import block_means, gaussian_blur


@pytest.fixture(params=kernels.instruction_sets())
def launched(request, monkeypatch):
    """Runs a test on each build, and holds the names of the kernels that ran."""
    monkeypatch.setenv("SARTORCH_BACKEND", request.param)
    monkeypatch.setattr(inference, "_OPTIMISED", (request.param,))
    names, launch = set(), cpu.launch
    monkeypatch.setattr(
        cpu, "launch", lambda build, name, *rest: (names.add(name), launch(build, name, *rest))
    )
    return names


def scene(size, shape):
    noisy = speckle.simulate(speckle.polsar_scene(speckle.landscape(shape))[..., :size, :size], 2, seed=0)
    noisy[0, -1] = torch.nan if shape[0] > 30 else noisy[0, -1]
    return noisy


def assert_close(found, expected):
    span = torch.einsum("...ii", expected).real[..., None, None]
    assert ((found - expected).abs() / span).nan_to_num(0).max() < 1e-4


@pytest.mark.parametrize(
    ("size", "shape", "opening"),
    [(1, (37, 150), True), (3, (24, 16), True), (2, (1, 3), True), (2, (20, 33), False)],
)
def test_the_network_equals_itself_in_double_precision(launched, informed_network, size, shape, opening):
    solver, noisy = sartorch.MuLoG(informed_network(opening=opening)), scene(size, shape)
    for options in ({"looks": 2, "noise": 0}, {"looks": 1 + 3 * torch.rand(shape), "noise": 0.01}):
        calibration = solver.float().calibrate(noisy, **options)
        found, deviation = solver(noisy, calibration=calibration, **options, return_uncertainty=True)
        exact = solver.double()(noisy.cdouble(), calibration=calibration, **options, return_uncertainty=True)
        assert_close(found, exact[0])
        torch.testing.assert_close(deviation, exact[1].float(), rtol=1e-3, atol=0, equal_nan=True)
    assert {"enter_scale", "gated_convolution", "update_estimate"} <= launched


@pytest.mark.parametrize("size", [1, 2])
def test_so_does_the_guided_network(launched, informed_network, size):
    solver = sartorch.solvers.SeriesDespeckler(informed_network())
    stack = speckle.simulate(
        speckle.polsar_scene(speckle.landscape((20, 27)))[..., :size, :size].expand(3, -1, -1, -1, -1), 2
    )
    calibration = solver.calibrate(stack, 2)
    assert_close(solver(stack, None, calibration), solver.double()(stack.cdouble(), None, calibration))
    assert "update_estimate" in launched


def test_changed_weights_are_seen_and_a_step_can_be_repeated(informed_network):
    solver, noisy = sartorch.MuLoG(informed_network(3)), torch.rand(24, 24)
    problem, state, _ = solver.start(noisy, 2)
    state = solver.step(0, state, problem)
    assert torch.equal(solver.step(1, state, problem).z, solver.step(1, state, problem).z)
    before = solver(noisy, 2)
    solver.denoiser.cascade[1].decode[0].first.weight.data.mul_(3)
    after = solver(noisy, 2)
    assert not torch.allclose(before, after, rtol=1e-4)
    torch.testing.assert_close(after, solver(noisy.requires_grad_(), 2).detach(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 70, 37), (1, 1, 3, 16)])
def test_blur(launched, shape):
    planes = torch.randn(shape)
    expected = ndimage.gaussian_filter(planes.numpy(), 1.5, mode="nearest", radius=4, axes=(2, 3))
    np.testing.assert_allclose(gaussian_blur(planes, 1.5, 4), expected, atol=1e-5)
    assert launched == {"blur"}


@pytest.mark.parametrize("side", [2, 4, 8])
def test_block_means(launched, side):
    planes = torch.randn(2, 3, 80, 24)
    torch.testing.assert_close(block_means(planes, side), torch.nn.functional.avg_pool2d(planes, side))
    assert launched == {"block_means"}
