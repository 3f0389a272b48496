"""What all iterative solvers share, and how any denoiser serves any of them."""

import ast
import copy
import inspect
import pickle

import deepinv
import pytest
import torch

import sartorch
from sartorch import ForwardBackward, MuLoG, SplitBregman, WisTV, denoisers, prox, solvers, speckle
from sartorch.operators import BlurDecimate

MAKERS = {
    "mulog": lambda denoiser, **options: MuLoG(denoiser, 3, **options),
    "split bregman": lambda denoiser, **options: SplitBregman(
        None, None, denoiser, 3, tolerance=0, **options
    ),
    "forward-backward": lambda denoiser, **options: ForwardBackward(denoiser, 3, 0, **options),
    "wistv": lambda denoiser, **options: WisTV(iterations=3, tolerance=0, **options),
    "gmc": lambda denoiser, **options: ForwardBackward(prox.GMC(0.01), 3, 0, **options),
}
PLUG_AND_PLAY = list(MAKERS)[:3]


def arguments(solver):
    images = speckle.simulate(torch.ones(2, 12, 12), 2, seed=0)
    if isinstance(solver, solvers.Despeckler):
        return images, 2
    return images[:, None], BlurDecimate(), 0.3, None, 0.6


def perturbed(module):
    for parameter in module.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return module


def network():
    return perturbed(denoisers.DnCNN(3, 2))


@pytest.mark.parametrize("name", MAKERS)
def test_iterates_and_history_follow_the_steps_to_the_result(name):
    solver = MAKERS[name]("tv")
    given = arguments(solver)
    iterates, history = list(solver.iterates(*given)), solver.history(*given)
    problem, state, result = solver.start(*given)
    for iteration, iterate in enumerate(iterates):
        state = solver.step(iteration, state, problem)
        assert torch.equal(result(solver.variable(state)), iterate)
        assert torch.equal(solver.objective(solver.variable(state), problem), history.objective[iteration])
    assert torch.equal(iterates[-1], solver(*given)) and torch.equal(iterates[-1], history.estimate)
    assert not torch.equal(iterates[-1], iterates[-2])
    assert history.iterations.tolist() == [3, 3] and (history.residual > 0).all()


@pytest.mark.parametrize("name", MAKERS)
def test_a_learnable_solver_starts_as_the_plain_one_and_checkpoints_change_no_gradient(name):
    denoiser, gradients = network(), []
    plain = MAKERS[name](denoiser)
    for checkpoint in (False, True):
        solver = MAKERS[name](denoiser, tied=False, checkpoint=checkpoint)
        result = solver(*arguments(solver))
        gradients.append(torch.autograd.grad(result.square().sum(), list(solver.parameters())))
    # The paper's MuLoG adapts beta from the second iteration on, which a learnt one does not.
    first, learnt = (next(x.iterates(*arguments(x))) for x in (plain, solver))
    torch.testing.assert_close(*((first, learnt) if name == "mulog" else (plain(*arguments(plain)), result)))
    torch.testing.assert_close(*gradients)
    assert all(gradient.abs().max() > 0 for gradient in gradients[0] if len(gradient) == 3)
    own = len(list(MAKERS[name]("tv", learnable=True).parameters()))
    assert own and len(gradients[0]) == own + 3 * len(list(denoiser.parameters())) * (name in PLUG_AND_PLAY)


def test_an_unrolled_denoiser_is_untied_and_lengthened_with_no_change_of_result():
    staged, image = perturbed(denoisers.Unrolled(network(), 3)), torch.rand(12, 12)
    untied, longer = MuLoG(staged, tied=False), MuLoG(staged, 5, learnable=True)
    assert len({id(next(part.parameters())) for part in untied.denoiser.copies}) == 3
    assert len(longer.denoiser.log_beta) == 5 and len(staged.log_beta) == 3
    assert torch.equal(untied(image, 2), MuLoG(staged)(image, 2))
    assert torch.equal(longer(image, 2), MuLoG(staged, 5)(image, 2))
    assert torch.equal(MuLoG(untied.denoiser, 5, learnable=True)(image, 2), longer(image, 2))


@pytest.mark.parametrize("name", PLUG_AND_PLAY)
@pytest.mark.parametrize("wrap", [lambda f: f, denoisers.Rescaled], ids=["plain", "rescaled"])
def test_sigma_has_one_shape(name, wrap):
    seen = []
    solver = MAKERS[name](wrap(lambda x, sigma: seen.append(tuple(sigma.shape)) or x))
    solver(*arguments(solver))
    assert seen == [(2, 1, 1, 1)] * 3


def test_denoisers_written_for_the_released_shapes_of_sigma_still_work():
    def wiener(x, sigma):
        return x / (1 + sigma**2)

    for name, released, current in [
        ("forward-backward", lambda x, sigma: wiener(x, sigma[:, None, None, None]), wiener),
        ("mulog", denoisers.Rescaled(lambda x, sigma: wiener(x, float(sigma))), denoisers.Rescaled(wiener)),
    ]:
        old, new = MAKERS[name](released), MAKERS[name](current)
        torch.testing.assert_close(old(*arguments(old)), new(*arguments(new)))


