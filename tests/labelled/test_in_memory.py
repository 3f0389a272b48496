"""DataArrays and Datasets give what the plain arrays give, with their labels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import despeckle, detect_change, super_resolve
from sartorch.tasks import map_change

xr = pytest.importorskip("xarray")
LEE = {"method": "refined-lee"}


def assert_same_labels(found, given):
    xr.testing.assert_identical(found.copy(data=given.data), given)
    assert found.rio.crs == given.rio.crs


@pytest.mark.parametrize("order", [("time", "y", "x"), ("y", "x", "time"), ("x", "time", "y")])
def test_axes_are_found_in_any_order(cube, order):
    given = cube().transpose(*order)
    clean = despeckle(given)
    assert_same_labels(clean, given)
    assert_allclose(clean.transpose("time", "y", "x"), despeckle(cube().values), rtol=1e-5)

    statistic = detect_change(given, "equality")
    assert statistic.dims == tuple(dim for dim in order if dim != "time")
    assert (statistic.rio.crs, statistic.attrs["mission"]) == (32633, "S1")
    assert_array_equal(statistic.transpose("y", "x"), detect_change(cube().values, "equality"))


@pytest.mark.parametrize(
    "names",
    [("date", "latitude", "longitude"), ("t", "line", "pixel"), ("when", "azimuth_time", "ground_range")],
)
def test_other_names(cube, names):
    given = cube().rename(dict(zip(("time", "y", "x"), names, strict=True))).transpose(*names[::-1])
    assert_array_equal(detect_change(given, "equality").T, detect_change(cube().values, "equality"))


def test_unnamed_axes_are_told_by_cf_attributes_or_by_elimination_or_refused(cube):
    expected = despeckle(cube().values, **LEE)
    by_elimination = xr.DataArray(cube().values, dims=("band", "a", "b"))
    assert_array_equal(
        despeckle(by_elimination.transpose("a", "b", "band"), **LEE).transpose("band", ...), expected
    )

    unnamed = by_elimination.rename(band="c").transpose("a", "b", "c")
    with pytest.raises(ValueError, match="rename them to y and x"):
        despeckle(unnamed)
    unnamed.coords.update({"a": ("a", range(40), {"axis": "Y"}), "b": ("b", range(56), {"axis": "X"})})
    assert_array_equal(despeckle(unnamed, **LEE).transpose("c", ...), expected)


def test_bands_are_not_taken_for_dates(cube):
    with pytest.raises(ValueError, match="rename it to time"):
        detect_change(cube().drop_vars("time").rename(time="band"), "equality")


def test_a_dataset_keeps_what_is_not_backscatter(cube):
    vv, vh = cube(), cube(seed=1) / 5
    given = xr.Dataset(
        {"vv": vv, "vh": vh, "incidence_angle": vv * 9, "mask": (vv > 0.1).astype("u1"), "wind": vv},
        attrs={"title": "a cube"},
    )
    with pytest.warns(UserWarning, match="not taken for backscatter: wind"):
        clean = despeckle(given, **LEE)
    xr.testing.assert_identical(clean.drop_vars(["vv", "vh"]), given.drop_vars(["vv", "vh"]))
    assert_array_equal(clean.vh, despeckle(vh.values, **LEE))
    assert_array_equal(given.vh, cube(seed=1) / 5)

    statistic = detect_change(given.drop_vars("wind"), "equality", looks={"vv": 4, "vh": 4})
    assert_allclose(statistic, detect_change(np.stack([vv, vh], 1), "equality", looks=4), atol=1e-4)
    with pytest.raises(ValueError, match="none of the variables"):
        despeckle(given[["mask", "incidence_angle"]])


def test_a_band_that_is_an_angle_is_kept(cube):
    given = cube().rename(time="band").assign_coords(band=["VV", "VH", "angle"])
    clean = despeckle(given, **LEE)
    assert_same_labels(clean, given)
    assert_array_equal(clean[:2], despeckle(given.values[:2], **LEE))
    assert_array_equal(clean[2], given[2])


def test_decibels_and_fill_come_back_as_they_were(cube):
    power = cube()[0].where(lambda image: image.x > 4e5 + 50)
    given = (10 * np.log10(power)).fillna(-9999).assign_attrs(units="dB", nodata=-9999)
    clean = despeckle(given, **LEE)
    assert_same_labels(clean, given)
    assert clean.dtype == np.float32
    assert_allclose(clean, np.nan_to_num(10 * np.log10(despeckle(power.values, **LEE)), nan=-9999), atol=1e-3)


def test_a_packed_geotiff_goes_through_rioxarray_and_back(cube, tmp_path):
    import rioxarray

    given = (cube()[:2].rename(time="band").assign_coords(band=[1, 2]) * 1000).astype("u2")
    given.assign_attrs(scale_factor=1e-3, add_offset=0.0).rio.write_nodata(0).rio.to_raster(
        tmp_path / "in.tif"
    )
    with pytest.raises(ValueError, match="mask_and_scale"):
        despeckle(rioxarray.open_rasterio(tmp_path / "in.tif"))
    opened = rioxarray.open_rasterio(tmp_path / "in.tif", mask_and_scale=True)
    despeckle(opened, **LEE).rio.to_raster(tmp_path / "out.tif")
    written = rioxarray.open_rasterio(tmp_path / "out.tif", mask_and_scale=True)
    assert (written.rio.crs, written.rio.transform()) == (32633, given.rio.transform())
    assert_array_equal(written, despeckle(opened.values, **LEE))


def test_matrices_as_axes(matrices):
    given = matrices.transpose("i", "j", "y", "x", "time")
    clean = despeckle(given, 4, **LEE)
    assert_same_labels(clean, given)
    assert_array_equal(clean.transpose(*matrices.dims), despeckle(matrices.values, 4, **LEE))
    assert_array_equal(detect_change(given, looks=4), detect_change(matrices.values, looks=4))


@pytest.mark.parametrize("names", [("C11", "C22", "C12_real", "C12_imag"), ("HHHH", "HVHV", "HHHV")])
def test_matrices_as_variables(matrices, names):
    def entries(field):
        cross = field[..., 0, 1]
        return (
            field[..., 0, 0].real,
            field[..., 1, 1].real,
            *([cross.real, cross.imag] if names[3:] else [cross]),
        )

    given = xr.Dataset(dict(zip(names, entries(matrices), strict=True)))
    clean = despeckle(given, 4, **LEE)
    for name, expected in zip(names, entries(despeckle(matrices.values, 4, **LEE)), strict=True):
        assert clean[name].dtype == given[name].dtype
        assert_allclose(clean[name], expected, atol=1e-4)
    assert_allclose(detect_change(given, looks=4), detect_change(matrices.values, looks=4), atol=1e-3)
    with pytest.raises(ValueError, match="whole 2x2 matrix"):
        despeckle(given.drop_vars(names[0]))


def test_single_look_channels(matrices):
    vectors = matrices[..., 0].rename(i="pol").transpose("pol", ...)
    assert_array_equal(detect_change(vectors), detect_change(matrices.values[..., 0]))
    assert_allclose(
        despeckle(vectors, 1, "boxcar"), despeckle(abs(vectors.values) ** 2, 1, "boxcar"), rtol=1e-5
    )


def test_looks_are_matched_by_name(cube):
    given = cube().transpose("y", "x", "time")
    by_date = xr.DataArray([1.0, 4.0, 9.0], {"time": given.time})
    expected = despeckle(cube().values, by_date.values, **LEE)
    assert_array_equal(despeckle(given, by_date, **LEE).transpose("time", ...), expected)

    raster = (2 + 10 * cube(seed=2)[0].drop_vars("time")).T
    expected = detect_change(cube().values, "equality", looks=raster.values.T)
    assert_array_equal(detect_change(given, "equality", looks=raster), expected)
    with pytest.raises(ValueError, match="not on the data's coordinates"):
        detect_change(given, "equality", looks=raster.assign_coords(x=raster.x + 5))


def test_change_maps_of_a_list_of_dates(cube):
    maps = map_change([date.T for date in cube()], "equality", looks=4, correlation=0)
    for found, expected in zip(
        maps, map_change(cube().values, "equality", looks=4, correlation=0), strict=True
    ):
        assert_array_equal(found.T, expected)
        assert found.rio.crs == 32633


def test_super_resolution_finds_the_axes_by_name():
    pixels = np.random.default_rng(0).random((2, 20, 24), np.float32)
    turned = xr.DataArray(pixels, dims=("time", "y", "x")).transpose("y", "x", "time")
    np.testing.assert_array_equal(super_resolve(turned), super_resolve(pixels))
