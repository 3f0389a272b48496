"""What each task asks of a GPU, and that it gives the CPU's result there although TF32 is on."""

from copy import deepcopy

import pytest
import torch

import sartorch
from benchmarks.gpu_launches import CASES, count, speckled
from sartorch import kernels
from sartorch.tasks.despeckling import METHODS, make_despeckler
from tests.kernels.pretend_gpu import pretend_gpu

pytestmark = [
    pytest.mark.skipif(
        "scalar" not in kernels.instruction_sets() or torch.cuda.is_available(),
        reason="needs the built kernels, and no real GPU",
    ),
    pytest.mark.filterwarnings("error:the CUDA kernel", "error:sartorch is on the slower"),
]
#: The most launches and waits. docs/gpu.md sets them beside the counts of release 0.1.0.
BUDGETS = {
    "default-D1": (1838, 3),
    "default-D3": (1750, 4),
    "super-resolution": (3200, 210),
    "change": (250, 7),
}


@pytest.fixture(autouse=True)
def own_choice_of_back_end(monkeypatch):
    monkeypatch.delenv("SARTORCH_BACKEND", raising=False)


def decibels_apart(found, expected):
    found, expected = (x.diagonal(0, -2, -1).real if x.is_complex() else x for x in (found.cpu(), expected))
    return float(10 * (found / expected).log10().square().mean().sqrt())


@pytest.mark.parametrize("case", BUDGETS)
def test_launches_and_waits_are_within_budget(case):
    counts = count(CASES[case])
    assert 0 < counts["launches"].total() <= BUDGETS[case][0], counts["launches"].most_common(9)
    assert counts["waits"].total() <= BUDGETS[case][1], counts["waits"]


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("method", METHODS)
@torch.no_grad()
def test_a_calibrated_tile_never_waits_and_matches_the_cpu(method, size):
    if size > 1 and method in ("split-bregman", "cauchy"):
        pytest.skip("the method is for intensities")
    with pretend_gpu() as gpu:
        solver, tile = make_despeckler(method).to("cuda").eval(), speckled(size, side=32)
        calibration = solver.calibrate(tile)
        found = gpu.measure(lambda: solver(tile, None, calibration))
        assert not gpu.waits
        # The Cauchy prox solves a cubic near its double root, which single precision cannot.
        assert method == "cauchy" or max(gpu.doubles.values(), default=0) < 32**2, gpu.doubles
        found, tile = found.cpu(), tile.cpu()
    assert decibels_apart(found, make_despeckler(method).eval()(tile)) < 0.02


@pytest.mark.parametrize("size", [1, 2])
@torch.no_grad()
def test_the_noise_model_and_the_guide_match_the_cpu_and_never_make_a_tile_wait(informed_network, size):
    solver = sartorch.solvers.SeriesDespeckler(informed_network(1))
    with pretend_gpu() as gpu:
        stack, on_gpu = speckled(size, dates=2, side=32), deepcopy(solver).to("cuda")
        stack = (stack - 0.5).clamp(min=0) if size == 1 else stack
        calibration = on_gpu.calibrate(stack)
        found = gpu.measure(lambda: on_gpu(stack, None, calibration))
        assert not gpu.waits
        found, stack = found.cpu(), stack.cpu()
    assert decibels_apart(found, solver(stack)) < 0.02


@pytest.mark.parametrize(
    ("task", "data", "options"),
    [
        ("super_resolve", {"size": 1, "side": 16}, {}),
        ("detect_change", {"size": 3, "dates": 3, "side": 16}, {"looks": 4}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_tasks_match_the_cpu_in_single_precision(task, data, options):
    with pretend_gpu() as gpu:
        given = speckled(**data)
        found, given = getattr(sartorch, task)(given, **options).cpu(), given.cpu()
    expected = getattr(sartorch, task)(given, **options)
    assert (found - expected).std() < 2e-3 * expected.std()
    assert gpu.doubles.total() < 20 * given.numel(), gpu.doubles
