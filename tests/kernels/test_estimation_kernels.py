"""The estimators' and the congruence's CPU kernels, and the constants that spare a GPU launches."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from sartorch import kernels, linalg
from sartorch.kernels import inference
from sartorch.kernels.constants import constant
from sartorch.linalg.congruence import congruence
from sartorch.speckle.estimation import local, variogram


@pytest.fixture(params=kernels.instruction_sets())
def build(request, monkeypatch):
    """Single precision goes to this build's kernel, and double precision to torch."""
    monkeypatch.setenv("SARTORCH_BACKEND", request.param)
    monkeypatch.setattr(inference, "_OPTIMISED", (request.param,))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_variograms_sums_lag_by_lag(build, dtype):
    blocks = torch.randint(1, 5, (2, 2, 16, 16, 19)).to(dtype) ** 5
    valid = (torch.rand(blocks.shape) > 0.2).to(dtype)
    found = variogram._pair_sums(blocks, valid * (2 * blocks) ** -0.25, valid)
    for axis in range(2):
        for lag in range(1, 7):
            (a, b), both = ([x.narrow(2 + axis, at, 16 - lag) for at in (0, lag)] for x in (blocks, valid))
            pairs = torch.mul(*both)
            roots = ((a - b) ** 2 / (4 * a * b)) ** 0.25 * pairs
            torch.testing.assert_close(found[:, axis, lag - 1], roots.sum((1, 2, 3)), rtol=1e-5, atol=0)
            assert torch.equal(found[:, axis, lag + 5], pairs.sum((1, 2, 3)))
            if lag in (1, 6):
                assert torch.equal(found[:, axis, 12 + lag // 6], (pairs * (a != b)).sum((1, 2, 3)))


def test_cell_means(build):
    logs = torch.randn(2, 3, 16, 40)
    logs[..., :5, :13] = 1
    for found, expected in zip(local._cell_means(logs), local._cell_means(logs.double()), strict=True):
        torch.testing.assert_close(found, expected.float())


@pytest.mark.parametrize("size", range(1, 6))
@pytest.mark.parametrize("batch", [(), (2,), (3, 2), (3, 1)])
def test_congruence(build, hermitian, size, batch):
    factor, field = (hermitian(size, *each, 3, 7, dtype=torch.complex64) for each in (batch, (3, 2)))
    expected = linalg.pack(factor @ field @ factor)
    found = congruence(linalg.pack(factor), linalg.pack(field))
    assert (found - expected).abs().max() < 1e-5 * expected.abs().max()


def test_a_constant_is_made_once_and_is_not_spoilt_by_its_first_caller():
    steps, like = constant(torch.arange), torch.ones(3, requires_grad=True)
    with FakeTensorMode():
        steps(torch.ones(3), 3)
    with torch.inference_mode():
        first = steps(like, 3)
    assert steps(like, 3) is first
    assert torch.autograd.grad((first * like).sum(), like)[0].tolist() == [0, 1, 2]
    assert steps(like.double(), 3).dtype == torch.float64
