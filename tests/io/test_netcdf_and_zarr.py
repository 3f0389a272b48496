import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import io
from sartorch.io import ReadOptions

xr = pytest.importorskip("xarray")
pytest.importorskip("rioxarray")
pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|Zarr V3|ndarray size)")

TRANSFORM = (30, 0, 500000, 0, -30, 4000000)
SAVERS = {
    "a.nc": lambda data, path: data.to_netcdf(path, encoding={"VV": {"zlib": True}}),
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3),
}


@pytest.fixture
def cube(speckle):
    dims, decibels = ("time", "y", "x"), 10 * np.log10(speckle(2, 3, 40, 50, looks=4))
    decibels[0, 1, 2, 3] = np.nan
    data = xr.Dataset(
        {
            "VV": (dims, decibels[0], {"units": "dB", "long_name": "côté"}),
            "VH": (dims, decibels[1], {"units": "dB"}),
            "theta": (dims[1:], np.tile(np.linspace(30, 45, 50), (40, 1)), {"units": "degree"}),
            "status": (dims[1:], np.eye(40, 50, dtype="i4") * (2**30 + 1), {"flag_masks": [1, 2**30]}),
        },
        {
            "time": np.array(["2020-01-01", "2020-01-13", "2020-01-25"], "datetime64[ns]"),
            "y": 3999985.0 - 30 * np.arange(40),
            "x": 500015.0 + 30 * np.arange(50),
            "orbit": ("time", np.array([7, 8, 9], "i4")),
        },
        {"title": "a test"},
    )
    return data.rio.write_crs(32611)


def load(path):
    return xr.load_dataset(path, decode_coords="all", engine="zarr" if path.suffix == ".zarr" else "netcdf4")


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_cube_comes_back_as_it_was(tmp_path, cube, name, suffix):
    SAVERS[name](cube, tmp_path / name)
    scene = io.read(tmp_path / name)
    assert sorted(scene.channels)[:2] == ["VH 2020-01-01", "VH 2020-01-13"]
    assert (scene.units, scene.georeference.transform) == ("db", TRANSFORM)
    assert sorted(scene.ancillary) == ["status", "theta"]
    io.write(scene.with_pixels(scene.pixels * 10), path := tmp_path / f"out{suffix}")
    result = load(path)
    xr.testing.assert_allclose(result[["VV", "VH"]], cube[["VV", "VH"]] + 10, atol=1e-4)
    for name in ("theta", "status"):
        assert_array_equal(result[name], cube[name].values, strict=True)
    assert (result.VV.attrs, result.title) == ({"units": "dB", "long_name": "côté"}, "a test")
    assert (result.rio.crs.to_epsg(), tuple(result.rio.transform())[:6]) == (32611, TRANSFORM)
    assert_allclose(io.read(path).pixels.mean(0), 10 * scene.pixels.mean(0), rtol=1e-5)


@pytest.mark.parametrize("dims", [("y", "x", "time"), ("x", "time", "y")])
def test_axes_are_found_by_name(tmp_path, cube, dims):
    cube.VV.transpose(*dims).to_netcdf(tmp_path / "a.nc")
    scene = io.read(tmp_path / "a.nc")
    assert_allclose(scene.pixels, 10 ** (cube.VV / 10), rtol=1e-5)
    io.write(scene, tmp_path / "b.nc")
    assert_allclose(load(tmp_path / "b.nc").VV.transpose(*cube.VV.dims), cube.VV, atol=1e-4)


def test_named_bands_packed_integers_and_degrees(tmp_path, speckle):
    values = np.round(10 * np.log10(speckle(2, 20, 30)), 2)
    values[0, 0, 0] = np.nan
    coordinates = {"band": ["VV", "VH"], "lat": 50.05 + np.arange(20) / 10, "lon": 7.05 + np.arange(30) / 10}
    data = xr.DataArray(values, coordinates, name="sigma0").to_dataset()
    packing = {"sigma0": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32000}}
    data.to_netcdf(tmp_path / "a.nc", encoding=packing)
    scene = io.read(tmp_path / "a.nc")
    assert scene.channels == ("VV", "VH")
    assert_allclose(scene.georeference.transform, (0.1, 0, 7, 0, 0.1, 50))
    assert rasterio.CRS.from_wkt(scene.georeference.crs).to_epsg() == 4326
    for name in ("b.nc", "b.zarr"):
        io.write(scene, tmp_path / name)
        xr.testing.assert_allclose(load(tmp_path / name), data, atol=1e-4)
    io.write(io.read(tmp_path / "a.nc", options=ReadOptions(bands=("VH",))), tmp_path / "one.nc")
    assert_allclose(load(tmp_path / "one.nc").VH, values[1], atol=1e-4)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_any_scene_opens_in_rioxarray_and_gdal(tmp_path, speckle, name):
    grid = io.Georeference(rasterio.CRS.from_epsg(32611).to_wkt(), TRANSFORM)
    scene = io.Scene(speckle(2, 20, 30), io.Metadata(("VV", "x"), georeference=grid))
    io.write(scene, tmp_path / name)
    result = load(tmp_path / name)
    assert (result.VV.rio.crs.to_epsg(), tuple(result.rio.transform())[:6]) == (32611, TRANSFORM)
    assert_array_equal(result.x_, scene.pixels[1])
    with rasterio.open(
        f"NETCDF:{tmp_path / name}:VV" if name == "a.nc" else f'ZARR:"{tmp_path / name}":/VV'
    ) as file:
        assert tuple(file.transform)[:6] == TRANSFORM
        assert_array_equal(file.read(1), scene.pixels[0])
    result.isel(x=slice(5, None)).to_netcdf(tmp_path / "crop.nc")
    assert io.read(tmp_path / "crop.nc").georeference.transform[2] == 500150
    io.write(io.Scene(speckle(9, 9)), tmp_path / name, overwrite=True)
    assert io.read(tmp_path / name).pixels.shape == (1, 9, 9)


