"""The likelihoods behind deepinv's physics, and in its optimisers."""

import deepinv
import pytest
import torch
from deepinv import physics as physics_of

from sartorch import linalg, prox, speckle
from sartorch.prox import GammaFidelity, WishartFidelity

FIDELITIES = pytest.mark.parametrize(("kind", "size"), [(GammaFidelity, 1), (WishartFidelity, 3)])
PHYSICS = {
    "denoising": lambda shape: physics_of.Denoising(),
    "gain of 2": lambda shape: physics_of.LinearPhysics(lambda x: 2 * x, lambda y: 2 * y),
    "inpainting": lambda shape: physics_of.Inpainting(shape, mask=0.9),
    "blur": lambda shape: physics_of.Blur(torch.full((1, 1, 3, 3), 1 / 9), padding="reflect"),
    "downsampling": lambda shape: physics_of.Downsampling(shape, "bilinear", 2, padding="reflect"),
    "not linear": lambda shape: physics_of.Physics(lambda x: x + 0.3 * x.tanh()),
}


def problem(size, name, looks=6, side=24):
    """The logarithm of four blocks of very different matrices, the physics, and the speckled measurement."""
    truth = speckle.polsar_scene(speckle.landscape(32, 1))[::16, ::16, :size, :size]
    # A gain on logarithms raises the condition number to its power, which single precision must hold.
    truth = truth + 0.1 * torch.einsum("...ii", truth)[..., None, None] * torch.eye(size)
    truth = truth * torch.tensor([[1, 30], [0.1, 3]])[..., None, None] / truth.real.mean()
    clean = (
        linalg.pack(linalg.logm(truth))[None]
        .repeat_interleave(side // 2, -1)
        .repeat_interleave(side // 2, -2)
    )
    physics = PHYSICS[name](clean.shape[1:])
    seen = linalg.expm(linalg.unpack(physics.A(clean)))
    return clean, physics, linalg.pack(linalg.logm(speckle.simulate(seen, looks, seed=0)))


@FIDELITIES
@pytest.mark.parametrize("name", PHYSICS)
@pytest.mark.parametrize("step", [0.1, 5.0])
def test_the_prox_is_a_stationary_point_by_autograd(kind, size, name, step):
    clean, physics, y = problem(size, name, side=8)
    # So far below the data that the exponential is steep.
    fidelity, target = kind(6), clean - 1.5 * linalg.identity(clean)
    x = fidelity.prox(target, y, physics, gamma=step).requires_grad_()
    (slope,) = torch.autograd.grad(fidelity(x, y, physics).sum(), x)
    first = torch.func.grad(lambda x: fidelity(x, y, physics).sum())(target)
    assert (x - target + step * slope).norm() < 1e-3 * step * first.norm()


@FIDELITIES
@pytest.mark.parametrize("name", PHYSICS)
def test_the_gradient_is_autograds_on_speckled_data(kind, size, name):
    clean, physics, y = problem(size, name, side=8)
    expected = torch.func.grad(lambda x: kind(6)(x, y, physics).sum())(clean)
    torch.testing.assert_close(kind(6).grad(clean, y, physics), expected, atol=1e-2, rtol=1e-3)


@FIDELITIES
@pytest.mark.parametrize("name", PHYSICS)
def test_gradient_descent_at_the_safe_step_never_rises(kind, size, name):
    clean, physics, y = problem(size, name, looks=4, side=8)
    fidelity, x, costs = kind(4), clean - 0.2 * linalg.identity(clean), []
    step = fidelity.safe_step(y, physics, x)
    for _ in range(10):
        costs.append(fidelity(x, y, physics))
        x = x - step * fidelity.grad(x, y, physics)
    assert (torch.cat(costs).diff() < 0).all()


@FIDELITIES
@pytest.mark.parametrize("name", ["denoising", "inpainting", "blur"])
@pytest.mark.parametrize("algorithm", ["ADMM", "HQS", "PGD"])
def test_deepinvs_optimisers_despeckle_with_it(algorithm, kind, size, name):
    clean, physics, y = problem(size, name, side=16)
    fidelity, prior = kind(6), deepinv.optim.PnP(lambda x, sigma: prox.tv(x, sigma, 10))
    step = fidelity.safe_step(y, physics) if algorithm == "PGD" else 0.1
    settings = {"stepsize": step, "g_param": 3 * step, "max_iter": round(1 / step)}
    solver = getattr(deepinv.optim, algorithm)(fidelity, prior, **settings)
    assert (solver(y, physics) - clean).square().mean() < 0.3 * (y - clean).square().mean()


def test_too_long_a_step_warns_and_stays_finite():
    truth = speckle.polsar_scene(speckle.landscape(48))
    clean, y = (linalg.pack(linalg.logm(x))[None] for x in (truth, speckle.simulate(truth, 6, seed=0)))
    prior = deepinv.optim.PnP(lambda x, sigma: prox.tv(x, sigma))
    solver = deepinv.optim.PGD(WishartFidelity(6), prior, stepsize=0.15, g_param=0.32, max_iter=10)
    with pytest.warns(UserWarning, match="safe_step"):
        assert (solver(y, physics_of.Denoising()) - clean).square().mean() < 1


def test_what_cannot_work_is_explained():
    flat, y = (
        physics_of.LinearPhysics(lambda x: x.flatten(1), lambda y: y.view(1, 4, 2, 2)),
        torch.ones(1, 16),
    )
    with pytest.raises(ValueError, match="real planes"):
        WishartFidelity().prox(y.view(1, 4, 2, 2), y, flat)
    with pytest.raises(ValueError, match="give the start"):
        GammaFidelity().safe_step(y, PHYSICS["not linear"](None))
