"""What the shipped networks make of the speckle of real products, told nothing but the pixels."""

import json
from functools import partial

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import sartorch
from benchmarks import real
from benchmarks.artefacts import decibels
from sartorch import io, pipeline


@pytest.fixture(params=["default", "fast"])
def despeckle(request):
    return partial(sartorch.despeckle, denoiser=request.param)


@pytest.mark.parametrize("level", [1, 0.3, 0.1])
def test_faint_water_with_negative_pixels_keeps_its_level(level):
    truth = np.hstack([np.full((256, 96), 30.0), np.full((256, 160), level)])
    noisy = (truth + 1) * np.random.default_rng(1).gamma(4.4, 1 / 4.4, truth.shape) - 1
    water = sartorch.despeckle(noisy)[:, 115:]
    assert water.mean() == pytest.approx(level, rel=0.1)
    assert water.std() < ndimage.uniform_filter(noisy, 7)[:, 115:].std()


@pytest.mark.parametrize("clip", [None, 0.0, 1e-7])
def test_water_under_the_thermal_noise_comes_out_flat_from_a_file(tmp_path, clip):
    fields = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(8, 192, 192)), (0, 0.75, 0.75))
    truth = np.where(np.arange(192) < 96, 10**-2.9, 0.02)
    noisy = (truth + 10**-2.6) * (fields**2).mean(0) / (fields**2).mean() - 10**-2.6
    noisy = noisy if clip is None else np.where(noisy > 0, noisy, clip)
    io.write(io.Scene(noisy.astype(np.float32), io.Metadata(("Sigma0_VH",))), tmp_path / "in.tif")
    pipeline.despeckle_file(tmp_path / "in.tif", tmp_path / "out.tif")
    water = decibels(io.read(tmp_path / "out.tif").pixels[..., :88])
    assert np.nanstd(water) < 1.5
    assert np.nanmean(water) == pytest.approx(-29, abs=1)


def test_real_flood_water_is_smoother_than_under_refined_lee(shared_data, despeckle):
    with rasterio.open(shared_data / "s1-sen1floods11" / "Spain_7370579_S1Hand.tif") as file:
        noisy = 10 ** (file.read(2) / 10)
    water = ndimage.binary_erosion(decibels(ndimage.uniform_filter(noisy, 7)) < -25, iterations=3)
    lee = sartorch.despeckle(noisy, method="refined-lee")
    assert decibels(despeckle(noisy)[water]).std() < 0.6 * decibels(lee[water]).std()


def test_both_halves_of_a_mosaic_are_smoothed(despeckle):
    generator = np.random.default_rng(1)
    clean = despeckle(np.hstack([generator.gamma(looks, 1 / looks, (192, 96)) for looks in (2, 10)]))
    assert min(half.mean() ** 2 / half.var() for half in (clean[:, :85], clean[:, 107:])) > 200


def lefts(scores):
    assert [case["power"] for case in scores.values()] == pytest.approx([1] * len(scores), abs=0.02)
    return {name: case["left"] for name, case in scores.items()}


def test_real_dates_alone_and_as_a_series(bench):
    peers = json.loads((bench / "real" / "reference.json").read_text())
    alone = lefts(real.score_folder(bench / "real", sartorch.despeckle))
    together = lefts(real.score_folder(bench / "real", sartorch.despeckle_series))
    assert np.mean(list(alone.values())) <= 0.32 and alone["rtc-coast"] <= 0.15
    assert np.mean(list(together.values())) <= 0.19
    for case, scores in peers.items():
        assert alone[case] < scores["sartorch_3cc82da"]["left"] + 0.01
        rivals = [found["left"] for peer, found in scores.items() if peer.startswith(("quegan", "rabasar"))]
        assert len(rivals) == 3 and together[case] < min(*rivals, alone[case])


def test_fast_beats_the_first_release_on_real_dates(bench):
    scores = real.score_folder(bench / "real", partial(sartorch.despeckle, denoiser="fast"))
    assert np.mean([case["left"] for case in scores.values()]) < 0.355