def test_control_points_and_geolocation(tmp_path, speckle):
    rows, columns = np.indices((20, 30))
    geolocation = {
        "latitude": (("line", "pixel"), 50 - rows / 10),
        "longitude": (("line", "pixel"), columns / 10),
    }
    xr.Dataset({"Sigma0_VV": (("line", "pixel"), speckle(20, 30))}, geolocation).to_netcdf(tmp_path / "a.nc")
    scene = io.read(tmp_path / "a.nc")
    assert scene.georeference.gcps[-1] == (19.5, 29.5, 2.9, 48.1, 0)
    io.write(scene, tmp_path / "b.nc")
    assert_array_equal(load(tmp_path / "b.nc").coords["latitude"], 50 - rows / 10)
    io.write(io.Scene(scene.pixels, io.Metadata(georeference=scene.georeference)), tmp_path / "c.nc")
    assert load(tmp_path / "c.nc").rio.get_gcps()[-1].x == 2.9


@pytest.mark.parametrize(("driver", "name"), [("Zarr", "a.zarr"), ("netCDF", "a.nc")])
def test_files_that_gdal_wrote(tmp_path, gdal_file, speckle, driver, name):
    power = speckle(40, 50)
    source = gdal_file("a.tif", power, crs="EPSG:32611", transform=rasterio.Affine(*TRANSFORM))
    rasterio.shutil.copy(source, tmp_path / name, driver=driver)
    scene = io.read(tmp_path / name)
    assert rasterio.CRS.from_wkt(scene.georeference.crs).to_epsg() == 32611
    is_south_up = driver == "netCDF"
    assert scene.georeference.transform == ((30, 0, 500000, 0, 30, 3998800) if is_south_up else TRANSFORM)
    assert_array_equal(scene.pixels[0], power[::-1] if is_south_up else power)


def test_znap(tmp_path, speckle):
    power = speckle(2, 20, 30)
    power[:, 3, 4] = 0
    order = ["Sigma0_VV", "Sigma0_VH", "ratio", "latitude", "longitude"]
    attributes = {"znap_format": "0.1", "original_raster_data_node_order": order}
    group = zarr.open_group(tmp_path / "in.znap", zarr_format=2, attributes=attributes)
    band = {"_ARRAY_DIMENSIONS": ["y", "x"], "units": "intensity", "no_data_value_used": True}
    grid = {
        "_ARRAY_DIMENSIONS": ["y_1", "x_1"],
        "offset_x": 0,
        "offset_y": 0,
        "subsampling_x": 30,
        "subsampling_y": 20,
    }
    for name, values, attrs in [
        ("Sigma0_VV", power[0], band),
        ("Sigma0_VH", power[1], band),
        ("ratio", power[1] * 0, {**band, "virtual_band_expression": "Sigma0_VV / Sigma0_VH"}),
        ("latitude", np.array([[50.0, 50], [49, 49]]), grid),
        ("longitude", np.array([[7.0, 8], [7, 8]]), grid),
    ]:
        group.create_array(name, data=values, attributes=attrs)
    scene = io.read(shutil.make_archive(tmp_path / "a.znap", "zip", tmp_path / "in.znap"))
    assert (scene.channels, scene.ancillary) == (("Sigma0_VV", "Sigma0_VH"), {})
    assert_array_equal(scene.pixels, np.where(power, power, np.nan))
    assert scene.georeference.gcps[-1] == (20, 30, 8, 49, 0)
    system = {
        "WKT": rasterio.CRS.from_epsg(32611).to_wkt(),
        "IMAGE_TO_MODEL_TRANSFORM": [30, 0, 0, -30, 5e5, 4e6],
    }
    group.attrs["geocoding"] = system
    assert io.read(tmp_path / "in.znap").georeference.transform == TRANSFORM


def test_a_store_of_pickles_is_refused(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/.zarray").write_text(
        '{"zarr_format": 2, "shape": [20, 20], "chunks": [20, 20], "dtype": "<f4", "order": "C", '
        '"fill_value": 0, "filters": [{"id": "pickle"}], "compressor": null}'
    )
    with pytest.raises(ValueError, match="pickle"):
        io.read(tmp_path / "a.zarr")
