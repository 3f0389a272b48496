import json

import numpy as np
import pytest
import scipy.linalg
import torch

from sartorch import metrics
from sartorch.kernels.backend import instruction_sets
from sartorch.linalg.packing import pack, unpack
from sartorch.prox.total_variation import divergence
from sartorch.solvers.window_filters import Boxcar
from sartorch.solvers.wistv import WisTV
from sartorch.solvers.wistv.normalisation import by_sigmoid, sigmoid_slope
from sartorch.solvers.wistv.steps import dual_step, pack_factor, primal_step, unpack_factor
from sartorch.speckle.simulation import simulate


def quadrants(hermitian, size, side=16):
    return hermitian(size, 2, 2, dtype=torch.complex64).repeat_interleave(side, 0).repeat_interleave(side, 1)


def test_the_primal_step_is_equation_17_as_printed(hermitian):
    weight, rho, delta, eye = 0.005, 2.0, 1e-5, np.eye(3)
    data = 0.01 * hermitian(3, 1, 3, 4)
    factor, dual = 0.07 * torch.randn_like(data), 0.05 * torch.randn(1, 18, 3, 4, dtype=torch.float64)
    found = primal_step(
        pack_factor(factor), pack(data), dual, torch.full_like(dual[:, :1], weight), rho, delta
    )
    divergences = unpack(divergence(dual.unflatten(1, (9, 2))))
    for pixel in np.ndindex(1, 3, 4):
        phi, u = factor[pixel].numpy(), scipy.linalg.sqrtm(data[pixel].numpy())
        psi = np.linalg.inv(phi.conj().T @ phi + delta * eye)
        eta = psi @ phi.conj().T @ u / delta**0.5
        a = weight * (eta @ eta.conj().T + psi) + rho * eye
        d = weight * u @ eta.conj().T / delta**0.5 + rho * phi
        system = np.kron(a.T, eye) - np.kron(eye, divergences[pixel].numpy())
        expected = np.linalg.solve(system, d.ravel("F")).reshape(3, 3, order="F")
        np.testing.assert_allclose(unpack_factor(found[0], 3)[pixel], expected, atol=1e-10)
        np.testing.assert_allclose(
            unpack(found[1])[pixel], expected @ expected.conj().T + delta * eye, atol=1e-10
        )


@pytest.mark.parametrize("backend", instruction_sets())
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize(
    ("size", "shape"), [(1, (1, 1)), (2, (9, 3)), (3, (5, 37)), (4, (1, 9)), (5, (3, 1)), (6, (4, 8))]
)
def test_the_kernels_equal_the_torch_steps(monkeypatch, hermitian, backend, dtype, tolerance, size, shape):
    data, previous = (pack(hermitian(size, 2, *shape)).to(dtype) for _ in range(2))
    factor, dual = torch.randn(2, 2, 2 * size**2, *shape, dtype=dtype) / size
    weight = (torch.rand(2, 1, *shape, dtype=dtype) - 0.2).clamp(min=0)

    def steps(name):
        monkeypatch.setenv("SARTORCH_BACKEND", name)
        return dual_step(dual, data, previous, weight, 5), *primal_step(factor, data, dual, weight, 5, 0.2)

    torch.testing.assert_close(steps(backend), steps("torch"), atol=tolerance, rtol=tolerance)


def test_the_limit_is_a_local_minimum_of_equation_5(hermitian):
    solver = WisTV(0.5, delta=0.05, normalisation="sigmoid", iterations=1500, tolerance=0)
    noisy = simulate(torch.eye(2, dtype=torch.complex128).expand(4, 4, 2, 2), 6, seed=0)
    history = solver.history(noisy, 6)
    power = noisy.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    gain = (2 / (1 + (-np.log(3) * power / power.mean()).exp()) - 1) / power

    def objective(c):
        misfit = torch.linalg.solve(c, gain * noisy).diagonal(dim1=-2, dim2=-1).sum() + c.logdet().sum()
        steps = torch.cat([c.diff(dim=0, append=c[-1:]), c.diff(dim=1, append=c[:, -1:])], -1)
        return (0.5 * misfit.real + torch.linalg.matrix_norm(steps).sum()).item()

    limit = gain * history.estimate
    assert history.objective[-1].item() == pytest.approx(objective(limit))
    for shape in [(4, 4), (1, 1)] * 20:
        assert objective(limit + 1e-3 * hermitian(2, *shape, eigenvalues=torch.randn(*shape, 2))) > objective(
            limit
        )


