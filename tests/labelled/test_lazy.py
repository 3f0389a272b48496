"""A Dask-backed array stays lazy, and its chunks share one calibration."""

import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import despeckle, despeckle_series, detect_change, solvers
from sartorch.tasks import make_series_despeckler, map_change

xr = pytest.importorskip("xarray")
dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("sartorch.tasks.labelled.running.TILE_VALUES", 1)
    monkeypatch.setattr("sartorch.tasks.labelled.running._LEAST_TILE_PIXELS", 32**2)


@pytest.fixture
def small_samples(monkeypatch):
    for name, value in {"SAMPLE_VALUES": 1, "_LEAST_PIXELS": 4 * 32**2, "_SIDE": 32}.items():
        monkeypatch.setattr(f"sartorch.tasks.labelled.sampling.{name}", value)


@pytest.fixture
def calibrations(monkeypatch):
    found, calibrate = [], solvers.RefinedLee.calibrate
    monkeypatch.setattr(
        solvers.RefinedLee, "calibrate", lambda *a, **k: found.append(calibrate(*a, **k)) or found[-1]
    )
    return found


def lazily(function, *arguments, **options):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        return function(*arguments, **options)


def test_the_default_has_no_seams(cube):
    halo = solvers.MuLoG().halo
    scene = cube(1, 40, 5 * halo + 13)[0]
    scene[5:9, 20:90] = np.nan
    given = scene.chunk(y=17, x=50)
    given.name = None
    clean = lazily(despeckle, given)
    assert (clean.chunks, clean.dtype, clean.name) == (given.chunks, np.float32, None)
    assert sum("sartorch-solve" in str(key) for key in clean.data.dask) > 1
    assert np.nanmax(abs(10 * np.log10(clean.values / despeckle(scene.values)))) < 0.05
    assert_array_equal(clean.isnull(), scene.isnull())


@pytest.mark.parametrize("chunks", [{"y": 1}, {"time": 2, "y": 25, "x": 30}, {"time": 1}])
def test_each_image_is_calibrated_once_whatever_the_chunks(cube, calibrations, chunks):
    given = cube(3, 70, 90).transpose("y", "x", "time")
    clean = lazily(despeckle, given.chunk(chunks), method="refined-lee").compute()
    assert len(calibrations) == 3
    xr.testing.assert_allclose(clean, despeckle(given, method="refined-lee"))


def test_one_date_needs_no_other(cube, calibrations):
    despeckle(cube().chunk(time=1), method="refined-lee").isel(time=1).compute()
    assert len(calibrations) == 1


def test_matrices_and_datasets(matrices):
    given = matrices.chunk(i=1, x=20)
    clean = lazily(despeckle, given, 4, "boxcar")
    assert_allclose(clean, despeckle(matrices.values, 4, "boxcar"), atol=1e-4)
    parts = xr.Dataset({"C11": given[..., 0, 0].real, "C12": given[..., 0, 1], "C22": given[..., 1, 1].real})
    assert_allclose(lazily(despeckle, parts, 4, "boxcar").C12, clean[..., 0, 1], atol=1e-4)
    assert_allclose(lazily(detect_change, parts, looks=4), detect_change(matrices.values, looks=4), atol=1e-2)


def test_change_with_a_raster_of_looks(cube):
    given, looks = cube(3, 70, 90), 2 + 10 * cube(1, 70, 90, seed=2)[0].drop_vars("time")
    options = {"test": "equality", "window": None, "looks": looks, "correlation": 0}
    maps = lazily(map_change, given.chunk(time=1, x=40), **options)
    assert maps.changed.any()
    for found, expected in zip(maps, map_change(given, **options), strict=True):
        assert found.dtype == expected.dtype
        xr.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_sample_finds_an_image_that_is_mostly_nodata(cube, small_samples, calibrations):
    scene = cube(2, 200, 260)
    scene[1] = scene[1].where((scene.y < 5e6 - 700) & (scene.y > 5e6 - 1400) & (abs(scene.x - 401300) < 400))
    clean = despeckle(scene.chunk(y=64, x=64), method="refined-lee")
    assert_array_equal(clean.isnull(), scene.isnull())
    assert_allclose([float(each.looks) for each in calibrations], 4, rtol=0.15)


