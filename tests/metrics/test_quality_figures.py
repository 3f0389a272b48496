import math
import runpy

import numpy as np
import pytest
import scipy.linalg
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from sartorch import metrics
from sartorch.speckle.simulation import simulate

PAULI = torch.tensor([[1, 0, 1], [1, 0, -1], [0, math.sqrt(2), 0]], dtype=torch.complex128) / math.sqrt(2)


def as_field(vector):
    vector = torch.tensor(vector, dtype=torch.complex128)
    return torch.outer(vector, vector.conj())[None, None]


def test_psnr_and_ssim_match_scikit_image():
    truth = 1e-3 * (torch.rand(150, 30, dtype=torch.float64) + 0.2)
    estimate = simulate(truth, 20, seed=0)
    a, b = truth.sqrt().numpy(), estimate.sqrt().numpy()
    assert metrics.psnr(estimate, truth) == pytest.approx(peak_signal_noise_ratio(a, b, data_range=a.max()))
    expected = structural_similarity(
        a, b, data_range=a.max(), gaussian_weights=True, use_sample_covariance=False
    )
    assert metrics.ssim(estimate, truth) == pytest.approx(expected, rel=1e-5)


def test_errors_of_a_known_gain():
    truth = np.full((12, 12), 2.0)
    assert metrics.relative_error(1.1 * truth, truth) == pytest.approx(0.1)
    assert metrics.smse(1.1 * truth, truth) == pytest.approx(20)
    assert metrics.psnr(1.1 * truth, truth, "intensity", peak=20) == pytest.approx(40)
    assert metrics.power_ratio(1.1 * truth, truth) == pytest.approx(1.1)
    assert metrics.wishart_kl(2 * truth, truth) == pytest.approx(0.5)


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_matrix_distances_match_scipy(hermitian, size):
    a, b = hermitian(size, 3, 4), hermitian(size, 3, 4)
    values = np.array(
        [scipy.linalg.eigvalsh(x, y) for x, y in zip(a.flatten(0, 1), b.flatten(0, 1), strict=True)]
    )
    assert metrics.wishart_kl(a, b) == pytest.approx((values + 1 / values - 2).sum(1).mean())
    assert metrics.riemann_distance(a, b) == pytest.approx((np.log(values) ** 2).sum(1).mean())


def test_figures_equal_those_of_the_bench(bench):
    case = np.load(bench / "d3-bay-L4.npz")
    truth, noisy = case["truth"][:64], case["noisy"][:64]
    expected = runpy.run_path(str(bench / "score.py"))["scores"](truth, noisy)
    assert metrics.wishart_kl(noisy, truth) == pytest.approx(expected["kl"], rel=1e-4)
    assert metrics.riemann_distance(noisy, truth) == pytest.approx(expected["riemann"], rel=1e-5)
    assert metrics.power_ratio(noisy, truth) == pytest.approx(expected["power"], rel=1e-5)


@pytest.mark.parametrize("size", [1, 3])
def test_a_perfect_estimate_leaves_pure_speckle(hermitian, size):
    truth = hermitian(size) * torch.randn(96, 96, 1, 1).exp()
    noisy = simulate(truth, 5, correlation=0.4, seed=0)
    ratio, residual = metrics.ratio_statistics(truth, noisy), metrics.residual_statistics(truth, noisy)
    assert ratio == pytest.approx({"mean": 1, "looks": 5, "correlation": 0.4}, rel=0.06)
    assert residual == pytest.approx({"bias": 0, "looks": 5, "correlation": 0.4}, rel=0.06, abs=0.03)
    assert metrics.residual_statistics(truth / 2, noisy)["bias"] == pytest.approx(1, abs=0.04)


def test_residual_images_keep_the_kind_and_shape_of_the_input(hermitian):
    a, b = hermitian(2, 3, 4).numpy(), hermitian(2, 3, 4).numpy()
    root = np.linalg.inv(scipy.linalg.sqrtm(a[1, 2]))
    np.testing.assert_allclose(metrics.matrix_residual(a, b)[1, 2], root @ b[1, 2] @ root, atol=1e-12)
    np.testing.assert_allclose(metrics.ratio_image(a, b)[1], (b / a)[..., 1, 1].real)
    x, y = torch.rand(2, 2, 8, 8, dtype=torch.float64)
    torch.testing.assert_close(metrics.ratio_image(x, y), y / x)


def test_enl_is_measured_in_the_flat_part(hermitian):
    gain = torch.randn(16, 16).exp().repeat_interleave(6, 0).repeat_interleave(6, 1)
    gain[48:88, 8:48] = 1
    gain[:40, :40] = 0
    noisy = simulate(gain[..., None, None] * hermitian(3), 4, seed=0)
    row, column, height, width = region = metrics.flattest_region(noisy)
    assert (gain[row : row + height, column : column + width] == 1).all()
    assert metrics.enl(noisy, region) == pytest.approx(4, rel=0.1)
    assert metrics.channel_enl(noisy, region) == pytest.approx([4, 4, 4], rel=0.15)


