import deepinv
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch._subclasses.fake_tensor import FakeTensorMode

from sartorch.operators import BlurDecimate
from sartorch.prox.priors import GMC, L1, Cauchy, TotalVariation
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.solvers.unrolled_forward_backward import UnrolledForwardBackward


def problem(rows=20, dtype=torch.float64):
    """Noisy random measurements of two sparse 6x6 images."""
    matrix = torch.randn(rows, 36, dtype=dtype) / rows**0.5
    physics = deepinv.physics.LinearPhysics(
        lambda x: x.flatten(2) @ matrix.T, lambda y: (y @ matrix.conj()).unflatten(2, (6, 6))
    )
    x = 3 * torch.randn(2, 1, 6, 6, dtype=dtype) * (torch.rand(2, 1, 6, 6) < 0.15)
    return physics.A(x) + 0.05 * torch.randn(2, 1, rows, dtype=dtype), physics, x


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("prior", [Cauchy(), Cauchy(1.0), L1(3.0), TotalVariation(3.0)])
def test_the_cost_never_rises(prior, dtype):
    y, physics, _ = problem(dtype=dtype)
    costs = ForwardBackward(prior, 25, tolerance=0).solve(y, physics, 0.2, record_costs=True).costs
    assert (costs.diff(dim=0) <= 1e-10 * costs[0]).all() and (costs[-1] < 0.9 * costs[0]).all()


@pytest.mark.parametrize("accelerate", [False, True])
def test_it_finds_scipys_minimum(accelerate):
    y, physics, _ = problem(rows=150)

    def cost(values):
        residual = physics.A(torch.tensor(values).view(1, 1, 6, 6)) - y[:1]
        return residual.square().sum().item() / (2 * 0.3**2) + np.log(0.5**2 + values**2).sum()

    found = ForwardBackward(Cauchy(0.5), 500, 1e-9, accelerate=accelerate)(y[:1], physics, 0.3)
    np.testing.assert_allclose(found.flatten(), minimize(cost, np.zeros(36)).x, atol=1e-4)


def test_acceleration_takes_fewer_iterations():
    y, physics, _ = problem()
    plain, fast = (
        ForwardBackward(L1(3.0), 2000, 1e-7, accelerate=a).solve(y, physics, 0.2) for a in (False, True)
    )
    assert (fast.iterations < plain.iterations / 2).all()
    torch.testing.assert_close(fast.x, plain.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_saddle_point_of_gmc_minimises_its_cost(dtype):
    y, physics, _ = problem(dtype=dtype)
    found = ForwardBackward(GMC(3.0), 1500, 1e-7)(y, physics, 0.2)
    others = [0.99 * found, 1.01 * found, ForwardBackward(L1(3.0))(y, physics, 0.2)]
    probe = ForwardBackward(GMC(3.0), 1)
    best, *rest = (probe.solve(y, physics, 0.2, x, record_costs=True).costs[0] for x in [found, *others])
    assert (best < torch.stack(rest)).all()


def test_gmc_is_the_firm_threshold_for_the_identity_and_less_biased_than_l1():
    y, physics, x = problem(rows=30)
    firm = ForwardBackward(GMC(1.0), 500, 1e-9)(x, deepinv.physics.Denoising())
    torch.testing.assert_close(firm, GMC(1.0).prox(x), atol=1e-5, rtol=0)
    gmc, l1 = (ForwardBackward(p, 1000, 1e-6)(y, physics, 0.2) - x for p in (GMC(5.0), L1(5.0)))
    assert gmc.norm() < 0.6 * l1.norm()


def test_a_gamma_or_step_that_breaks_the_guarantee_is_refused():
    y, identity = torch.randn(1, 1, 4, 4), deepinv.physics.Denoising()
    with pytest.raises(ValueError, match=r"gamma = 0.49 is below sqrt\(step\)/2 = 0.5"):
        ForwardBackward(Cauchy(0.49), step=1.0)(y, identity)
    with pytest.raises(ValueError, match="too long"):
        ForwardBackward(Cauchy(), step=1.5)(y, identity)
    torch.testing.assert_close(ForwardBackward(Cauchy(0.5), step=1.0)(y, identity), Cauchy(0.5).prox(y))
    with pytest.raises(ValueError, match="NaN"):
        ForwardBackward()(y / 0, identity)
    with pytest.raises(ValueError, match="sigma"):
        ForwardBackward()(y, identity, 0)


def test_an_image_ignores_its_batch_mates():
    y, physics, _ = problem()
    solver, sigma = ForwardBackward(iterations=500, accelerate=True), torch.tensor([0.1, 0.5])
    both = solver.solve(y, physics, sigma)
    assert both.iterations[0] != both.iterations[1]
    torch.testing.assert_close(both.x, torch.cat([solver(y[[i]], physics, sigma[i]) for i in range(2)]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_denoiser_stands_in_for_the_prox(dtype):
    y, physics, x = problem(dtype=dtype)

    def wiener(image, sigma):
        assert not image.is_complex()
        return image / (1 + sigma.view(-1, 1, 1, 1) ** 2)

    ridge = ForwardBackward(deepinv.optim.Tikhonov(), 20, 0)(y, physics)
    for prior in [wiener] + ([] if x.is_complex() else [deepinv.optim.PnP(wiener)]):
        torch.testing.assert_close(ForwardBackward(prior, 20, 0)(y, physics), ridge)


def test_it_is_differentiable():
    y, physics, _ = problem(rows=5)
    solver, sigma = ForwardBackward(Cauchy(margin=2), 3, 0, accelerate=True), torch.tensor(0.3).double()
    inputs = y[:1].requires_grad_(), sigma.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, sigma: solver(y, physics, sigma, norm=4.0), inputs)


def test_it_never_reads_values_with_a_fixed_count():
    physics = BlurDecimate()
    with FakeTensorMode():
        assert (
            ForwardBackward(iterations=2, tolerance=0)(torch.ones(1, 1, 4, 4), physics, norm=0.6).shape[-1]
            == 8
        )


def test_the_unrolled_solver_starts_as_the_plain_one_and_learns():
    y, physics, x = problem()
    network = UnrolledForwardBackward(iterations=5)
    plain = ForwardBackward(iterations=5, tolerance=0)(y, physics, 0.2)
    torch.testing.assert_close(network(y, physics, 0.2), plain)
    optimiser = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(25):
        optimiser.zero_grad()
        (network(y, physics, 0.2) - x).norm().backward()
        optimiser.step()
    assert (network(y, physics, 0.2) - x).norm() < 0.7 * (plain - x).norm()
