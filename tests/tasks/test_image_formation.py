from dataclasses import replace

import numpy as np
import pytest
import torch

from sartorch import form_image
from sartorch.io.phase_history import read_phase_history
from sartorch.metrics.inverse_figures import energy_bias
from sartorch.tasks.image_formation import default_spacing
from sartorch.tasks.point_targets import drop_pulses, simulate_points

POINTS = np.array([(0.03, 0.05), (3.11, -2.47), (-4.32, 1.5), (-1.9, -4.06)])
PIXELS = 30 + POINTS[:, ::-1] * (-1, 1) / 0.2


@pytest.fixture(scope="module")
def history():
    return simulate_points(POINTS, [1, 0.8j, -0.6, 0.5], pulses=64, frequencies=64, snr=10, seed=0)


def background(image):
    """The share of the energy that is more than three pixels from every point."""
    far = np.linalg.norm(np.indices(image.shape).T.swapaxes(0, 1)[..., None, :] - PIXELS, axis=-1).min(-1) > 3
    return np.sum(np.abs(image[far]) ** 2) / np.sum(np.abs(image) ** 2)


@pytest.mark.parametrize("penalty", [None, "cauchy", "l1", "gmc", "tv"])
def test_points_land_within_a_pixel(history, penalty):
    image = np.abs(form_image(history, 61, 0.2, penalty=penalty))
    found = []
    for _ in POINTS:
        row, column = np.unravel_index(image.argmax(), image.shape)
        image[row - 4 : row + 5, column - 4 : column + 5] = 0
        found.append((row, column))
    assert np.linalg.norm(np.array(found)[:, None] - PIXELS, axis=-1).min(0).max() < 1


def test_back_projection_gives_a_points_amplitude_with_or_without_gaps():
    history = simulate_points([(11, -6.6)], 2 - 1j)
    for version in (history, drop_pulses(history, 0.5, 0)):
        image = form_image(version, (5, 21), 0.2, centre=(10, -7), penalty=None)
        assert image[0, 15] == pytest.approx(2 - 1j, rel=0.01)


def test_the_penalty_removes_the_streaks_of_missing_pulses(history):
    gapped = drop_pulses(history, 0.5, 0)
    assert np.isnan(gapped.samples).all(1).sum() == 32 and not np.isnan(history.samples).any()
    image = form_image(gapped, 61, 0.2)
    back_projection = form_image(gapped, 61, 0.2, penalty=None)
    assert background(form_image(gapped, 61, 0.2, debias=False)) < 0.05 * background(back_projection)
    # The default keeps the noise, which with half the pulses is twice as strong.
    noise = simulate_points(POINTS, [1, 0.8j, -0.6, 0.5], pulses=64, frequencies=64).samples - gapped.samples
    floor = np.abs(form_image(replace(gapped, samples=noise), 61, 0.2, penalty=None)) ** 2
    ours, plain = (background(x) * np.sum(np.abs(x) ** 2) - floor.sum() for x in (image, back_projection))
    assert ours < 0.08 * plain
    np.testing.assert_array_equal(
        form_image(replace(gapped, samples=np.nan_to_num(gapped.samples)), 61, 0.2), image
    )


def test_a_scatterer_outside_the_image_leaves_no_streak():
    gapped = drop_pulses(simulate_points([(0, 0), (1, 5)], [1, 3], snr=10, seed=0), 0.5, 0)
    image = np.abs(form_image(gapped, 31, 0.2, debias=False))
    assert image[:, 18:].max() < 0.03 * image[15, 15]


def test_clutter_and_targets_keep_their_levels_and_lose_their_sidelobes():
    random = np.random.default_rng(0)
    points = np.concatenate([[(0.07, 0.04)], random.uniform(-7, 7, (2500, 2))])
    amplitudes = np.concatenate([[300], random.normal(size=(2500, 2)) @ [1, 1j]])
    history = simulate_points(points, amplitudes, pulses=64, frequencies=64)
    plain, ours = (np.abs(form_image(history, 61, 0.2, penalty=name)) ** 2 for name in (None, "cauchy"))
    clutter = simulate_points(points[1:], amplitudes[1:], pulses=64, frequencies=64)
    alone = np.abs(form_image(clutter, 61, 0.2, penalty=None)) ** 2
    assert abs(10 * np.log10(np.median(ours) / np.median(alone))) < 0.7
    assert abs(10 * np.log10(ours.max() / plain.max())) < 1.2
    cross = np.r_[18:27, 34:43]
    assert (ours[30, cross] + ours[cross, 30]).sum() < 0.1 * (plain[30, cross] + plain[cross, 30]).sum()


def test_channels_are_independent_of_units_and_of_each_other(history):
    samples = torch.tensor(history.samples)
    both = form_image(
        replace(history, samples=torch.stack([samples * 1e-12, samples.flip(0) * 1e12])), 61, 0.2
    )
    torch.testing.assert_close(both[0] * 1e12, torch.tensor(form_image(history, 61, 0.2)), atol=1e-3, rtol=0)


def test_gotcha_focuses(shared_data):
    history = read_phase_history(shared_data / "gotcha/pass1/HH")
    assert history.samples.shape == (469, 424) and default_spacing(history, 501) == 0.2
    image = form_image(history, penalty=None)
    power = np.abs(image) ** 2
    assert power.shape == (501, 501) and power.max() > 1e4 * np.median(power)
    rows, columns = np.random.default_rng(0).integers(0, 501, (2, 20))
    places = np.stack([(columns - 250) * 0.2, (250 - rows) * 0.2, 0 * rows], 1)
    delays = np.linalg.norm(history.positions - places[:, None], axis=2) - history.ranges
    exact = (history.samples * np.exp(4j * np.pi * delays[..., None] * history.frequencies / 299792458)).mean(
        (1, 2)
    )
    assert np.linalg.norm(image[rows, columns] - exact) < 0.02 * np.linalg.norm(exact)


def test_the_re_figure():
    assert energy_bias(np.ones(4) * 1j, np.ones(4) * 10) == pytest.approx(20)


def test_bad_input_is_named(history):
    for bad, options, cause in [
        (history.samples, {}, "PhaseHistory"),
        (replace(history, samples=history.samples * 0), {}, "no measured pulse"),
        (replace(history, samples=history.samples.real), {}, "complex"),
        (replace(history, positions=history.positions * np.nan), {}, "positions"),
        (history, {"size": 0}, "size"),
        (history, {"spacing": 0}, "spacing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            form_image(bad, **options)