def test_epd_roa_by_hand():
    reference = np.array([[4.0, 1.0], [2.0, 1.0]])
    assert metrics.epd_roa(np.ones((2, 2)), reference) == {"horizontal": [2 / 6], "vertical": [2 / 3]}


@pytest.mark.parametrize(("vector", "alpha"), [([1, 0, 1], 0), ([1, 0, -1], 90), ([1, 0, 0], 45)])
def test_alpha_of_a_plate_a_dihedral_and_a_dipole(vector, alpha):
    found = metrics.cloude_pottier(as_field(vector))
    assert found["alpha"].item() == pytest.approx(alpha, abs=1e-4)
    assert found["entropy"].item() == pytest.approx(0, abs=1e-9)


def test_descriptors_of_a_cloud_of_dipoles():
    coherency = torch.diag(torch.tensor([2, 1, 1], dtype=torch.complex128))[None, None]
    found = {name: x.item() for name, x in metrics.cloude_pottier(coherency, "pauli").items()}
    assert found == pytest.approx({"entropy": 0.9464, "anisotropy": 0, "alpha": 45}, abs=1e-4)


def test_signatures_of_a_sphere_and_a_helix():
    ellipticity = torch.linspace(-math.pi / 4, math.pi / 4, 19, dtype=torch.float64).expand(36, -1)
    sphere = metrics.signatures(as_field([1, 0, 1])[0, 0])
    torch.testing.assert_close(sphere["co"], (2 * ellipticity).cos().square())
    torch.testing.assert_close(sphere["cross"], (2 * ellipticity).sin().square())
    helix = metrics.signatures(as_field([0.5, 1j / math.sqrt(2), -0.5])[0, 0])
    torch.testing.assert_close(helix["co"], (1 - (2 * ellipticity).sin()).square() / 4)


def test_polarimetric_errors_tell_gain_from_phase(hermitian):
    truth = hermitian(3, 4, 4)
    errors = metrics.polarimetric_errors(1.25 * truth, truth)
    assert errors.pop("radiometry") == pytest.approx(0.25)
    assert list(errors.values()) == pytest.approx([0] * 7, abs=1e-9)
    pair = hermitian(2, 4, 4)
    turn = torch.diag(torch.tensor([1, 1j], dtype=torch.complex128))
    expected = {"radiometry": 0, "correlation_amplitude": 0, "correlation_phase": 90}
    assert metrics.polarimetric_errors(turn @ pair @ turn.mH, pair) == pytest.approx(expected, abs=1e-9)


def test_signature_errors_match_whole_signatures_in_either_basis(hermitian):
    a, b = hermitian(3, 1, 1), hermitian(3, 1, 1)
    ours, true = (metrics.signatures(x[0, 0] / x[0, 0].trace())["cross"] for x in (a, b))
    errors = metrics.polarimetric_errors(a, b)
    assert errors["cross_polar"] == pytest.approx(float((ours - true).norm() / true.norm()))
    assert metrics.polarimetric_errors(PAULI @ a @ PAULI.mH, PAULI @ b @ PAULI.mH, "pauli") == pytest.approx(
        errors
    )


def test_nodata_and_units_change_no_figure(hermitian):
    truth = hermitian(3, 20, 20)
    images = [simulate(truth, 30, seed=0), truth, simulate(truth, 3, seed=1)]
    framed = [torch.nn.functional.pad(1e-9 * x, (0, 0, 0, 0, 0, 3, 0, 3), value=torch.nan) for x in images]
    expected, found = metrics.evaluate(*images), metrics.evaluate(*framed)
    assert len(expected) == 28
    for name, value in expected.items():
        assert found[name] == pytest.approx(value), name


def test_a_singular_estimate_has_no_divergence():
    estimate, truth = np.eye(12), np.ones((12, 12))
    with pytest.raises(ValueError, match="estimate is not positive definite at 132 of 144"):
        metrics.wishart_kl(estimate, truth)
    report = metrics.evaluate(estimate, truth)
    assert math.isnan(report["wishart_kl"])
    assert report["power_ratio"] == pytest.approx(1 / 12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: metrics.psnr(x, x[1:]), "differ in shape"),
        (lambda x: metrics.psnr(x, x, "db"), "unknown domain"),
        (lambda x: metrics.smse(x, x * np.nan), "no valid pixel"),
        (lambda x: metrics.enl(x, (4, 4, 8, 8)), "does not lie in the image"),
        (lambda x: metrics.ratio_statistics(-x, x), "linear power"),
        (metrics.cloude_pottier, "quad-pol"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((8, 8)))
