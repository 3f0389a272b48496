import numpy as np
import pytest
import torch
from scipy.io import loadmat
from skimage.draw import line

from sartorch import detect_wakes
from sartorch.metrics.inverse_figures import wake_scores
from sartorch.tasks.wakes import Arm, Wake
from sartorch.tasks.wakes.simulation import simulate_wake


def distance(arm, point):
    (down, right), (row, column) = np.subtract(arm.end, arm.start), np.subtract(point, arm.start)
    return abs(down * column - right * row) / np.hypot(down, right)


def test_simulated_wakes_at_every_heading():
    cases = [simulate_wake(heading=45 * n + 7, seed=n) for n in range(8)]
    wakes = [detect_wakes(image) for image, _ in cases]
    assert wake_scores(zip(wakes, (truth for _, truth in cases), strict=True))["accuracy"] >= 0.85
    assert np.median([abs(wake.heading - 45 * n - 7) for n, wake in enumerate(wakes) if wake.detected]) <= 1


def test_open_sea_is_left_alone():
    assert sum(detect_wakes(simulate_wake(256, wake=False, seed=n)[0]).detected for n in range(10)) <= 1


def test_a_drawn_wake_beside_nodata_and_the_edge():
    sea = np.random.default_rng(0).gamma(8, size=(300, 400))
    for shift in range(-2, 3):
        sea[line(60, 330 + shift, 260, 130 + shift)] *= 0.5
    for shift in range(2):
        sea[line(60, 330 + shift, 290, 208 + shift)] *= 2
    sea[:, 360:] = np.nan
    wake = detect_wakes(sea, (60, 330), radius=128)
    assert list(wake.arms) == ["turbulent", "kelvin-left"]
    assert wake.heading == pytest.approx(45, abs=1)
    assert (
        distance(wake.arms["turbulent"], (130, 260)) < 2
        and distance(wake.arms["kelvin-left"], (152, 281)) < 2
    )


def test_a_slick_away_from_the_ship_is_no_wake():
    sea = simulate_wake(256, wake=False, seed=0)[0]
    sea[122:134, :55] *= 0.1
    assert not detect_wakes(sea).detected


def test_units_do_not_matter():
    image = simulate_wake(256, visibility=1.5, seed=1)[0]
    small, large = (detect_wakes(image * scale) for scale in (1e-12, 1e12))
    assert small.detected and [arm.end for arm in small.arms.values()] == [
        arm.end for arm in large.arms.values()
    ]


@pytest.mark.parametrize(
    "grey",
    [lambda x: 10 * x.log10() - 20, lambda x: 1000 + x.sqrt(), lambda x: 300 * x.log(), lambda x: x**0.25],
)
def test_any_grey_scale_will_do(grey):
    image, truth = simulate_wake(256, visibility=1.5, seed=1)
    assert detect_wakes(grey(image)).arms["turbulent"].bearing == pytest.approx(truth["turbulent"], abs=3)
    assert not detect_wakes(grey(simulate_wake(256, wake=False, seed=1)[0])).detected


@pytest.mark.parametrize("paint", [0.0, 1.0, 3.0, np.nan])
def test_a_masked_ship_is_found_and_is_no_wake(paint):
    for wake in (True, False):
        image, truth = simulate_wake(384, heading=300, wake=wake, visibility=1.5, seed=1)
        image[152:232, 184:200] = paint
        found = detect_wakes(image[100:, 90:])
        assert found.ship == pytest.approx((91.5, 101.5)) and found.detected == wake
        assert not wake or found.arms["turbulent"].bearing == pytest.approx(truth["turbulent"], abs=3)


def test_an_island_of_nodata_does_not_replace_a_visible_ship():
    image = simulate_wake(256, visibility=1.5, seed=1)[0]
    image[20:40, 20:40] = np.nan
    assert detect_wakes(image).ship == (127.5, 127.5)


def test_the_real_wake(shared_data):
    arms = detect_wakes(loadmat(shared_data / "wake-assensar/testImage.mat")["Image"] ** 2).arms
    # Points on the visible arms, model-labelled from a smoothed picture.
    visible = {
        "turbulent": [(445, 388), (520, 445)],
        "narrow-v-left": [(520, 480), (585, 535)],
        "kelvin-right": [(480, 385), (580, 425)],
    }
    for name, points in visible.items():
        assert max(distance(arms[name], point) for point in points) < 12


def test_a_flat_image_has_no_wake():
    assert detect_wakes(torch.ones(64, 64)).heading is None


def test_scores_by_hand():
    def arm(name, bearing, confirmed=True):
        return Arm(name, confirmed, bearing, (0, 0), (1, 1), 0.5, 9)

    wake = Wake((0, 0), (arm("turbulent", 359), arm("kelvin-left", 330), arm("kelvin-right", 20, False)))
    scores = wake_scores([(wake, {"turbulent": 1, "kelvin-left": 345, "kelvin-right": 20})])
    expected = {
        "tp": 1,
        "fp": 1,
        "fn": 1,
        "tn": 2,
        "accuracy": 0.6,
        "f1": 0.5,
        "lr_plus": 1.5,
        "youden": 1 / 6,
    }
    assert scores == pytest.approx(expected)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.ones((2, 64, 64)), {}, "one image"),
        (np.ones((20, 20)), {}, "radius"),
        (np.ones((64, 64)), {"ship": (70, 3)}, "outside"),
        (np.ones((64, 64)), {"ship": 3}, "row and a column"),
        (-np.ones((64, 64)), {}, "dB"),
        (np.zeros((64, 64)), {}, "too little sea"),
        (np.full((64, 64), np.nan), {}, "too little sea"),
    ],
)
def test_bad_input_is_named(image, options, cause):
    with pytest.raises(ValueError, match=cause):
        detect_wakes(image, **options)
