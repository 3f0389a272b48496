"""Every op and solver under torch.func: forward mode, reverse mode and finite differences agree."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from sartorch import (
    ForwardBackward,
    MuLoG,
    SplitBregman,
    WisTV,
    denoisers,
    despeckle,
    linalg,
    prox,
    solvers,
    speckle,
)
from sartorch.linalg import pack, unpack
from sartorch.operators import BlurDecimate


def planes(size, height=2, width=2, seed=0):
    """Positive definite planes (1, D*D, H, W)."""
    generator = torch.Generator().manual_seed(seed)
    vectors = torch.randn(1, height, width, size, size + 3, dtype=torch.complex128, generator=generator)
    return pack(vectors @ vectors.mH) / (size + 3)


def on_planes(function):
    return lambda x: pack(function(unpack(x)))


def projectors(x):
    values, vectors = linalg.eigh(unpack(x))
    return pack(vectors[..., :1] @ vectors[..., :1].mH) + values[..., -1]


def wishart(x, full_metric=False):
    """Every argument depends on x."""
    beta = 1 + x.square().mean().view(1)
    if full_metric:
        beta = torch.eye(4) + x.flatten(2) @ x.flatten(2).mT / 10
    return prox.wishart(x.flip(-1) / 2, x, 1 + x[:, :1], beta)


OPS = {
    "expm": on_planes(linalg.expm),
    "logm": on_planes(linalg.logm),
    "sqrtm": on_planes(linalg.sqrtm),
    "invsqrtm": on_planes(linalg.invsqrtm),
    "powm": lambda x: pack(linalg.powm(unpack(x), x[:, 0] - 0.3)),
    "eigh": projectors,
    "expm_derivative": on_planes(lambda a: linalg.expm_derivative(a, a.flip(1))),
    "expm_second_derivative": on_planes(lambda a: linalg.expm_second_derivative(a, a.flip(1), a.flip(2))),
    "cauchy": lambda x: prox.cauchy(3 * x, 1 + x.square().mean(), x[0, 0, 0]),
    "complex cauchy": lambda x: prox.cauchy(torch.complex(x, x.flip(-1)), 0.7, 1.0).imag,
    "gamma": lambda x: prox.gamma(x.flip(-1), x.exp(), 1 + x.square(), 2.0),
    "tv": lambda x: prox.tv(x, 0.1 * x.square().mean(), 4),
    "wishart": wishart,
    "wishart with a metric": lambda x: wishart(x, full_metric=True),
    "l1": lambda x: prox.L1(0.2).prox(x),
    "gmc": lambda x: prox.GMC(0.2).prox(x),
    "subbands": prox.OnSubbands(prox.Cauchy(margin=3), levels=1).prox,
}


def trained(network):
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return network


DESPECKLERS = {
    "mulog": lambda: MuLoG(denoisers.TV(iterations=3), 2),
    "mulog, dncnn": lambda: trained(MuLoG(denoisers.DnCNN(3, 2), 2, tied=False)),
    "mulog, speckle net": lambda: trained(MuLoG(denoisers.SpeckleNet(2, [4, 4]))),
    "mulog, informed": lambda: trained(MuLoG(denoisers.SpeckleNet(2, [4], informed=True))),
    "split bregman": lambda: SplitBregman(iterations=2, inner_iterations=2),
    "wistv": lambda: WisTV(0.5, normalisation="sigmoid", iterations=2),
    "refined lee": lambda: solvers.RefinedLee(3),
    "boxcar": lambda: solvers.Boxcar(3),
}
INVERSES = {
    "cauchy": lambda: ForwardBackward(prox.Cauchy(margin=2), 3, accelerate=True),
    "gmc": lambda: ForwardBackward(prox.GMC(0.01), 3),
    "learnt denoiser": lambda: trained(ForwardBackward(denoisers.DnCNN(3, 2), 2, tied=False)),
}


def check_first_order(f, x, tolerance=1e-5):
    direction, step = torch.randn_like(x), 1e-7
    value, forward = func.jvp(f, (x,), (direction,))
    torch.testing.assert_close(value, f(x))
    differences = (f(x + step * direction) - f(x - step * direction)) / (2 * step)
    assert differences.norm() > 1e-3
    assert (forward - differences).norm() < tolerance * differences.norm()
    weights = torch.randn_like(value)
    reverse = func.grad(lambda x: (f(x) * weights).sum())(x)
    torch.testing.assert_close((reverse * direction).sum(), (forward * weights).sum())
    batch = torch.stack([x, 1.5 * x.flip(-1)], 1)
    torch.testing.assert_close(func.vmap(f, 1)(batch), torch.stack([value, f(batch[:, 1])]))
    return direction, forward


def check_jacobians(f, x, direction, forward):
    """Along two directions, which keeps the Jacobians small."""
    other = torch.randn_like(x)

    def along(t):
        return f(x + t[0] * direction + t[1] * other).flatten()[-3:]

    jacobian = func.jacfwd(along)(x.new_zeros(2))
    torch.testing.assert_close(jacobian, func.jacrev(along)(x.new_zeros(2)))
    torch.testing.assert_close(jacobian[:, 0], forward.flatten()[-3:])


@pytest.mark.parametrize("name", OPS)
def test_an_op_is_right_under_every_transform(name, backend):
    f, x = OPS[name], planes(2)
    direction, forward = check_first_order(f, x)
    check_jacobians(f, x, direction, forward)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(x, direction))).tangent
    torch.testing.assert_close(tangent, forward)


@pytest.mark.parametrize("name", ["logm", "eigh", "cauchy", "gamma", "wishart with a metric"])
def test_the_modes_nest(name):
    x, direction, weights = planes(2), planes(2, seed=1), planes(2, seed=2)

    def f(t):
        return (OPS[name](x + t * direction) * weights).sum()

    zero, step = x.new_zeros(()), 1e-5
    expected = (func.grad(f)(zero + step) - func.grad(f)(zero - step)) / (2 * step)
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            torch.testing.assert_close(outer(inner(f))(zero), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["expm", "logm", "sqrtm", "invsqrtm"])
def test_forward_mode_holds_at_repeated_eigenvalues(name, backend):
    check_first_order(OPS[name], linalg.identity(planes(3)).expand(1, 9, 1, 1).clone())


@pytest.mark.parametrize("name", DESPECKLERS)
def test_a_despeckler_is_right_under_every_transform(name, backend):
    solver, x = DESPECKLERS[name]().double(), planes(2, 7, 8)
    calibration = solver.calibrate(unpack(x), 4)
    f = on_planes(lambda field: solver(field, calibration=calibration))
    direction, forward = check_first_order(f, x)
    if backend != "torch":
        check_jacobians(f, x, direction, forward)


@pytest.mark.parametrize(
    "solver",
    [MuLoG("tv", 2), SplitBregman(1.0, iterations=3), WisTV(iterations=1)],
)
def test_a_despeckler_fits_its_own_calibration_under_a_transform(solver):
    image = speckle.simulate(torch.ones(8, 9).double(), 3, seed=0)
    image[2, 3] = torch.nan
    check_first_order(lambda x: solver(x, 3).nan_to_num(), image)


def test_the_wavelet_despeckler_is_right_under_every_transform():
    solver, image = solvers.WaveletCauchy(levels=1), speckle.simulate(torch.ones(8, 9).double(), 3, seed=0)
    calibration = solver.calibrate(image, 3)
    check_first_order(lambda x: solver(x, calibration=calibration), image)


@pytest.mark.parametrize("name", INVERSES)
def test_an_inverse_solver_is_right_under_every_transform(name):
    solver, physics, y = INVERSES[name]().double(), BlurDecimate(), torch.rand(1, 1, 4, 4).double()

    def f(y):
        return solver(y, physics, 0.5, norm=0.6)

    check_jacobians(f, y, *check_first_order(f, y))


@pytest.mark.parametrize("guided", [True, False], ids=["guided", "quegan"])
def test_a_series_is_right_under_every_transform(guided):
    network = denoisers.SpeckleNet(1, [4], informed=True)
    solver = trained(solvers.SeriesDespeckler(network)).double() if guided else solvers.Quegan(3)
    dates = speckle.simulate(torch.ones(3, 8, 8).double(), 2, seed=0)
    calibration = solver.calibrate(dates, 2)
    check_first_order(lambda x: solver(x, calibration=calibration), dates)


def test_weights_load_and_norms_are_found_inside_a_transform():
    images = speckle.simulate(torch.ones(2, 12, 12), 2, seed=0)
    for f in (
        lambda x: despeckle(x, 2, denoiser="dncnn"),
        lambda x: ForwardBackward(iterations=2)(x[None, None], BlurDecimate()),
    ):
        torch.testing.assert_close(
            func.vmap(f)(images), torch.stack([f(x) for x in images]), rtol=1e-4, atol=1e-4
        )
    # Scaling the image scales the result.
    value, tangent = func.jvp(lambda x: despeckle(x, 2), (images,), (images,))
    torch.testing.assert_close(tangent, value, rtol=1e-3, atol=0)


def test_each_image_has_its_own_gradient_to_the_weights():
    solver, images = DESPECKLERS["mulog, dncnn"](), speckle.simulate(torch.ones(2, 8, 8), 2, seed=0)

    def loss(weights, image):
        return func.functional_call(solver, weights, (image, 2)).log().square().sum()

    found = func.vmap(func.grad(loss), (None, 0))(dict(solver.named_parameters()), images)
    solver(images[1], 2).log().square().sum().backward()
    for name, parameter in solver.named_parameters():
        torch.testing.assert_close(found[name][1], parameter.grad, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", OPS)
def test_an_op_compiles_whole(name, backend):
    torch.compiler.reset()
    x = planes(2)
    # Unlike "eager", this back end runs the first call below a dispatch mode, as Inductor does.
    compiled = torch.compile(OPS[name], fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(x), OPS[name](x))


@pytest.mark.parametrize("name", ["mulog, informed", "mulog, dncnn", "split bregman", "wistv", "boxcar"])
def test_a_calibrated_despeckler_compiles_whole(name):
    torch.compiler.reset()
    solver, field = DESPECKLERS[name](), unpack(planes(2, 8, 8).float())
    calibration = solver.calibrate(field, 4)
    field[0, 2, 3] = torch.nan
    with torch.no_grad():
        found = torch.compile(solver, fullgraph=True, backend="eager")(field, calibration=calibration)
        torch.testing.assert_close(found, solver(field, calibration=calibration), equal_nan=True)


@pytest.mark.parametrize("name", INVERSES)
def test_an_inverse_solver_compiles_whole(name):
    torch.compiler.reset()
    solver, arguments = INVERSES[name](), (torch.rand(1, 1, 4, 4), BlurDecimate(), 0.5, None, 0.6)
    found = torch.compile(solver, fullgraph=True, backend="eager")(*arguments)
    torch.testing.assert_close(found, solver(*arguments))


def test_gradients_pass_through_compiled_ops(backend):
    def f(x):
        return OPS["tv"](OPS["cauchy"](OPS["wishart"](OPS["sqrtm"](x)).exp())).square().sum()

    x = planes(2).requires_grad_()
    compiled = torch.compile(f, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(f(x), x))
