import deepinv
import pytest
import torch

from sartorch import denoisers, despeckle, speckle


def steps(height=40, width=50):
    return 4.0 * (torch.arange(width) > width // 2).expand(1, 1, height, width)


@pytest.mark.parametrize("name", ["dncnn", "drunet", "bm3d", "tv"])
@pytest.mark.parametrize("sigma", [0.4, 1.0])
def test_named_denoisers_remove_gaussian_noise_from_log_channels(name, sigma):
    clean = steps() - 7
    with torch.no_grad():
        found = denoisers.resolve(name)(clean + sigma * torch.randn_like(clean), sigma)
    assert (found - clean).square().mean() < (0.5 if name == "tv" else 0.1) * sigma**2


@pytest.mark.parametrize("name", ["dncnn", "drunet", "bm3d"])
@pytest.mark.parametrize(("shape", "share_left"), [((2, 2), 1.1), ((67, 33), 0.25)])
def test_any_image_size_and_precision(name, shape, share_left):
    noisy = speckle.simulate(torch.ones(shape).double(), 8, seed=0)
    clean = despeckle(noisy, 8, denoiser=name)
    assert clean.dtype == torch.float64
    assert clean.log().norm() < share_left * noisy.log().norm()
    # BM3D barely denoises four pixels, which its padding turns into a pattern.
    assert (name, shape) == ("bm3d", (2, 2)) or clean.log().abs().max() < 0.5


def test_the_adapter_shows_a_denoiser_the_noise_level_that_it_knows():
    seen, noise = [], torch.randn(2, 3, 50, 50) * torch.tensor([0.5, 3.0]).view(2, 1, 1, 1)
    adapter = denoisers.Rescaled(lambda x, sigma: seen.append((x, sigma)) or x, level=0.1)
    torch.testing.assert_close(adapter(noise, torch.tensor([0.5, 3.0])), noise)
    ((planes, sigma),) = seen
    assert planes.std((1, 2, 3)).tolist() == pytest.approx(sigma.flatten().tolist(), rel=0.05)
    assert planes.mean() == pytest.approx(0.5, abs=0.01)


def test_published_weights_load_from_a_file(tmp_path):
    network = deepinv.models.DnCNN(1, 1, pretrained=None)
    torch.save(network.state_dict(), tmp_path / "dncnn.pth")
    x = torch.randn(1, 1, 32, 32)
    expected = (network(0.5 + x * 2 / 255) - 0.5) * 255 / 2
    torch.testing.assert_close(
        denoisers.resolve(f"deepinv:dncnn:{tmp_path / 'dncnn.pth'}")(x, 1.0), expected, atol=1e-3, rtol=0
    )