def test_the_sigmoid_takes_the_mean_power_to_one_half_in_any_units():
    planes = 1e7 * torch.tensor([1.0, 2.0, 3.0]).view(1, 1, 1, 3)
    data, _, undo = by_sigmoid(planes, sigmoid_slope(planes, planes > 0))
    assert data[0, 0, 0, 1].item() == pytest.approx(0.5)
    torch.testing.assert_close(undo(data), planes)


@pytest.mark.parametrize(("size", "looks"), [(1, 1), (2, 1), (3, 4), (3, 50), (7, 3)])
def test_the_defaults_beat_the_boxcar_at_any_size(hermitian, size, looks):
    truth = quadrants(hermitian, size, 8)
    truth[:8] *= 30
    noisy = simulate(truth, looks, seed=0)
    clean = WisTV(iterations=20 if size > 6 else 60)(noisy, looks)
    assert metrics.wishart_kl(clean, truth) < 0.7 * metrics.wishart_kl(Boxcar()(noisy), truth)


@pytest.mark.parametrize("name", ["d3-bay-L1", "d3-bay-L4", "d3-photo-L3"])
def test_the_defaults_beat_the_boxcar_on_the_bench(bench, name):
    case = np.load(bench / f"{name}.npz")
    clean = WisTV()(torch.from_numpy(case["noisy"]), float(case["looks"]))
    boxcar = json.loads((bench / "reference.json").read_text())[name]["boxcar5"]
    assert metrics.wishart_kl(clean, case["truth"]) < boxcar["kl"]
    assert metrics.power_ratio(clean, case["truth"]) == pytest.approx(1, abs=0.1)


def test_the_result_is_the_same_in_any_basis(hermitian):
    noisy, basis = (
        simulate(quadrants(hermitian, 3, 8), 4, seed=0),
        torch.linalg.eigh(hermitian(3))[1].cfloat(),
    )
    calibration = WisTV().calibrate(noisy, 4)
    expected = basis @ WisTV()(noisy, 4) @ basis.mH
    assert metrics.relative_error(WisTV()(basis @ noisy @ basis.mH, None, calibration), expected) < 1e-3


def test_nodata_acts_like_the_edge_of_the_image(hermitian):
    truth = hermitian(2).expand(24, 24, 2, 2)
    noisy = simulate(truth, 4, seed=0)
    framed = torch.nn.functional.pad(noisy, (0, 0, 0, 0, 16, 0, 0, 16), value=torch.nan)

    def with_and_without_the_frame(solver):
        return solver(framed, calibration=solver.calibrate(noisy, 4))[:24, 16:], solver(noisy, 4)

    torch.testing.assert_close(*with_and_without_the_frame(WisTV.as_printed()))
    # The pilot's span is continued into nodata, which is as good as an edge but not the same.
    beside_nodata, plain = with_and_without_the_frame(WisTV())
    assert metrics.wishart_kl(beside_nodata, truth) < 1.1 * metrics.wishart_kl(plain, truth)


@pytest.mark.parametrize("normalisation", ["pilot", "sigmoid"])
def test_gradients_match_finite_differences(hermitian, normalisation):
    solver = WisTV(normalisation=normalisation, iterations=3)
    planes, looks = pack(hermitian(2, 3, 4)).requires_grad_(), torch.tensor(3.0).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, n: pack(solver(unpack(x), n)), (planes, looks), fast_mode=True)


def test_gradients_hold_where_eigenvalues_repeat():
    planes = pack(torch.eye(2, dtype=torch.complex128).expand(3, 3, 2, 2)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: pack(WisTV(iterations=2, tolerance=0)(unpack(x), 3)), planes, fast_mode=True
    )


@pytest.mark.parametrize("setting", [{"weight": 0}, {"delta": 1}, {"rho": -2}, {"normalisation": "z-score"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        WisTV(**setting)
