import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch._subclasses.fake_tensor import FakeTensorMode

from sartorch import kernels, linalg
from sartorch.solvers.low_rank import ProportionalLowRank, choose_rank, estimate_noise, fit_one
from sartorch.solvers.low_rank.glrt import Equality, LowRankEquality, Proportionality

COUNTS = (25, 9, 40)


def windows(count, size, rank, snr, noise=1.0, changed=False):
    """Sample covariances (N, 3, D, D) of unequal counts, with a power that differs by date."""
    shape = (count, len(COUNTS) if changed else 1, size, rank)
    basis = torch.linalg.qr(torch.randn(shape, dtype=torch.complex128)).Q
    signal = basis * (snr * torch.randn(count, len(COUNTS), 1, 1).exp() * 0.4 ** torch.arange(rank)).sqrt()
    dates = []
    for date, samples in enumerate(COUNTS):
        draws = torch.randn(count, rank + size, samples, dtype=torch.complex128)
        vectors = signal[:, date] @ draws[:, :rank] + draws[:, rank:]
        dates.append(noise * vectors @ vectors.mH / samples)
    return torch.stack(dates, 1), torch.tensor(COUNTS, dtype=torch.float64).expand(count, -1)


def log_likelihood(model, covariances, counts):
    """Eq. 11, with dense matrices."""
    misfit = torch.linalg.solve(model, covariances).diagonal(dim1=-2, dim2=-1).sum(-1).real
    return -(counts * (torch.linalg.slogdet(model).logabsdet + misfit)).sum(-1)


def generic_optimum(covariances, counts, rank, noise):
    """BFGS on tau_t A A^H + noise I, with any D x R matrix A."""
    size, dates = covariances.shape[-1], len(counts)

    def objective(values):
        values = torch.tensor(values, requires_grad=True)
        factor = torch.view_as_complex(values[dates:].clone().view(size, rank, 2))
        model = noise * (values[:dates, None, None].square() * (factor @ factor.mH) + torch.eye(size))
        loss = -log_likelihood(model, covariances, counts)
        return loss.item(), torch.autograd.grad(loss, values)[0].numpy()

    starts = np.random.default_rng(0).normal(size=(2, dates + 2 * size * rank))
    return -min(minimize(objective, start, jac=True, method="BFGS").fun for start in starts)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("noise", [1.0, 0.01, 30.0])
@pytest.mark.parametrize(("size", "rank", "snr"), [(2, 1, 0.3), (4, 2, 1e4), (12, 3, 10)])
def test_the_likelihood_never_falls(size, rank, snr, noise, accelerate):
    covariances, counts = windows(6, size, rank, snr, noise, changed=True)
    fits = [ProportionalLowRank(rank, k, 0, accelerate)(covariances, counts, noise) for k in range(6)]
    path = torch.stack([log_likelihood(fit.covariances(), covariances, counts) for fit in fits])
    assert (path.diff(dim=0) > -1e-7).all()
    assert (path[-1] > path[0]).all()
    noise_alone = log_likelihood(
        noise * torch.eye(size).to(covariances).expand_as(covariances), covariances, counts
    )
    torch.testing.assert_close(fits[-1].gain, path[-1] - noise_alone)


@pytest.mark.parametrize(
    ("size", "rank", "snr", "noise", "changed"),
    [(3, 1, 10, 0.2, False), (3, 1, 3, 5.0, True), (3, 2, 100, 1.0, False), (4, 2, 8, 3.0, True)],
)
def test_it_ends_where_a_generic_optimiser_does(size, rank, snr, noise, changed):
    covariances, counts = windows(2, size, rank, snr, noise, changed)
    ours = log_likelihood(
        ProportionalLowRank(rank)(covariances, counts, noise).covariances(), covariances, counts
    )
    for window in range(2):
        assert ours[window] == pytest.approx(
            generic_optimum(covariances[window], counts[window], rank, noise), abs=1e-3
        )


def test_the_papers_updates_alone_reach_the_same_optimum():
    covariances, counts = windows(8, 3, 2, 6)
    plain = ProportionalLowRank(2, 600, 0, accelerate=False)(covariances, counts, 1.0)
    torch.testing.assert_close(
        plain.gain, ProportionalLowRank(2)(covariances, counts, 1.0).gain, atol=0.02, rtol=0
    )


