import pytest
import scipy.stats
import torch

from sartorch import speckle


def lag_one(image, axis):
    shifted = image.roll(1, axis)
    return torch.corrcoef(torch.stack([image.flatten(), shifted.flatten()]))[0, 1].item()


@pytest.mark.parametrize("looks", [0.5, 1, 4.4])
def test_intensity_speckle_is_gamma(looks):
    noisy = speckle.simulate(torch.full((100, 100), 3.0), looks, seed=1)
    assert scipy.stats.kstest(noisy.flatten(), scipy.stats.gamma(looks, scale=3 / looks).cdf).pvalue > 0.01


@pytest.mark.parametrize(("looks", "correlation"), [(1, 0.0), (1.5, 0.0), (2.7, 0.0), (8, 0.0), (2.7, 0.3)])
def test_matrices_have_the_mean_and_variance_of_wishart(hermitian, looks, correlation):
    truth = hermitian(3)
    noisy = speckle.simulate(truth.expand(200, 200, 3, 3), looks, correlation, seed=1)
    powers = truth.diagonal().real
    assert ((noisy.mean((0, 1)) - truth).abs() / powers.outer(powers).sqrt()).max() < 0.02
    torch.testing.assert_close(noisy.var((0, 1)), powers.outer(powers) / looks, rtol=0.06, atol=0)


def test_the_correlation_is_the_one_asked_for():
    noisy = speckle.simulate(torch.ones(300, 300), 2, (0.6, 0.2), seed=1)
    assert (lag_one(noisy, 0), lag_one(noisy, 1)) == pytest.approx((0.6, 0.2), abs=0.02)


def test_a_seed_fixes_the_draw():
    first, again, other = (speckle.simulate(speckle.insar_scene(16), 2, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_scene_of_eq_34_has_the_stated_coherence_and_colours():
    scene = speckle.polsar_scene(torch.tensor([[[0.2, 0.8, 0.5]]]))[0, 0]
    assert scene[0, 2].abs() / (scene[0, 0] * scene[2, 2]).real.sqrt() == pytest.approx(0.5**0.5, abs=1e-3)
    torch.testing.assert_close(scene.diagonal().real, torch.tensor([0.25, 0.25, 0.09]), rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    "scene",
    [
        lambda: speckle.polsar_scene(torch.rand(9, 9, 3).round()),
        lambda: speckle.insar_scene(20),
        lambda: speckle.polinsar_scene((9, 20)),
    ],
)
def test_scenes_are_positive_definite(scene):
    assert torch.linalg.eigvalsh(scene()).min() > 0


@pytest.mark.parametrize(
    ("truth", "looks", "correlation", "cause"),
    [(1, 0, 0.0, "looks"), (1, 1, 1.0, "correlation"), (-1, 1, 0.0, "negative"), (1, 0.5, 0.3, "looks >= 1")],
)
def test_bad_arguments_are_named(truth, looks, correlation, cause):
    with pytest.raises(ValueError, match=cause):
        speckle.simulate(truth * torch.ones(4, 4), looks, correlation)
