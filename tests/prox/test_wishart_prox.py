import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

from sartorch import linalg
from sartorch.prox import wishart
from sartorch.prox.wishart_likelihood.objective import WishartObjective, dot

pytestmark = pytest.mark.usefixtures("backend")


def problem(hermitian, size, pixels=2, rank_one=False, brightness=1.0, matrix=True):
    target = linalg.pack(linalg.logm(hermitian(size, 1, 1, pixels)))
    spectrum = [0] * (size - 1) + [size] if rank_one else None
    covariance = brightness * linalg.pack(hermitian(size, 1, 1, pixels, eigenvalues=spectrum))
    looks = 1 + 3 * torch.rand(1, 1, 1, pixels, dtype=torch.float64)
    factor = torch.randn(1, size**2, size**2, dtype=torch.float64) / size
    beta = factor @ factor.mT + torch.eye(size**2) if matrix else torch.tensor([1.5], dtype=torch.float64)
    return target, covariance, looks, beta


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("rank_one", "brightness"), [(False, 1.0), (True, 1.0), (True, 100.0), (False, 1e-4)]
)
def test_reaches_the_minimum_that_scipy_finds(hermitian, size, rank_one, brightness):
    inputs = problem(hermitian, size, 1, rank_one, brightness)
    target, _, looks, beta = (tensor.numpy().squeeze(0) for tensor in inputs)
    basis = linalg.unpack(torch.eye(size**2, dtype=torch.float64)[..., None, None])[:, 0, 0].numpy()
    covariance = linalg.unpack(inputs[1])[0, 0, 0].numpy()

    def objective(x):
        matrix, offset = np.tensordot(x, basis, 1), x - target.ravel()
        return (
            offset @ beta @ offset / 2
            + looks.item() * np.trace(matrix + covariance @ scipy.linalg.expm(-matrix)).real
        )

    best = scipy.optimize.minimize(objective, target.ravel(), method="BFGS", jac="3-point")
    for dtype in (torch.float64, torch.float32):
        found = wishart(*(tensor.to(dtype) for tensor in inputs)).double().numpy().ravel()
        assert objective(found) <= best.fun + 1e-5
        np.testing.assert_allclose(found, best.x, atol=3e-3)


@pytest.mark.parametrize("size", [3, 6, 7])
def test_the_gradient_vanishes_on_hard_pixels(hermitian, size):
    target, covariance, looks, beta = problem(hermitian, size, 40, rank_one=True, matrix=False)
    covariance = covariance * (3 * torch.randn(40)).exp()
    x = wishart(target, covariance, looks, beta)
    assert WishartObjective(x, target, covariance, looks, beta.view(1, 1, 1)).gradient().abs().max() < 1e-7


def test_gradient_and_curvature_match_finite_differences(hermitian):
    target, *rest = problem(hermitian, 3)
    x, direction, h = torch.randn_like(target), torch.randn_like(target), 1e-4
    below, here, above = (WishartObjective(x + k * h * direction, target, *rest) for k in (-1, 0, 1))
    slope = (above.value() - below.value()) / (2 * h)
    bend = (above.value() - 2 * here.value() + below.value()) / h**2
    torch.testing.assert_close(dot(here.gradient(), direction), slope, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(dot(here.hessian(direction), direction), bend, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("size", "matrix"), [(1, False), (2, False), (3, True)])
def test_gradcheck(hermitian, size, matrix):
    inputs = [tensor.requires_grad_() for tensor in problem(hermitian, size, 1, rank_one=True, matrix=matrix)]
    assert torch.autograd.gradcheck(wishart, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(wishart, inputs, fast_mode=True)


def test_a_pixel_without_looks_keeps_its_target(hermitian):
    target, covariance, looks, beta = problem(hermitian, 3)
    torch.testing.assert_close(wishart(target, covariance, 0 * looks, beta), target)


def test_the_2017_gradient_is_right_only_where_the_matrices_commute(hermitian):
    target, covariance, looks, beta = problem(hermitian, 3, 20, matrix=False)
    errors = [
        (wishart(target, data, looks, beta, approximate=True) - wishart(target, data, looks, beta))
        .abs()
        .max()
        for data in (linalg.map_planes("exp", 1.3 * target), covariance)
    ]
    assert errors[0] < 1e-3 < 1e-2 < errors[1]