@pytest.mark.parametrize("name", PLUG_AND_PLAY)
def test_a_denoiser_comes_by_name_path_or_module(name, tmp_path):
    denoisers.save(denoisers.resolve("dncnn"), tmp_path / "weights")
    by_name, *others = (MAKERS[name](x) for x in ("dncnn", tmp_path / "weights", denoisers.resolve("dncnn")))
    assert all(torch.equal(by_name(*arguments(x)), x(*arguments(x))) for x in others)
    solver = MAKERS[name](deepinv.models.WaveletDenoiser(1, "haar"))
    assert solver(*arguments(solver)).std() < arguments(solver)[0].std()


@pytest.mark.parametrize("name", PLUG_AND_PLAY[1:])
def test_a_staged_denoiser_is_refused_by_name_outside_mulog(name):
    with pytest.raises(ValueError, match=f"(?i){name} cannot use SpeckleNet"):
        MAKERS[name]("default")


def test_a_network_of_ones_own_is_treated_as_the_default_one():
    class Own(denoisers.StagedDenoiser):
        channel_model = denoisers.IsotropicChannels()

        def __init__(self, inner):
            super().__init__(inner.stages)
            self.log_beta, self.step = inner.log_beta, inner.step

    inner, field = perturbed(denoisers.SpeckleNet(2, [4])), speckle.polinsar_scene(12)[..., :2, :2]
    assert isinstance(Own.channel_model, denoisers.ChannelModel)
    assert torch.equal(MuLoG(Own(inner), 5)(field, 2), MuLoG(inner)(field, 2))


@pytest.mark.parametrize("kind", [MuLoG, SplitBregman, WisTV, ForwardBackward, solvers.Solver])
def test_no_solver_asks_what_class_its_denoiser_or_prior_is(kind):
    nodes = ast.walk(ast.parse(inspect.getsource(inspect.getmodule(kind))))
    asked = {
        ast.unparse(n.args[1])
        for n in nodes
        if isinstance(n, ast.Call) and ast.unparse(n.func) == "isinstance"
    }
    assert not [text for text in asked for name in (*denoisers.__all__, *prox.__all__) if name in text]


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("options", [{}, {"learnable": True}, {"tied": False}], ids=str)
def test_a_solver_is_the_same_after_saving_pickling_and_copying(name, options, tmp_path):
    solver = perturbed(MAKERS[name](network(), **options))
    solvers.save(solver, tmp_path / "solver")
    expected = solver(*arguments(solver))
    for other in (
        solvers.load(tmp_path / "solver"),
        pickle.loads(pickle.dumps(solver)),
        copy.deepcopy(solver),
    ):
        assert type(other) is type(solver)
        torch.testing.assert_close(other(*arguments(solver)), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MuLoG("bm3d", 1),
        lambda: MuLoG(perturbed(denoisers.SpeckleNet(2, [4])), keep_power=False),
        lambda: solvers.WaveletCauchy(2.0, "db2", 1, prox.L1(0.5)),
        lambda: solvers.RefinedLee(5),
        lambda: ForwardBackward(prox.TotalVariation(torch.tensor(0.1), 3), 2, step=0.01, accelerate=True),
        lambda: solvers.UnrolledForwardBackward(
            prox.OnSubbands(prox.Cauchy(weight=torch.nn.Parameter(torch.tensor(0.5)), margin=4), "db2", 1), 2
        ),
    ],
)
def test_settings_and_priors_are_saved_too(make, tmp_path):
    solver = perturbed(make())
    solvers.save(solver, tmp_path / "solver")
    given = arguments(solver)
    found = pickle.loads(pickle.dumps(solvers.load(tmp_path / "solver")))(*given)
    torch.testing.assert_close(found, solver(*given))


class Smoother(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = torch.nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, x, sigma):
        return x + 0.1 * sigma * self.convolution(x)


@pytest.mark.parametrize("name", PLUG_AND_PLAY)
@pytest.mark.parametrize("make", [lambda: "drunet", Smoother], ids=["drunet", "own"])
def test_a_solver_works_in_half_precision(name, make):
    solver = MAKERS[name](make(), learnable=True)
    data, *rest = arguments(solver)
    expected = solver(data, *rest)
    torch.testing.assert_close(solver.half()(data, *rest), expected, rtol=0.02, atol=0.01)
    if name == "forward-backward":
        with pytest.raises(ValueError, match="single or double"):
            solver(data.half(), *rest)
    else:
        torch.testing.assert_close(solver(data.half(), *rest), expected.half(), rtol=0.02, atol=0.01)


def test_the_default_works_in_half_precision():
    image = speckle.simulate(torch.ones(16, 16), 2, seed=0)
    torch.testing.assert_close(MuLoG().half()(image.half(), 2), MuLoG()(image, 2).half(), rtol=0.05, atol=0)


def test_despeckle_takes_a_solver_or_its_file(tmp_path):
    solver, image = perturbed(SplitBregman(iterations=2, learnable=True)), torch.rand(12, 12)
    solvers.save(solver, path := tmp_path / "solver")
    for choice in [
        {"method": solver},
        {"method": path},
        {"denoiser": path},
        {"method": "split-bregman", "denoiser": path},
    ]:
        torch.testing.assert_close(sartorch.despeckle(image, 2, **choice), solver(image, 2))
    with pytest.raises(ValueError, match="brings its own denoiser"):
        sartorch.despeckle(image, 2, solver, "tv")
    with pytest.raises(ValueError, match="takes no denoiser"):
        sartorch.despeckle(image, 2, "wistv", path)
    solvers.save(ForwardBackward(), path)
    with pytest.raises(ValueError, match="does not despeckle"):
        sartorch.despeckle(image, 2, path)
