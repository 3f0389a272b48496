import json

import numpy as np
import pytest
import rasterio
from PIL import Image
from typer.testing import CliRunner

from sartorch import io
from sartorch.cli._app import build_app
from sartorch.io.phase_history import write_phase_history
from sartorch.speckle import landscape, simulate
from sartorch.tasks.point_targets import simulate_points
from sartorch.tasks.wakes.simulation import simulate_wake

PLACE = io.Georeference(rasterio.CRS.from_epsg(32633).to_wkt(), (10, 0, 5000, 0, -10, 9000))


def run(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def write_scene(path, power):
    io.write(io.Scene(power.astype(np.float32), io.Metadata(units="db", georeference=PLACE)), path)
    return path


def centroid(path):
    """The map position of the blob."""
    with rasterio.open(path) as file:
        weight = 10 ** (file.read(1) / 20) - 0.1
        row, column = ((axis * weight).sum() / weight.sum() for axis in np.indices(weight.shape))
        return file.transform.c + file.res[0] * (column + 0.5), file.transform.f - file.res[1] * (row + 0.5)


@pytest.fixture
def blob(tmp_path):
    rows, columns = np.indices((24, 28))
    return write_scene(
        tmp_path / "blob.tif", (0.1 + np.exp(-((rows - 11) ** 2 + (columns - 15) ** 2) / 8)) ** 2
    )


@pytest.fixture
def echoes(tmp_path):
    write_phase_history(simulate_points([(3, -2)], 2, pulses=48, frequencies=48), tmp_path / "echoes.mat")
    return tmp_path / "echoes.mat"


@pytest.mark.parametrize(("factor", "grid"), [(2, ()), (3, ()), (2, ("--grid", "centres"))])
def test_superres_leaves_the_ground_where_it_was(blob, tmp_path, factor, grid):
    output, picture = tmp_path / "fine.tif", tmp_path / "look.png"
    assert run("superres", blob, "-o", output, "--factor", factor, "--picture", picture, *grid).exit_code == 0
    # A twentieth of a pixel. The wrong grid would move it by a quarter or more.
    assert centroid(output) == pytest.approx(centroid(blob), abs=0.5)
    with rasterio.open(output) as fine, rasterio.open(blob) as coarse:
        assert fine.shape == (24 * factor, 28 * factor) and fine.crs == coarse.crs
        assert np.allclose(fine.bounds, coarse.bounds) == (not grid)
    assert io.read(output).units == "db" and picture.exists()


def test_superres_in_tiles_gives_the_whole_scenes_result(tmp_path):
    power = simulate(landscape((64, 240), 0).mean(-1), 4, seed=0).numpy()
    power[:10, 100:130] = np.nan
    scene = write_scene(tmp_path / "scene.tif", power)
    result = run("superres", scene, "-o", tmp_path / "whole.tif", "--iterations", 10)
    run("superres", scene, "-o", tmp_path / "tiled.tif", "--iterations", 10, "--tile", 48)
    whole, tiled = (io.read(tmp_path / f"{name}.tif").pixels for name in ("whole", "tiled"))
    assert "looks removed" in result.stdout and np.isnan(whole).sum() == 4 * 300
    np.testing.assert_allclose(tiled, whole, rtol=0.03)


def test_wakes_takes_grey_levels_whose_units_cannot_be_told(tmp_path):
    image, _ = simulate_wake(256, heading=270, visibility=1.6, seed=0)
    io.write_map(900.5 * image.numpy(), tmp_path / "grey_db.tif")
    result = run("wakes", tmp_path / "grey_db.tif", "-o", tmp_path / "wake.json")
    assert "taken as grey levels" in result.stdout
    assert json.loads((tmp_path / "wake.json").read_text())["heading"] == pytest.approx(270, abs=2)


def test_a_batch_goes_on_past_a_bad_file(blob, tmp_path):
    (tmp_path / "bad.tif").write_text("no image")
    result = run("superres", tmp_path / "bad.tif", blob, "-o", tmp_path / "out", "--iterations", 2)
    assert result.exit_code == 1 and "bad.tif" in result.stderr
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["blob.tif"]


def test_form_puts_the_point_at_its_coordinates(echoes, tmp_path):
    grid = ("--size", 31, "--spacing", 0.2, "--centre", "2, -1")
    result = run(
        "form",
        echoes,
        "-o",
        tmp_path / "a.tif",
        *grid,
        "--drop",
        0.25,
        "--json",
        "--picture",
        tmp_path / "a.png",
    )
    summary = json.loads(result.stdout)
    assert (summary["version"], summary["pulses"]) == (1, 36) and summary["re_db"] > 0
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.xy(*divmod(file.read(1).argmax(), 31)) == pytest.approx((3, -2))
    assert Image.open(tmp_path / "a.png").getpixel((20, 20)) == (255, 255, 255, 255)
    run("form", echoes, "-o", tmp_path / "a.npy", *grid, "--penalty", "none", "--units", "complex")
    assert np.load(tmp_path / "a.npy")[20, 20] == pytest.approx(2, rel=0.01)


def test_wakes_writes_scene_and_map_coordinates_and_an_overlay(tmp_path):
    image, _ = simulate_wake(256, heading=270, visibility=1.6, seed=0)
    scene = write_scene(
        tmp_path / "sea.tif", np.pad(image.numpy(), ((100, 0), (60, 0)), constant_values=np.nan)
    )
    result = run("wakes", scene, "-o", tmp_path / "wake.json", "--ship", "227.5,187.5", "--radius", 128)
    report = json.loads((tmp_path / "wake.json").read_text())
    assert (
        report["detected"] and report["heading"] == pytest.approx(270, abs=2) and "turbulent" in result.stdout
    )
    (row, column), (_, (x, y)) = report["arms"][0]["end"], report["arms"][0]["map"]
    assert (row, column) == pytest.approx((227.5, 315), abs=15)
    assert (x, y) == pytest.approx((5005 + 10 * column, 8995 - 10 * row))
    overlay = np.array(Image.open(tmp_path / "wake.png"))
    rows, columns = np.nonzero((overlay[..., :3] == (0xF0, 0xE4, 0x42)).all(-1))
    top, left, *_ = report["overlay_window"]
    assert abs(rows.mean() + top - row) < 4 and columns.min() + left > 187


@pytest.mark.parametrize(
    ("command", "options", "cause"),
    [
        ("superres", ("--factor", 0), "factor"),
        ("superres", ("--picture", "look.txt"), "picture"),
        ("wakes", ("--ship", "here"), "--ship"),
        ("wakes", ("--radius", 30, "--penalty", "l2"), "penalty"),
        ("form", ("--drop", 1), "share"),
        ("form", ("--units", "complex"), ".npy"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(blob, echoes, tmp_path, command, options, cause):
    result = run(command, echoes if command == "form" else blob, "-o", tmp_path / "out.tif", *options)
    assert result.exit_code == 1 and cause in result.stderr and result.stderr.count("\n") == 1
    assert {file.name for file in tmp_path.iterdir()} == {"blob.tif", "echoes.mat"}


def test_an_input_is_never_replaced(blob, echoes):
    for command, source in (("superres", blob), ("form", echoes)):
        assert "is an input" in run(command, source, "-o", source, "--overwrite").stderr
