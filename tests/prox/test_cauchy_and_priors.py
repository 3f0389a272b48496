import subprocess
import sys

import deepinv
import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from torch.autograd import gradcheck, gradgradcheck

from sartorch.prox.cauchy_penalty import cauchy
from sartorch.prox.priors import GMC, L1, Cauchy, TotalVariation
from sartorch.prox.subband_prior import OnSubbands


def brute_force(x, gamma, step):
    """Zoom a grid in on the best u / x. Costs are differences from the best so far, to keep their digits."""
    x = x.double()[:, None]
    best, width = torch.full_like(x, 0.5), 0.5
    for _ in range(6):
        move = torch.linspace(-width, width, 401, dtype=torch.float64) * x
        u = best * x
        cost = (
            move * (move + 2 * (u - x)) / (2 * step)
            + (move * (move + 2 * u) / (gamma**2 + u**2)).clamp(min=1e-15 - 1).log1p()
        )
        best, width = best + move.gather(1, cost.argmin(1, keepdim=True)) / x, width / 100
    return (best * x)[:, 0]


@pytest.mark.parametrize(
    ("gamma", "step"), [(0.5, 1), (0.71, 1), (1, 1), (30, 1), (1e-3, 4e-6), (1e3, 4e6), (0.1, 1), (1e-2, 9)]
)
def test_the_prox_is_the_minimiser_in_single_precision(gamma, step):
    sizes = torch.cat([torch.logspace(-6, 6, 400), gamma * torch.linspace(4, 7, 200)])
    x = torch.cat([sizes, -sizes])
    found = cauchy(x, gamma, step)
    assert found.dtype == torch.float32
    torch.testing.assert_close(found.double(), brute_force(x, gamma, step), rtol=1e-5, atol=0)


def test_extremes_stay_finite():
    x = torch.tensor([0, 1e-38, -3e38, 3e38], requires_grad=True)
    found = cauchy(x, 0.5, 1.0)
    found.sum().backward()
    torch.testing.assert_close(found, x * torch.tensor([1, 1 / 9, 1, 1]))
    torch.testing.assert_close(x.grad, torch.tensor([1 / 9, 1 / 9, 1, 1]))
    assert torch.equal(cauchy(x.detach(), 1.0, 0.0), x)


def test_complex_numbers_keep_their_phase_and_arrays_stay_arrays():
    x = 3 * torch.randn(50, dtype=torch.complex64)
    torch.testing.assert_close(cauchy(x, 0.6, 1), x.sgn() * cauchy(x.abs(), 0.6, 1))
    assert isinstance(cauchy(x.numpy(), 0.6, 1), np.ndarray)


def test_large_inputs_broadcast_as_small_ones_do():
    x, gamma = torch.randn(3, 30000), torch.tensor([[0.5], [1], [2]])
    torch.testing.assert_close(cauchy(x, gamma, 1)[:, -9:], cauchy(x[:, -9:], gamma, 1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_reach_x_gamma_and_the_step(dtype):
    x = 3 * torch.randn(2, 5, dtype=dtype)
    x[0, 0] = 0
    inputs = [
        v.requires_grad_() for v in (x, torch.tensor([[0.6], [2]]).double(), torch.tensor(0.9).double())
    ]
    assert gradcheck(cauchy, inputs) and gradgradcheck(cauchy, inputs)


@pytest.mark.parametrize(("gamma", "step"), [(0, 1), (np.nan, 1), (1, -1), (torch.tensor([1, -1.0]), 1)])
def test_bad_settings_are_refused(gamma, step):
    with pytest.raises(ValueError, match=r"gamma|step"):
        cauchy(torch.ones(2), gamma, step)


@pytest.mark.parametrize("step", [0.7, 2.0])
@pytest.mark.parametrize("prior", [Cauchy(0.9, weight=1.3), L1(0.8), GMC(0.8), GMC(0.8, 0)])
def test_each_prox_minimises_its_own_penalty(prior, step):
    x, grid = torch.linspace(-4, 4, 23), torch.linspace(-4, 4, 8001)
    best = grid[((grid - x[:, None]).square() / (2 * step) + prior(grid[:, None])).argmin(1)]
    torch.testing.assert_close(prior.prox(x, gamma=step), best, atol=3e-3, rtol=0)


def test_tv_agrees_with_scikit_image():
    x = torch.rand(1, 1, 12, 14, dtype=torch.float64)
    expected = denoise_tv_chambolle(x[0, 0].numpy(), weight=0.1, eps=1e-12, max_num_iter=5000)
    np.testing.assert_allclose(TotalVariation(0.2, 500).prox(x, gamma=0.5)[0, 0], expected, atol=1e-3)


@pytest.mark.parametrize("prior", [Cauchy(0.7), L1(0.3), GMC(0.3), TotalVariation(0.3, 300)])
def test_deepinv_can_optimise_with_each(prior):
    y = torch.randn(2, 1, 8, 8)
    solver = deepinv.optim.optim_builder(
        "PGD",
        prior=prior,
        data_fidelity=deepinv.optim.L2(),
        max_iter=100,
        params_algo={"stepsize": 0.9, "lambda": 1.0},
    )
    torch.testing.assert_close(solver(y, deepinv.physics.Denoising()), prior.prox(y), atol=2e-3, rtol=0)


def test_a_prior_on_subbands_removes_noise_and_keeps_the_level():
    noisy = 50 + torch.randn(1, 1, 32, 32)
    smooth = OnSubbands(L1(3.0)).prox(noisy)
    assert smooth.std() < 0.3 and abs(smooth.mean() - noisy.mean()) < 0.02


def test_despeckling_and_the_prox_do_without_deepinv():
    code = "import sys, sartorch.solvers.wavelet_cauchy; print('deepinv' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"
    )
