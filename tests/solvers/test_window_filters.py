import numpy as np
import pytest
import torch
from scipy.ndimage import generic_filter

from sartorch.solvers.window_filters import Boxcar, RefinedLee
from sartorch.speckle.simulation import simulate


@pytest.mark.parametrize("window", [3, 7])
def test_boxcar_is_the_mean_of_the_valid_pixels(window):
    image = torch.rand(12, 15, dtype=torch.float64) + 0.1
    image[3, 4] = torch.nan
    expected = generic_filter(image.numpy(), np.nanmean, window, mode="constant", cval=np.nan)
    expected[3, 4] = np.nan
    np.testing.assert_allclose(Boxcar(window)(image), expected)


def lee_at_one_pixel(window, looks):
    """The 7x7 filter for the centre of a window (7, 7, D, D), with its masks written out."""
    span = np.einsum("...ii", window).real
    means = np.array([[span[r : r + 3, c : c + 3].mean() for c in (0, 2, 4)] for r in (0, 2, 4)])
    vertical = np.array([[-1, 0, 1]] * 3)
    diagonal = np.array([[0, 1, 1], [-1, 0, 1], [-1, -1, 0]])
    right, upper = np.tile(np.arange(7) >= 3, (7, 1)), np.triu(np.ones((7, 7), bool))
    edges = [
        (vertical, means[1, 2], right, means[1, 0]),
        (vertical.T, means[2, 1], right.T, means[0, 1]),
        (diagonal, means[0, 2], upper, means[2, 0]),
        (diagonal[:, ::-1], means[0, 0], upper[:, ::-1], means[2, 2]),
    ]
    _, near, half, far = max(edges, key=lambda edge: abs((edge[0] * means).sum()))
    if abs(near - means[1, 1]) > abs(far - means[1, 1]):
        half = half[::-1, ::-1]
    signal = max(0, (span[half].var() - span[half].mean() ** 2 / looks) / (1 + 1 / looks))
    mean = window[half].mean(0)
    return mean + signal / span[half].var() * (window[3, 3] - mean)


def test_refined_lee_matches_the_filter_written_pixel_by_pixel(hermitian):
    noisy = simulate(hermitian(3, 14, 14), 6, seed=1)
    found = RefinedLee()(noisy, 6).numpy()
    for row, column in np.ndindex(8, 8):
        expected = lee_at_one_pixel(noisy[row : row + 7, column : column + 7].numpy(), 6)
        np.testing.assert_allclose(found[row + 3, column + 3], expected, atol=1e-9)


@pytest.mark.parametrize("window", [3, 7, 11])
def test_refined_lee_keeps_a_step_that_the_boxcar_blurs(window):
    step = torch.ones(24, 24)
    step[:, 12:] = 50
    inner = slice(6, -6)
    assert (Boxcar(window)(step) / step).max() > 10
    torch.testing.assert_close(RefinedLee(window)(step, 1)[inner], step[inner])


@pytest.mark.parametrize("solver", [Boxcar(), RefinedLee()])
def test_nodata_acts_like_the_edge_of_the_image(solver):
    image = simulate(torch.ones(20, 20, dtype=torch.float64), 2, seed=0)
    framed = torch.nn.functional.pad(image, (5, 5, 5, 5), value=torch.nan)
    torch.testing.assert_close(solver(framed, 2)[5:-5, 5:-5], solver(image, 2))


@pytest.mark.parametrize("window", [4, 0, -3, 5.0])
@pytest.mark.parametrize("solver", [Boxcar, RefinedLee])
def test_bad_windows_are_refused(solver, window):
    with pytest.raises(ValueError, match="odd whole number"):
        solver(window)
