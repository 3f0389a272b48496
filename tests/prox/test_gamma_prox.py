import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import wrightomega

from sartorch.kernels.backend import instruction_sets
from sartorch.prox.gamma_likelihood import gamma


@pytest.mark.parametrize("backend", [*instruction_sets(), "torch"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-10)])
def test_it_equals_the_closed_form_over_the_whole_range(monkeypatch, backend, dtype, tolerance):
    monkeypatch.setenv("SARTORCH_BACKEND", backend)
    logs, weight = np.meshgrid(np.linspace(-40, 40, 161), np.logspace(-4, 3, 15))
    expected = wrightomega(np.log(weight) + weight + logs) - weight
    intensity, looks = torch.tensor(np.exp(logs), dtype=dtype), torch.tensor(weight, dtype=dtype)
    found = gamma(torch.zeros((), dtype=dtype), intensity, looks, 1.0)
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_it_reaches_the_minimum_found_by_brute_force():
    best = minimize_scalar(lambda z: 0.7 * (z + 1.5) ** 2 / 2 + 3 * (z + 9 * np.exp(-z)))
    assert gamma(torch.tensor(-1.5), torch.tensor(9.0), 3, 0.7).item() == pytest.approx(best.x, abs=1e-5)


def test_nodata_keeps_the_target_and_zero_intensity_is_finite():
    found = gamma(torch.ones(2), torch.tensor([1e30, 0]), torch.tensor([0.0, 2.0]), 4.0)
    torch.testing.assert_close(found, torch.tensor([1.0, 0.5]))


def test_first_and_second_derivatives():
    inputs = [
        (torch.rand(shape, dtype=torch.float64) + 0.2).requires_grad_() for shape in ((2, 3), 3, (2, 1), ())
    ]
    assert torch.autograd.gradcheck(gamma, inputs)
    assert torch.autograd.gradgradcheck(gamma, inputs)


def test_bad_looks_are_refused():
    with pytest.raises(ValueError, match="must be positive"):
        gamma(torch.zeros(2), torch.ones(2), 0, 1)
