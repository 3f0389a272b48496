import numpy as np
import pytest
import scipy.ndimage
import torch

from sartorch import linalg, speckle
from sartorch.speckle.conditioning import condition_field
from sartorch.speckle.initialisation import blended_estimate, impose_coherence
from sartorch.speckle.smoothing import gaussian_blur


def everywhere(planes):
    return torch.ones_like(planes[:, :1], dtype=torch.bool)


def test_the_blur_is_scipys():
    image = torch.rand(1, 1, 9, 14, dtype=torch.float64)
    expected = scipy.ndimage.gaussian_filter(image[0, 0].numpy(), 1.5, mode="nearest", radius=4)
    np.testing.assert_allclose(gaussian_blur(image, 1.5, 4)[0, 0], expected)


@pytest.mark.usefixtures("backend")
def test_algorithm_5_maps_the_eigenvalues_affinely(hermitian):
    field = hermitian(3, 1, 3, eigenvalues=[[[0, 5, 10], [-1, 4.5, 10], [2, 3, 10]]])
    expected = torch.tensor([[[1, 5.5, 10], [1, 5.5, 10], [2, 3, 10]]], dtype=torch.float64)
    torch.testing.assert_close(torch.linalg.eigvalsh(condition_field(field, 10)), expected)


def test_algorithm_4_keeps_powers_and_phases_and_lowers_the_coherence():
    noisy = speckle.simulate(torch.eye(2, dtype=torch.complex128).expand(1, 40, 40, 2, 2), 1, seed=0)
    planes = linalg.pack(noisy)
    found = linalg.unpack(impose_coherence(planes, everywhere(planes), torch.ones(1, dtype=torch.float64)))
    assert (found / noisy)[..., 0, 0].real.median() == pytest.approx(1)
    torch.testing.assert_close(found.angle(), noisy.angle())
    assert (found[..., 0, 1].abs() / noisy[..., 0, 1].abs()).mean() < 0.7


@pytest.mark.parametrize("estimate", [speckle.initial_estimate, blended_estimate])
def test_first_guesses_are_positive_definite_and_unbiased_in_the_log(estimate):
    planes = linalg.pack(speckle.simulate(speckle.polinsar_scene(24), 3, seed=0))[None]
    assert (
        torch.linalg.eigvalsh(linalg.unpack(estimate(planes, everywhere(planes), torch.tensor([3.0])))).min()
        > 0
    )
    planes = speckle.simulate(torch.ones(1, 1, 200, 200), 1, seed=0)
    assert estimate(planes, everywhere(planes), torch.ones(1)).log().mean().abs() < 0.02


def test_the_channels_are_centred_decorrelated_and_of_unit_noise():
    logs = (
        torch.einsum("ij,bjhw->bihw", torch.randn(4, 4) + 2 * torch.eye(4), torch.randn(1, 4, 200, 200)) + 3
    )
    transform = speckle.LogChannels.fit(logs, everywhere(logs), torch.tensor([50.0]))
    channels = transform.to_channels(logs)
    torch.testing.assert_close(channels[0].flatten(1).cov(), torch.eye(4), rtol=0, atol=0.08)
    assert channels.mean((2, 3)).abs().max() < 1e-4
    torch.testing.assert_close(transform.to_logs(channels), logs, rtol=0, atol=1e-4)


def test_the_isotropic_transform_puts_the_power_first(hermitian):
    logs = linalg.pack(hermitian(3, 1, 16, 16))
    axes = speckle.LogChannels.fit_isotropic(logs, everywhere(logs), torch.ones(1)).axes[0]
    torch.testing.assert_close(axes[:, 0], linalg.identity(logs).flatten() / 3**0.5, rtol=0, atol=1e-6)
    torch.testing.assert_close(axes @ axes.T, torch.eye(9, dtype=torch.float64))
