"""Looks, a noise floor and the uncertainty, from the command line to the solver and back."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import sartorch
from sartorch import denoisers, io
from sartorch.io import record

SHAPE = (90, 150)
FLOORS = (0.004, 0.002)


@pytest.fixture
def model():
    """Pixels (2, H, W) whose floor was subtracted, their looks (H, W) and that floor (2, H, W)."""
    rows, columns = np.indices(SHAPE)
    looks = np.where(columns < 70, 2, 9).astype("f4")
    noise = (np.reshape(FLOORS, (2, 1, 1)) * (1 + columns / 300)).astype("f4")
    truth = np.where(rows < 40, 0.001, 0.05)
    pixels = (truth + noise) * np.random.default_rng(0).gamma(looks, 1 / looks, noise.shape) - noise
    return pixels.astype("f4"), looks, noise


@pytest.fixture
def files(tmp_path, geotiff, model):
    pixels, looks, noise = model
    geotiff(tmp_path / "scene.tif", pixels, 5, 8, ("Sigma0_VV", "Sigma0_VH"))
    geotiff(tmp_path / "looks.tif", np.pad(looks, ((5, 2), (8, 0)), constant_values=99)[None].astype("u1"))
    geotiff(tmp_path / "noise.tif", 10 * np.log10(noise[::-1]), 5, 8, ("noise_VH_dB", "noise_VV_dB"))


@pytest.fixture
def network(tmp_path, informed_network):
    """One that has the noise model and gives its uncertainty, saved as net.safetensors."""
    denoisers.save(made := informed_network(), tmp_path / "net.safetensors")
    return made


def decibels(first, second):
    return abs(10 * np.log10(first / second))


@pytest.mark.parametrize("tile", [48, 200])
def test_rasters_reach_each_tile_and_the_uncertainty_is_written(files, model, network, command, tile):
    options = f"--looks looks.tif --noise noise.tif --uncertainty --tile {tile} --denoiser net.safetensors"
    assert "out_uncertainty.tif" in command(f"despeckle scene.tif -o out.tif {options}").stdout
    pixels, looks, noise = model
    clean, deviation = sartorch.despeckle(
        pixels, looks, denoiser=network, noise=noise, return_uncertainty=True
    )
    difference = decibels(io.read("out.tif").pixels, clean)
    assert difference.mean() < 0.02
    for wrong in ({"looks": looks[:, ::-1], "noise": noise}, {"looks": looks, "noise": noise[::-1]}):
        assert decibels(sartorch.despeckle(pixels, denoiser=network, **wrong), clean).mean() > 0.1
    with rasterio.open("out_uncertainty.tif") as beside, rasterio.open("scene.tif") as scene:
        assert (beside.transform, beside.crs) == (scene.transform, scene.crs)
        assert abs(beside.read() - deviation).mean() < 0.02 * deviation.mean()


@pytest.mark.parametrize(("text", "floor"), [("0.004", 0.004), ("-24dB", 10**-2.4)])
def test_the_floor_is_printed_and_recorded(files, command, text, floor):
    assert "noise floor: -24, -24 dB" in command(f"despeckle scene.tif -o out.tif --noise {text}").stdout
    recorded = record.settings(io.read("out.tif").metadata.tags)
    assert recorded["noise"] == pytest.approx(floor)
    assert recorded["noise_used"] == pytest.approx([floor] * 2, rel=1e-3)


def test_a_products_own_rasters_are_used_unless_the_user_gives_others(files, model, command, monkeypatch):
    pixels, looks, noise = model
    monkeypatch.setattr("sartorch.io.raster.Raster.has_looks", True)
    monkeypatch.setattr("sartorch.io.raster.Raster.has_noise", True)
    monkeypatch.setattr(io.SceneReader, "read_looks", lambda self, window: window.crop(looks))
    monkeypatch.setattr(io.SceneReader, "read_noise", lambda self, window: window.crop(noise))
    assert "(the product's raster)" in command("despeckle scene.tif -o own.tif --tile 48").stdout
    assert decibels(io.read("own.tif").pixels, sartorch.despeckle(pixels, looks, noise=noise)).mean() < 0.02
    command("despeckle scene.tif -o given.tif --looks 3")
    assert decibels(io.read("given.tif").pixels, sartorch.despeckle(pixels, 3, noise=noise)).mean() < 0.02


def test_a_series_and_change_take_the_rasters_too(files, tmp_path, geotiff, model, command):
    pixels, looks, noise = model
    stack = np.stack([pixels, np.roll(pixels, 1, 1)])
    for day, date in enumerate(stack):
        geotiff(tmp_path / f"in/{day}.tif", date, 5, 8, ("Sigma0_VV", "Sigma0_VH"))
    command("despeckle in --series -o out --looks looks.tif --noise noise.tif")
    rasters = {"looks": np.broadcast_to(looks, stack.shape), "noise": np.broadcast_to(noise, stack.shape)}
    expected = sartorch.despeckle_series(stack, **rasters)
    assert decibels(np.stack([io.read(f"out/{day}.tif").pixels for day in range(2)]), expected).mean() < 0.01
    command("change in -o change.npy --looks looks.tif --noise noise.tif --window 3 --tile 64")
    statistic = sartorch.detect_change(stack, "equality", window=3, **rasters)
    assert_allclose(np.load("change.npy")[0], statistic, rtol=1e-3, atol=1e-3)


def test_a_batch_writes_each_uncertainty_and_does_not_take_it_for_a_scene(
    scene_file, tmp_path, network, command
):
    scene_file("in/a_VV.tif", (40, 40)), scene_file("in/b.dim", (40, 40), seed=1)
    command(line := "despeckle in -o out --denoiser net.safetensors")
    assert "without its uncertainty" in command(f"{line} --uncertainty", 1).stderr
    command(f"{line} --uncertainty --overwrite")
    written = sorted(file.name for file in (tmp_path / "out").glob("*uncertainty*"))
    assert written == ["a_VV_uncertainty.tif", "b_dim_uncertainty.tif"]
    assert "2 despeckled" in command("despeckle out -o again --method boxcar").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--uncertainty --denoiser tv", "the denoiser tv cannot give its uncertainty"),
        ("--uncertainty --method boxcar", "the method boxcar cannot give its uncertainty"),
        ("--looks 4,4", "takes a number or a raster"),
        ("--noise -22", "write one in dB as -22dB"),
        ("--looks small.tif", "does not cover the scene"),
        ("--looks shifted.tif", "not on the scene's grid"),
        ("--noise three.tif", "has 3 bands"),
        ("--noise negative.tif", "mostly negative"),
        ("--looks empty.tif", "no valid value"),
        ("--looks looks.tif -o looks.tif --overwrite", "is an input"),
    ],
)
def test_a_wrong_noise_model_is_one_line_and_no_output(files, tmp_path, geotiff, command, options, message):
    ones = np.ones((1, *SHAPE), "f4")
    wrong = {"small": ones[:, 1:], "three": ones.repeat(3, 0), "negative": -22 * ones, "empty": np.nan * ones}
    for name, bands in wrong.items():
        geotiff(tmp_path / f"{name}.tif", bands, 5, 8)
    geotiff(tmp_path / "shifted.tif", ones, 5.5, 8)
    before = set(tmp_path.iterdir())
    stderr = command(f"despeckle scene.tif -o out.tif {options}", 1).stderr
    assert (stderr.count("\n"), message in stderr) == (1, True)
    assert set(tmp_path.iterdir()) == before
