import json

import numpy as np
import pytest
import rasterio
import torch
from PIL import Image
from typer.testing import CliRunner

from sartorch import io
from sartorch.cli._app import build_app
from sartorch.speckle import covariance, simulate
from sartorch.tasks.change import map_change
from sartorch.tasks.change.simulation import roc_area, simulate_series

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
GRID = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)


def change(*arguments):
    return CliRunner().invoke(build_app(), ["change", *map(str, arguments)])


def report(*arguments):
    result = change(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def save(path, bands, transform=GRID):
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, "EPSG:32630", transform, "float32") as file:
        file.write(bands)
    return path


@pytest.fixture
def stack():
    truth = torch.full((3, 2, 50, 70), 0.1)
    truth[2, :, 10:30, 20:50] = 1
    stack = simulate(truth, 4).numpy()
    stack[0, :, 40:], stack[1, :, 45:] = np.nan, np.nan
    return stack


def test_tiled_files_give_the_maps_of_the_function(tmp_path, stack):
    # The satellite's letter would sort these wrongly.
    for name, date in zip(("S1B_20210105", "S1A_20210111", "S1B_20210117"), stack, strict=True):
        for channel, band in zip(("VV", "VH"), date, strict=True):
            save(tmp_path / f"{name}_{channel}.tif", band[None])
    output = tmp_path / "out.tif"
    found = report(tmp_path, "-o", output, "--tile", 16)
    expected = map_change(stack, "equality", window=found["settings"]["window"])
    with rasterio.open(output) as file:
        assert (file.transform, file.crs.to_epsg()) == (GRID, 32630)
        assert file.descriptions == ("statistic", "change", "first_change")
        statistic, mask, first = file.read()
    np.testing.assert_allclose(statistic, expected.statistic, atol=1e-4)
    np.testing.assert_array_equal(mask[:45], expected.changed[:45])
    assert np.isnan(mask[45:]).all()
    assert (first[12:28, 22:48] == 3).all()
    assert found["dates"] == ["2021-01-05", "2021-01-11", "2021-01-17"]
    assert found["changed_pixels"] == expected.changed.sum()
    assert np.asarray(Image.open(tmp_path / "out.png")).std() > 10
    assert "--overwrite" in change(tmp_path, "-o", output).stderr


def test_a_stacked_file_into_a_folder_from_a_sample(tmp_path, stack, monkeypatch):
    monkeypatch.setattr("sartorch.pipeline.series.reading._SAMPLE_PIXELS", 1000)
    source = save(tmp_path / "series.tif", stack[:, 0])
    assert "--stacked" in change(source, "-o", tmp_path / "maps").stderr
    assert report(source, "--stacked", "-o", tmp_path / "maps")["settings"]["looks"] == pytest.approx(
        4, rel=0.15
    )
    with rasterio.open(tmp_path / "maps" / "change.tif") as file:
        assert (file.dtypes, file.nodata) == (("uint8",), 255)
        assert (file.read(1)[12:28, 22:48] == 1).mean() > 0.99
        assert (file.read(1)[45:] == 255).all()


def test_matrices_in_either_basis_get_the_proportionality_test(tmp_path):
    changed = (torch.arange(40) >= 20).expand(40, -1)
    fields = covariance(simulate_series(changed, dates=2, fluctuation_db=3, strength=1)).numpy()
    for name, field, basis in zip("ab", fields, "CT", strict=True):
        io.write(io.Scene(field, io.Metadata(basis="C")).in_basis(basis), tmp_path / name, format="polsarpro")
    found = report(
        tmp_path / "a", tmp_path / "b", "-o", tmp_path / "out.npy", "--pfa", 0.01, "--rank", "auto"
    )
    assert [found["settings"][key] for key in ("test", "rank", "window")] == ["proportionality", 1, 5]
    assert (np.load(tmp_path / "out.npy")[1] == changed.numpy()).mean() > 0.92


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (None, [], "single date"),
        (
            lambda folder, x: save(folder / "b.tif", x, rasterio.Affine(10, 0, 6e5, 0, -10, 4e6)),
            [],
            "no ground",
        ),
        (
            lambda folder, x: save(folder / "b.tif", x, rasterio.Affine(10, 0, 5e5 + 35, 0, -10, 4e6)),
            [],
            "different grids",
        ),
        (lambda folder, x: save(folder / "b_VH.tif", x), [], "different channels"),
        (lambda folder, x: save(folder / "b.tif", x), ["--test", "low-rank"], "rank below"),
        (lambda folder, x: save(folder / "b.tif", x), ["--pfa", 2], "pfa"),
    ],
)
def test_bad_series_get_one_line_and_leave_nothing(tmp_path, stack, second, options, message):
    inputs = [
        save(tmp_path / "a_VV.tif", stack[2, :1]),
        *([second(tmp_path, stack[2, 1:])] if second else []),
    ]
    result = change(*inputs, "-o", tmp_path / "out.tif", *options)
    assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1)
    assert message in result.stderr
    assert sorted(tmp_path.iterdir()) == sorted(inputs)


@pytest.mark.parametrize(("name", "least"), [("Ottawa", 0.98), ("san", 0.99)])
def test_published_pairs(shared_data, tmp_path, name, least):
    first, second, truth = (shared_data / "cd-pairs" / f"{name}_{part}.bmp" for part in (1, 2, "gt"))
    report(first, second, "-o", tmp_path / "out.npy")
    truth = torch.from_numpy(np.array(Image.open(truth).convert("L")) > 127)
    assert roc_area(torch.from_numpy(np.load(tmp_path / "out.npy")[0]), truth) >= least


@pytest.mark.parametrize(("name", "dates"), [("s1-opera-rtc-stack", 10), ("s1-opera-dualpol-stack", 21)])
def test_opera_stacks(shared_data, tmp_path, name, dates):
    found = report(shared_data / name, "-o", tmp_path / "out.tif")
    assert len(found["dates"]) == dates
    assert 0 < found["changed_pixels"] < found["pixels"]
    with (
        rasterio.open(tmp_path / "out.tif") as ours,
        rasterio.open(next((shared_data / name).glob("*.tif"))) as theirs,
    ):
        assert (ours.crs, ours.transform) == (theirs.crs, theirs.transform)