def test_the_closed_form_is_the_optimum_of_one_date():
    covariances, counts = windows(1, 4, 2, 5, noise=2.0)
    fit = fit_one(covariances[:, 0], counts[:, 0], torch.tensor([2.0]).double(), 2)
    ours = log_likelihood(fit.covariances(), covariances[:, :1], counts[:, :1])
    assert ours == pytest.approx(generic_optimum(covariances[0, :1], counts[0, :1], 2, 2.0), abs=1e-4)


def test_the_test_of_one_date_is_the_ratio_of_algorithms_2_and_1():
    covariances, counts = windows(5, 4, 2, 20, noise=0.5, changed=True)
    solver = ProportionalLowRank(2)
    alone, others = solver.alternative(covariances, counts, 0.5, date=0)
    expected = (
        log_likelihood(alone.covariances(), covariances[:, :1], counts[:, :1])
        + log_likelihood(others.covariances()[:, 1:], covariances[:, 1:], counts[:, 1:])
        - log_likelihood(solver(covariances, counts, 0.5).covariances(), covariances, counts)
    )
    torch.testing.assert_close(Proportionality(2, 0.5)(covariances, counts, date=0), expected)


@pytest.mark.parametrize("test", [Equality(), LowRankEquality(1, 1.0), Proportionality(1, 1.0)])
def test_all_against_all_is_the_sum_of_each_date_against_those_before(test):
    covariances, counts = windows(20, 3, 1, 10)
    steps = [test(covariances[:, : k + 1], counts[:, : k + 1], date=k) for k in (1, 2)]
    torch.testing.assert_close(test(covariances, counts), sum(steps), atol=1e-3, rtol=0)
    skipped = test(covariances, counts * torch.tensor([1, 1, 0]))
    torch.testing.assert_close(skipped, steps[0], atol=1e-3, rtol=0)


def test_a_window_does_not_depend_on_its_batch():
    covariances, counts = windows(40, 3, 2, 2, changed=True)
    solver = ProportionalLowRank(2)
    torch.testing.assert_close(solver(covariances[:3], counts[:3]).gain, solver(covariances, counts).gain[:3])


@pytest.mark.parametrize("build", [*kernels.instruction_sets(), pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize(
    ("size", "rank", "noise", "date"), [(2, 1, None, None), (3, 2, 0.7, 0), (12, 3, None, -1)]
)
def test_the_kernel_agrees_with_torch(build, size, rank, noise, date, monkeypatch):
    covariances, counts = windows(21, size, rank, 5, changed=True)
    counts = counts * (torch.rand(counts.shape) > 0.1)
    covariances[0] = 0
    test = Proportionality(rank, noise, iterations=30)
    expected = test(covariances, counts, date)
    monkeypatch.setenv("SARTORCH_BACKEND", "" if build == "cuda" else build)
    planes = linalg.pack(covariances.transpose(0, 1)[:, None])[:, :, 0].to(
        "cuda" if build == "cuda" else "cpu"
    )
    torch.testing.assert_close(test.of_planes(planes, counts, date).cpu(), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        test.of_planes(planes.float(), counts, date).cpu(), expected.float(), atol=0.1, rtol=0
    )


@pytest.mark.parametrize("test", [Equality(), LowRankEquality(), Proportionality(2, tolerance=1e-12)])
def test_gradients_match_finite_differences(test):
    covariances, counts = windows(2, 3, 2, 10)
    planes = linalg.pack(covariances.transpose(0, 1)[:, None])[:, :, 0].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: test.of_planes(x, counts), planes, atol=1e-3, fast_mode=True)


def test_noise_and_rank_are_found():
    covariances, counts = windows(200, 5, 2, 300, noise=3.0)
    assert estimate_noise(covariances, counts, 2).mean() == pytest.approx(3.0, rel=0.06)
    assert (choose_rank(torch.linalg.eigvalsh(covariances[:, 2]), counts[:, 2]) == 2).float().mean() > 0.9


def test_it_stays_on_a_fake_gpu():
    with FakeTensorMode():
        covariances = torch.empty(4, 2, 3, 3, dtype=torch.complex64, device="cuda")
        statistic = Proportionality(2, iterations=1, tolerance=0)(covariances, torch.ones(2), date=0)
    assert (statistic.device.type, statistic.shape) == ("cuda", (4,))
