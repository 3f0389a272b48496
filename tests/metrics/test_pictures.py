import math

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from sartorch import metrics
from sartorch.speckle.fields import covariance
from sartorch.speckle.simulation.scenes import coherence_matrix

ROOT = math.sqrt(2)


@pytest.mark.parametrize(
    ("vectors", "basis"),
    [
        ([[1, 0, -1], [0, ROOT, 0], [1, 0, 1]], "lexicographic"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], "pauli"),
        ([[1, 0, 0, -1], [0, 1, 1, 0], [1, 0, 0, 1]], "lexicographic"),
        ([[1, 0, -1] * 2, [0, ROOT, 0] * 2, [1, 0, 1] * 2], "lexicographic"),
    ],
)
def test_double_bounce_is_red_volume_green_and_surface_blue(vectors, basis):
    dim_background = (
        1e-3 * np.ones((5, 3, len(vectors[0]))) * np.random.default_rng(0).normal(size=len(vectors[0]))
    )
    field = covariance(np.concatenate([[vectors], dim_background]).astype(np.complex64))
    np.testing.assert_allclose(metrics.pauli_picture(field, basis=basis)[0, :, :3], 255 * np.eye(3), atol=3)


def test_a_reference_lends_its_stretch_and_nodata_is_transparent():
    image = np.linspace(1, 2, 64).reshape(8, 8)
    image[0, 0] = np.nan
    own = metrics.picture(image)
    np.testing.assert_array_equal(metrics.picture(1e-9 * image), own)
    assert metrics.picture(image / 10, reference=image)[..., :3].max() < own[1:, :, :3].min()
    np.testing.assert_array_equal(own[..., 3] == 0, np.isnan(image))


def test_coherence_and_phase_show_their_values():
    coherence, phase = torch.tensor([[0.2, 0.6, 1.0]]), torch.tensor([[0, 2 * math.pi / 3, -2 * math.pi / 3]])
    field = 7 * coherence_matrix(coherence, phase)
    np.testing.assert_array_equal(metrics.coherence_picture(field)[0, :, 0], [51, 153, 255])
    np.testing.assert_array_equal(metrics.interferogram_picture(field)[0, :, :3].argmax(1), [0, 1, 2])
    colours = metrics.phase_picture(field)
    assert len(np.unique(colours[0], axis=0)) == 3
    np.testing.assert_array_equal(metrics.phase_picture(torch.polar(coherence, phase)), colours)
    np.testing.assert_array_equal(metrics.phase_picture(field, (1, 0)), colours[:, [0, 2, 1]])


def test_the_residual_is_grey_unless_there_is_a_bias(hermitian):
    field = hermitian(3, 4, 4)
    assert len(np.unique(metrics.residual_picture(field, field)[..., :3])) == 1
    identity = torch.eye(3, dtype=torch.complex64).expand(4, 4, 3, 3)
    too_little_volume = identity * torch.tensor([1, 0.5, 1])
    assert (metrics.residual_picture(too_little_volume, identity)[..., :3].argmax(-1) == 1).all()


def test_files_hold_the_pictures_pixel_for_pixel(tmp_path):
    rgba = metrics.picture(torch.rand(20, 400))
    metrics.save_picture(rgba, tmp_path / "one.png")
    np.testing.assert_array_equal((255 * imread(tmp_path / "one.png")).round(), rgba)
    metrics.save_panels({r"cost in $\nonsense{$": rgba, "again": rgba}, tmp_path / "two.png")
    sheet = (255 * imread(tmp_path / "two.png")).round().astype(np.uint8).tobytes()
    assert all(sheet.count(row.tobytes()) == 2 for row in rgba)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one.png", "two.png"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.picture(np.ones((4, 4)), "sepia"), "unknown kind"),
        (lambda: metrics.picture(np.ones((4, 4)), "phase"), "need covariance"),
        (lambda: metrics.picture(np.ones((2, 8, 8))), "batch of 2"),
        (lambda: metrics.phase_picture(np.ones((4, 4, 2, 2), complex), (0, 2)), "two different channels"),
        (lambda: metrics.save_picture(np.ones((4, 4, 4), np.uint8), "picture.npy"), "not a picture's name"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
