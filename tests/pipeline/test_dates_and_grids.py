from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rasterio.crs import CRS

from sartorch import io, pipeline
from sartorch.io.georeference import ControlPoint
from sartorch.pipeline.dates import group_dates


def save(path, pixels, row=0, column=0, channels=(), step=10, epsg=32630):
    where = io.Georeference(
        CRS.from_epsg(epsg).to_wkt(), (step, 0, 5e5 + 10 * column, 0, -step, 4e6 - 10 * row)
    )
    io.write(io.Scene(pixels, io.Metadata(channels, georeference=where)), path)
    return path


@pytest.fixture
def stack():
    return np.random.default_rng(0).gamma(4, 0.02, (3, 2, 40, 50)).astype(np.float32)


@pytest.mark.parametrize(
    "expected",
    [
        {"2021-01-05": "S1B_20210105_VV S1B_20210105_VH", "2021-01-11": "S1A_20210111_VV S1A_20210111_VH"},
        {"2020-12-30": "s1b-vv-20201230t051500-001 s1b-vh-20201230t051500-002", "2021-01-02": "s1a-20210102"},
        {"2020-02-01": "VV/2020-02-01 VH/2020-02-01", "2020-03-01": "VV/2020-03-01 VH/2020-03-01"},
        {"2020-02-01": "2020_02_01/geo/HH 2020_02_01/geo/HV", "2020-03-01": "2020_03_01/geo/HH"},
        {"2020-01-13": "20200601_20200113", "2020-01-25": "20200601_20200125"},
        {"2019-12-31": "Sigma0_VV_slv1_31Dec2019", "2020-04-02": "Sigma0_VV_mst_02Apr2020"},
        {"2020-01-01 05:00:00": "b_20200101T050000_VV", "2020-01-01 17:00:00": "a_20200101T170000_VH"},
    ],
)
def test_dates_and_polarisations_are_found_in_names_and_folders(expected):
    files = [Path("/download_20240101", name) for names in expected.values() for name in names.split()]
    found = {
        date.label: " ".join(file.relative_to("/download_20240101").as_posix() for file in date.files)
        for date in group_dates(files[::-1])
    }
    assert list(found.items()) == list(expected.items())


def test_undated_files_are_grouped_and_ordered_by_name(tmp_path, stack):
    for name in ("t10_vh", "t10_vv", "t2_vh", "t2_vv"):
        save(tmp_path / "made_20240101" / f"{name}.tif", stack[0, 0])
    groups = [[file.stem for file in date.files] for date in pipeline.find_dates([tmp_path])]
    assert groups == [["t2_vv", "t2_vh"], ["t10_vv", "t10_vh"]]


def test_shifted_grids_and_swapped_bands_are_aligned(tmp_path, stack):
    save(tmp_path / "a.tif", stack[0, :, 3:, 5:], 3, 5, ("VV", "VH"))
    save(tmp_path / "b.tif", stack[1, ::-1, :30], 0, 0, ("VH", "VV"))
    save(tmp_path / "c.tif", stack[2, :, :, 1:45], 0, 1, ("VV", "VH"))
    stack[0, :, :3] = stack[0, :, :, :5] = stack[1, :, 30:] = stack[2, :, :, :1] = stack[2, :, :, 45:] = (
        np.nan
    )
    with pipeline.open_series(pipeline.find_dates([tmp_path])) as series:
        assert series.grid.georeference.transform == (10, 0, 5e5, 0, -10, 4e6)
        assert_array_equal(series.read().pixels, stack)
        assert_array_equal(series.read(io.Window(32, 2, 8, 9)).pixels, stack[..., 32:, 2:11])


@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"column": 2.5}, r"different grids \(shifted by 0.00 rows and 2.50 columns"),
        ({"step": 20}, "pixels of 20 x -20 against 10 x -10"),
        ({"epsg": 32631}, "another coordinate system"),
        ({"row": 40}, "shares no ground"),
    ],
)
def test_another_grid_is_an_error_that_names_its_date(tmp_path, stack, odd, change, reason):
    for date in range(3):
        save(tmp_path / f"2020010{date + 1}.tif", stack[date], **(change if date == odd else {}))
    with pytest.raises(ValueError, match=rf"^\S*2020010{odd + 1}.tif .*{reason}"):
        pipeline.read_series([tmp_path])


def test_bands_with_dates_in_their_names_are_a_series(tmp_path, stack):
    days = {1: "mst_13Jan2020", 0: "slv1_01Jan2020", 2: "slv2_06Feb2020"}
    names = tuple(f"Sigma0_{channel}_{day}" for day in days.values() for channel in ("VH", "VV"))
    save(tmp_path / "stack.tif", stack[list(days), ::-1].reshape(6, 40, 50), channels=names)
    assert_array_equal(pipeline.read_series([tmp_path / "stack.tif"]), stack)


@pytest.mark.parametrize("layout", [{}, {"tiled": True, "blockxsize": 32, "blockysize": 32}])
def test_tiles_of_a_long_series_decompress_each_block_once(tmp_path, geotiff, monkeypatch, layout):
    monkeypatch.setattr("sartorch.pipeline.series.reading._CACHED_BYTES", 0)
    monkeypatch.setattr("sartorch.pipeline.series.spooling._STRIP_VALUES", 5000)
    stack = np.random.default_rng(0).gamma(4, 0.02, (2, 2, 150, 90)).astype(np.float32)
    geotiff(tmp_path / "sigma0_1.tif", stack[0], compress="deflate", **layout)
    geotiff(tmp_path / "sigma0_2.tif", stack[1, :, 7:, 5:], 7, 5, compress="deflate", **layout)
    stack[1, :, :7] = stack[1, :, :, :5] = np.nan
    tiles, rows, read = pipeline.plan_tiles((150, 90), 16, 4), [], io.SceneReader.read
    with pipeline.open_series(pipeline.find_dates([tmp_path])) as series:
        monkeypatch.setattr(io.SceneReader, "read", lambda self, w: rows.append(w.height) or read(self, w))
        with series.spooling(tiles[0].padded, tmp_path / "work"):
            for tile in tiles:
                assert_array_equal(series.read(tile.padded).pixels, tile.padded.crop(stack))
                assert len(list(tmp_path.rglob("*.rows"))) <= 6
    assert sum(rows) == 150 + 143
    assert not list((tmp_path / "work").iterdir())


def test_control_points_must_agree(tmp_path, stack):
    for date, shift in enumerate((0, 0, 7)):
        points = [ControlPoint(r, c, 5 + c * 1e-4, 50 - (r + shift) * 1e-4) for r in (0, 40) for c in (0, 50)]
        where = io.Georeference(CRS.from_epsg(4326).to_wkt(), gcps=tuple(points))
        io.write(io.Scene(stack[date], io.Metadata(georeference=where)), tmp_path / f"{date}.tif")
    assert_array_equal(pipeline.read_series([tmp_path / "[01].tif"]), stack[:2])
    with pytest.raises(ValueError, match=r"2\.tif and .* 7\.0 pixels apart"):
        pipeline.read_series([tmp_path])