def test_an_empty_image_stays_empty(cube, small_samples):
    assert despeckle((cube(1, 100, 100) * np.nan).chunk(x=50), method="boxcar").isnull().all()


def test_the_scene_is_never_all_in_memory(small_samples):
    alive, most = weakref.WeakValueDictionary(), []

    def read(block_id):
        block = alive[object()] = np.random.default_rng(block_id).gamma(4, size=(32, 32)).astype(np.float32)
        most.append(len(alive))
        return block

    source = dask.array.map_blocks(read, chunks=((32,) * 3, (32,) * 60), meta=np.empty((0, 0), np.float32))
    clean = despeckle(xr.DataArray(source, dims=("y", "x")), method="boxcar")
    with dask.config.set(num_workers=3):
        assert float(clean.mean()) == pytest.approx(4, rel=0.01)
    assert max(most) < source.npartitions / 3


def test_a_cluster_with_one_thread_and_persisted_data(cube):
    distributed = pytest.importorskip("distributed")
    given = cube(2, 50, 60)
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(protocol="tcp://", host="127.0.0.1", **options):
        clean = despeckle(given.chunk(time=1, x=30).persist(), method="refined-lee").compute()
    xr.testing.assert_allclose(clean, despeckle(given, method="refined-lee"))


@pytest.mark.parametrize("chunks", [None, {"time": 2, "x": 50}])
def test_rasters_of_looks_and_noise_and_the_uncertainty(cube, informed_network, chunks):
    options = {"denoiser": informed_network(), "return_uncertainty": True}
    given = cube(3, 32, 5 * solvers.MuLoG().halo)
    looks = (3 + 10 * cube(3, 32, given.sizes["x"], seed=2).clip(max=0.2)).chunk(time=1)
    noise = xr.DataArray(np.linspace(0.01, 0.02, given.sizes["x"], dtype="f4"), {"x": given.x})
    plain = {"looks": looks.values, "noise": np.broadcast_to(noise, given.shape)}
    expected = despeckle(given.values, **plain, **options)

    given = given.transpose("x", "time", "y")
    found = despeckle(given.chunk(chunks) if chunks else given, looks, noise=noise, **options)
    for ours, theirs in zip(dask.compute(*found), expected, strict=True):
        assert (ours.dims, ours.rio.crs) == (given.dims, 32633)
        assert_allclose(ours.transpose("time", "y", "x"), theirs, rtol=0.02)
    assert found[1].attrs == {"mission": "S1", "units": "dB"}


@pytest.mark.parametrize("chunks", [None, {"time": 1, "x": 50}])
@pytest.mark.parametrize("method", ["mulog", "quegan"])
def test_a_series_and_its_mean(cube, chunks, method):
    plain = cube(3, 32, 5 * make_series_despeckler(method).halo + 40)
    given = plain.expand_dims(band=[1]).transpose("y", "x", "band", "time").to_dataset()
    found = lazily(
        despeckle_series, given.chunk(chunks) if chunks else given, method=method, return_mean=True
    )
    dates, mean = dask.compute(*found)
    expected = despeckle_series(plain.values, method=method, return_mean=True)
    assert (dates.vv.dims, mean.vv.dims, mean.rio.crs) == (given.vv.dims, ("y", "x", "band"), 32633)
    assert_allclose(dates.vv.squeeze().transpose(*plain.dims), expected[0], rtol=0.02)
    assert_allclose(mean.vv.squeeze(), expected[1], rtol=0.02)


def test_a_sampled_series_of_bands_with_looks_by_date(cube, small_samples):
    plain = xr.concat([cube(3, 70, 90), cube(3, 70, 90, seed=1) / 5], "pol").transpose("time", ...)
    options = {"looks": xr.DataArray([4.0, 4.0, 4.0], dims="time"), "noise": plain.x * 0, "method": "quegan"}
    found = lazily(despeckle_series, plain.transpose("pol", ...).chunk(pol=1, x=30), **options)
    assert_allclose(
        found.transpose(*plain.dims), despeckle_series(plain.values, 4, noise=0, method="quegan"), rtol=0.02
    )
