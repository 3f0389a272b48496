import json

import numpy as np
import pytest
import torch

from benchmarks.score import cases, score
from sartorch import MuLoG, despeckle, linalg, speckle
from sartorch.denoisers import TV, DnCNN
from sartorch.speckle.smoothing import gaussian_blur


def blur(x, sigma):
    return x.lerp(gaussian_blur(x, 1.0), sigma.tanh())


def noisy_scene(side=24, looks=2):
    truth = speckle.polsar_scene(speckle.landscape(side, 3))
    return truth, speckle.simulate(truth, looks, seed=0)


def bench_scores(bench, denoiser):
    reference = json.loads((bench / "reference.json").read_text())
    for case in cases(bench):
        found = score(despeckle(case.noisy, case.looks, denoiser=denoiser), case.truth)
        ratios = {peer: found["kl"] / reference[case.name][f"mulog_{peer}"]["kl"] for peer in ("tv", "bm3d")}
        yield {"white": not case.name.endswith("correlated"), "power": found["power"], **ratios}


def test_tv_is_as_good_as_the_authors_package(bench):
    assert max(case["tv"] for case in bench_scores(bench, "tv") if case["white"]) <= 1.03


def test_the_default_keeps_the_span_of_a_real_scene(shared_data):
    noisy = np.load(shared_data / "polsar-mulog" / "sanfrancisco_airsar.npy")
    assert np.einsum("hwii", despeckle(noisy, 2.7)).real.sum() == pytest.approx(
        np.einsum("hwii", noisy).real.sum(), rel=0.05
    )


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_default_flattens_speckle_and_keeps_a_point_target(correlation):
    noisy = speckle.simulate(torch.ones(96, 96), 1, correlation, seed=0)
    noisy[20, 20] = 1000
    clean = despeckle(noisy, 1)
    assert clean[20, 20] == pytest.approx(1000, rel=0.2)
    assert clean[40:].mean() == pytest.approx(float(noisy[40:].mean()), rel=0.05)
    assert clean[40:].std() < 0.2


@pytest.mark.parametrize("denoiser", [None, "tv"])
def test_matrices_larger_than_the_kernels_take(hermitian, denoiser):
    truth = hermitian(7, dtype=torch.complex64).expand(12, 12, 7, 7)
    noisy = speckle.simulate(truth, 10, seed=0)
    errors = [
        score(field.numpy(), truth.numpy())["kl"]
        for field in (despeckle(noisy, 10, denoiser=denoiser), noisy)
    ]
    assert errors[0] < 0.1 * errors[1]


@pytest.mark.parametrize("denoiser", [None, "tv"])
def test_the_back_ends_give_the_same_result(denoiser, monkeypatch):
    noisy = noisy_scene()[1]
    expected = despeckle(noisy, 2, denoiser=denoiser)
    monkeypatch.setenv("SARTORCH_BACKEND", "torch")
    torch.testing.assert_close(despeckle(noisy, 2, denoiser=denoiser), expected, rtol=2e-3, atol=1e-4)


def test_more_iterations_than_stages_do_not_spoil_the_default():
    noisy = noisy_scene()[1]
    assert torch.equal(MuLoG(None, iterations=6)(noisy, 2), MuLoG()(noisy, 2))


def test_with_no_prior_the_iterates_reach_the_data():
    noisy = noisy_scene(8, looks=20)[1]
    assert score(MuLoG(lambda x, sigma: x, 40)(noisy, 20).numpy(), noisy.numpy())["kl"] < 1e-3


def test_the_2017_method_understates_the_coherence_of_one_look():
    truth = torch.tensor([[1, 0.8], [0.8, 1]], dtype=torch.complex64).expand(40, 40, 2, 2)
    noisy = speckle.simulate(truth, 1, seed=0)
    exact, approximate = (
        MuLoG("tv", approximate=flag)(noisy, 1).mean((0, 1)).abs() for flag in (False, True)
    )
    assert abs(exact[0, 1] / exact[0, 0] - 0.8) < 0.03 < 0.8 - approximate[0, 1] / approximate[0, 0]


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("denoiser", [blur, TV(iterations=3)], ids=["blur", "tv"])
def test_gradcheck_through_two_iterations(hermitian, denoiser, size):
    solver = MuLoG(denoiser, 2, learnable=True).double()
    names = [name for name, _ in solver.named_parameters()]

    def run(planes, *parameters):
        return torch.func.functional_call(
            solver, dict(zip(names, parameters, strict=True)), (linalg.unpack(planes), 3)
        )

    inputs = [x.detach().requires_grad_() for x in (linalg.pack(hermitian(size, 4, 6)), *solver.parameters())]
    assert len(inputs) == 3
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("denoiser", [None, "tv"])
@pytest.mark.parametrize("kind", ["rank one", "constant", "identity", "holes"])
def test_gradients_are_finite_on_degenerate_input(hermitian, denoiser, kind):
    field = {"constant": hermitian(3), "identity": torch.eye(3) + 0j}.get(kind, noisy_scene(12, 1)[1])
    field = field.cfloat().expand(12, 12, 3, 3).clone()
    if kind == "holes":
        field[:5], field[8, 8] = torch.nan, 0
    solver = MuLoG(denoiser, learnable=True)
    solver(field.requires_grad_(), 1)[5:].real.sum().backward()
    gradients = [x.grad for x in (field, *solver.parameters()) if x.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert field.grad.abs().max() > 0


def test_checkpointing_changes_no_gradient_and_saves_memory():
    network, noisy = DnCNN(4, 8), noisy_scene(16)[1]
    torch.nn.init.normal_(network.network.out_conv.weight, std=0.05)
    gradients, saved = [], []

    def count(tensor):
        saved[-1] += tensor.numel()
        return tensor

    for checkpoint in (False, True):
        solver = MuLoG(network, 3, tied=False, checkpoint=checkpoint)
        saved.append(0)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            loss = solver(noisy, 2).real.sum()
        gradients.append(torch.autograd.grad(loss, list(solver.parameters())))
    torch.testing.assert_close(*gradients)
    assert len(gradients[0]) == 2 + 3 * len(list(network.parameters()))
    assert saved[1] < saved[0] / 2
