import copy

import numpy as np
import pytest
import pywt
import torch
from scipy import ndimage
from skimage.transform import radon

from sartorch.operators import (
    BlurDecimate,
    InverseRadon,
    PhaseHistory,
    Radon,
    Reprojection,
    WaveletFrame,
    WaveletSynthesis,
    squared_norm,
)
from sartorch.speckle.smoothing import gaussian_blur
from sartorch.tasks.point_targets import simulate_points


def small_history(**options):
    return simulate_points([(0, 0)], pulses=12, frequencies=16, **options)


OPERATORS = {
    "blur": lambda: (BlurDecimate(), (12, 16)),
    "blur by 3": lambda: (BlurDecimate(3, 1.0, 7, "footprint"), (9, 12)),
    "blur wider than the image": lambda: (BlurDecimate(2, 3.0, 11, "footprint"), (2, 4)),
    "masked blur": lambda: (BlurDecimate(mask=torch.rand(2, 1, 6, 8) > 0.3), (12, 16)),
    "wavelets": lambda: (WaveletSynthesis((13, 18), "db2", 2), None),
    "undecimated wavelets": lambda: (WaveletSynthesis((13, 18), "sym4", 2, undecimated=True), None),
    "radon": lambda: (Radon(15, 20), (15, 15)),
    "inverse radon": lambda: (InverseRadon(Radon(16, 20, 4, half_lines=True), 0.5), (20, 9)),
    "reprojection": lambda: (
        Reprojection(small_history(), (7, 9), 0.3, mask=torch.rand(12, 16) > 0.3),
        (7, 9),
    ),
    "near reprojection": lambda: (
        Reprojection(small_history(distance=9, azimuth=(0, 90)), (7, 9), 0.3),
        (7, 9),
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_identity_and_the_gradient(name):
    physics, size = OPERATORS[name]()
    dtype = torch.complex128 if "reprojection" in name else torch.float64
    size = size or physics.A_adjoint(torch.zeros(1, 1, 13, 18)).shape[2:]
    x = torch.randn(2, 1, *size, dtype=dtype, requires_grad=True)
    y = physics.A(x)
    v = torch.randn_like(y)
    back = copy.deepcopy(physics).A_adjoint(v)
    torch.testing.assert_close((v.conj() * y).sum(), (back.conj() * x).sum(), rtol=1e-10, atol=0)
    torch.testing.assert_close(torch.autograd.grad(y, x, v)[0], back)


def test_blur_is_scipys():
    x = torch.rand(20, 26, dtype=torch.float64)
    expected = ndimage.gaussian_filter(x.numpy(), 2, radius=2, mode="reflect")[::2, ::2]
    np.testing.assert_allclose(BlurDecimate().A(x), expected)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_footprint_samples_lie_at_the_middle_of_their_blocks(factor):
    ramp = torch.arange(24.0).expand(24, 24)
    expected = ramp[0].view(-1, factor).mean(1)
    torch.testing.assert_close(BlurDecimate(factor, grid="footprint").A(ramp)[0, 1:-1], expected[1:-1])


def test_the_norm_is_that_of_the_matrix():
    physics = BlurDecimate(mask=torch.rand(5, 6) > 0.3)
    matrix = physics.A(torch.eye(120).view(120, 10, 12)).flatten(1)
    found = squared_norm(physics, torch.empty(1, 1, 10, 12), 200).item()
    assert found == pytest.approx(torch.linalg.matrix_norm(matrix, 2).item() ** 2, rel=1e-3)


@pytest.mark.parametrize("undecimated", [False, True])
@pytest.mark.parametrize("size", [(1, 1), (13, 18)])
def test_wavelets_reconstruct(size, undecimated):
    x, physics = torch.randn(2, 3, *size), WaveletSynthesis(size, "db2", 3, undecimated)
    torch.testing.assert_close(physics.A(physics.A_adjoint(x)), x)


def test_the_first_shift_is_pywavelets_transform():
    x = torch.randn(1, 1, 16, 16, dtype=torch.float64)
    expected = np.stack(pywt.dwt2(x[0, 0].numpy(), "db2", mode="zero")[1])
    np.testing.assert_allclose(WaveletFrame("db2", 1).analyse(x)[0][0, 0, :, 0, :9, :9], expected, atol=1e-12)


def test_predicted_variances_of_correlated_noise():
    noise = torch.tensor(ndimage.gaussian_filter(torch.randn(512, 512).numpy(), (1.2, 0.7)))[None, None]
    correlation = (-1 / (4 * torch.tensor([[1.2, 0.7]]) ** 2)).exp()
    frame = WaveletFrame("haar", 2)
    measured = [
        band[..., 2:-2, 2:-2].var((3, 4, 5))[:, 0] for band in frame.analyse(noise / noise.std())[:-1]
    ]
    torch.testing.assert_close(
        frame.detail_variances(correlation), torch.stack(measured, 1), rtol=0.1, atol=0
    )


def smooth_disc():
    x = torch.zeros(1, 1, 65, 65)
    x[..., 20:45, 18:40] = torch.rand(25, 22)
    return gaussian_blur(x, 2.0)


def test_radon_is_scikit_images():
    x = smooth_disc()
    expected = radon(x[0, 0].numpy(), -np.arange(0, 180, 10)).T
    np.testing.assert_allclose(Radon(65, 18, reach=32).A(x)[0, 0], expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("half_lines", [False, True])
def test_filtered_back_projection_inverts(half_lines):
    x, transform = smooth_disc(), Radon(65, 90)
    lines = transform.A(x)
    if half_lines:
        # Both halves of a line, each given its whole sum.
        lines, transform = torch.cat([lines, lines.flip(-1)], -2), Radon(65, 180, half_lines=True)
    error = InverseRadon(transform).A(lines) - x
    error[..., 32, 32] = 0  # No half-line holds its own start.
    assert error.norm() < 0.06 * x.norm()


@pytest.mark.parametrize(
    "options", [{}, {"azimuth": (0, 350)}, {"distance": 20, "azimuth": (170, 200)}, {"band": (2e9, 1e9)}]
)
def test_reprojection_is_the_exact_sum(options):
    points, amplitudes = [(3 - 2, -1 + 1.5), (3 + 1.5, -1 - 1.5)], [1, 0.5j]
    history = simulate_points(points, amplitudes, pulses=24, frequencies=32, **options)
    image = torch.zeros(7, 9, dtype=torch.complex64)
    image[0, 0], image[6, 7] = amplitudes
    found = Reprojection(history, (7, 9), 0.5, centre=(3, -1)).A(image).numpy()
    assert np.linalg.norm(found - history.samples) < 0.02 * np.linalg.norm(history.samples)


def test_a_rough_unsorted_track_with_uneven_frequencies():
    random = np.random.default_rng(0)
    positions = random.permutation(small_history().positions + random.normal(0, 30, (12, 3)))
    frequencies = np.sort(random.uniform(9e9, 1e10, 16))
    delays = np.linalg.norm(positions - (20, 20, 0), axis=1) - 1e4
    exact = np.exp(-4j * np.pi * frequencies * delays[:, None] / 299792458)
    physics = Reprojection(PhaseHistory(exact, frequencies, positions, np.full(12, 1e4)), (41, 41), 1.0)
    assert physics.A_adjoint(torch.tensor(exact))[0, 40].item() == pytest.approx(exact.size, rel=0.01)


def test_a_single_pulse_and_a_single_pixel():
    history = simulate_points([(1, 2)], 3j, pulses=1)
    found = Reprojection(history, (1, 1), 1.0, (1, 2)).A_adjoint(torch.tensor(history.samples))
    assert found.item() == pytest.approx(3j * 128, rel=0.01)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: BlurDecimate(1.5), "factor"),
        (lambda: BlurDecimate(kernel_size=4), "odd"),
        (lambda: BlurDecimate().A(torch.ones(3, 4)), "multiple"),
        (lambda: WaveletFrame("bior2.2"), "orthogonal"),
        (lambda: Radon(8).A(torch.ones(1, 1, 8, 9)), "side 8"),
        (lambda: PhaseHistory(np.ones((3, 4)), np.ones(3), np.ones((3, 3))), "frequencies has shape"),
        (lambda: Reprojection(small_history(), (501, 501), 1000), "metres"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
