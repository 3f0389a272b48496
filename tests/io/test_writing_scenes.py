import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

import sartorch
from sartorch import io
from sartorch.io import record
from sartorch.io.scene import Storage
from sartorch.io.window import covering_windows

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

UTM = io.Georeference(rasterio.CRS.from_epsg(32631).to_wkt(), (10 / 3, 0, 500000.1, 0, -20 / 3, 4e6))
SETTINGS = {"denoiser": "é {x}\nsamples = 1 <b> 100%"}
OUTPUTS = ["a.tif", "a.img", "a.dim", "a.h5", "a.npy", "a.npz", "a.MAT", "a.nc", "a.zarr"]


def write_by_windows(scene, path, format=None):
    with io.create_scene(path, scene.shape, scene.metadata, settings=SETTINGS, format=format) as writer:
        for window in reversed(list(covering_windows(scene.shape, 8, 16))):
            writer.write(window, window.crop(scene.pixels))
    return io.read(path)


def assert_same(result, scene):
    assert_allclose(result.pixels, scene.pixels, rtol=1e-5, strict=True)
    assert (result.units, result.channels) == (scene.units, scene.channels)
    assert result.metadata.basis == scene.metadata.basis
    assert result.georeference.transform == scene.georeference.transform
    assert rasterio.CRS.from_wkt(result.georeference.crs).to_epsg() == 32631
    assert record.settings(result.metadata.tags) == SETTINGS
    assert result.metadata.tags[record.VERSION] == sartorch.__version__


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(("units", "fill"), [("db", -9999.0), ("amplitude", 0.0), ("intensity", None)])
def test_intensities_come_back(tmp_path, speckle, name, units, fill):
    pixels = speckle(2, 20, 30)
    pixels[0, 2, 3] = np.nan
    scene = io.Scene(pixels, io.Metadata(("VV, {é}\n", "../VH"), units=units, nodata=fill, georeference=UTM))
    assert_same(write_by_windows(scene, tmp_path / name), scene)
    assert all(file.name.startswith("a.") for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "format"), [*((name, None) for name in OUTPUTS), ("T3", "polsarpro"), ("c.tif", "cog")]
)
def test_matrices_come_back(tmp_path, matrices, name, format):
    pixels = matrices(3)
    pixels[2, 3] = np.nan
    scene = io.Scene(pixels, io.Metadata(("a", "b", "c"), "T", nodata=0.0, georeference=UTM))
    result = write_by_windows(scene, tmp_path / name, format)
    assert_same(result, scene)
    assert result.metadata.format == (format or result.metadata.format)


def test_other_programs_read_our_files(tmp_path, matrices):
    scene = io.Scene(matrices(2), io.Metadata(basis="C", georeference=UTM))
    for name in ("a.tif", "a.img", "a.dim", "a.npy", "a.mat"):
        io.write(scene, tmp_path / name, settings=SETTINGS)
    io.write(scene, tmp_path / "C2", format="polsarpro")
    for name, band in [("a.tif", 3), ("a.img", 3), ("a.data/C12_imag.img", 1), ("C2/C12_imag.bin", 1)]:
        with rasterio.open(tmp_path / name) as file:
            assert_array_equal(file.read(band), scene.pixels[..., 0, 1].imag)
            assert file.descriptions[band - 1] == "C12_imag"
            assert (file.crs.to_epsg(), tuple(file.transform)[:6]) == (32631, UTM.transform)
    assert_array_equal(np.load(tmp_path / "a.npy"), scene.pixels)
    assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["covariance"], scene.pixels)
    assert (tmp_path / "C2/config.txt").read_text().split()[:5] == ["Nrow", "20", "---------", "Ncol", "30"]


@pytest.mark.parametrize("name", ["b.tif", "b.img", "b.png"])
def test_control_points_survive(gdal_file, tmp_path, name):
    points = [GroundControlPoint(r, c, 7 + c / 100, 50 - r / 100) for r in (0, 20) for c in (0, 30)]
    path = gdal_file(
        "a.tif", np.full((20, 30), 900, np.uint16), gcps=points, crs="EPSG:4326", tags={"ORBIT": "7"}
    )
    io.write(io.read(path), tmp_path / name)
    with rasterio.open(tmp_path / name) as file:
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == [(p.row, p.col, p.x, p.y) for p in points]
        assert (file.read() == 900).all()
        assert name == "b.img" or file.tags()["ORBIT"] == "7"


def test_a_finer_grid_covers_the_same_ground():
    rpc = {"LINE_OFF": "9.5 pixels", "LINE_SCALE": "10", "SAMP_OFF": "14.5", "SAMP_SCALE": "15"}
    finer = replace(UTM, rpcs=rpc).refined(2)
    assert_allclose(rasterio.Affine(*finer.transform) @ (60, 40), rasterio.Affine(*UTM.transform) @ (30, 20))
    assert (finer.rpcs["LINE_OFF"], finer.rpcs["LINE_SCALE"]) == ("19.5", "20.0")
    assert not UTM.same_grid(UTM.shifted(0.5, 0), (20, 30))
    assert not UTM.same_grid(replace(UTM, crs=rasterio.CRS.from_epsg(32632).to_wkt()), (20, 30))


def test_data_never_turns_into_nodata(gdal_file, tmp_path):
    scene = io.read(gdal_file("a.png", np.full((4, 4), 9, np.uint8), driver="PNG", nodata=0))
    for name in ("b.png", "b.tif"):
        io.write(scene.with_pixels(np.tile([0, 0.01, 1e9, np.nan], (4, 1))), tmp_path / name)
        assert io.read(tmp_path / name).mask[0].tolist() == [True, True, True, False]


def test_maps_keep_their_type(tmp_path):
    io.write_map(
        np.eye(5, dtype=bool), tmp_path / "mask.tif", UTM, ["changed"], nodata=255, settings={"pfa": 0.1}
    )
    with rasterio.open(tmp_path / "mask.tif") as file:
        assert_array_equal(file.read(1), np.eye(5, dtype=np.uint8), strict=True)
        assert (file.nodata, json.loads(file.tags()[record.SETTINGS])) == (255, {"pfa": 0.1})


@pytest.mark.parametrize(("name", "message"), [("a.png", "would lose"), ("a.vrt", "cannot be written")])
def test_formats_that_cannot_hold_the_scene_are_refused(tmp_path, speckle, name, message):
    with pytest.raises(ValueError, match=message):
        io.write(io.Scene(speckle(8, 8)), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_input_is_never_replaced(gdal_file, polsarpro, matrices, speckle, tmp_path):
    path, folder = gdal_file("a.tif", speckle(64, 64)), polsarpro(matrices(2))
    (tmp_path / "link.tif").symlink_to(path)
    raw = gdal_file("b.bin.img", speckle(64, 64), driver="ENVI")  # Its header is b.bin.hdr.
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    clashes = [
        (path, path),
        (path, tmp_path / "link.tif"),
        (folder, folder / "../scène 1"),
        (folder, folder / "C11.bin"),
    ]
    for source, target in [*clashes, (raw, tmp_path / "b.bin")]:
        with pytest.raises(ValueError, match="is an input"):
            io.write(io.read(source), target, overwrite=True)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before
    io.write(io.read(folder), folder / "clean")
    assert_array_equal(io.read(folder / "clean").pixels, io.read(folder).pixels)


def test_overwriting_replaces_the_old_matrix_and_nothing_else(tmp_path, matrices):
    io.write(io.Scene(matrices(3)), tmp_path / "out", format="polsarpro")
    (tmp_path / "out/notes.txt").write_text("mine")
    smaller = io.Scene(matrices(2, (9, 9)))
    with pytest.raises(ValueError, match="--overwrite"):
        io.write(smaller, tmp_path / "out", format="polsarpro")
    io.write(smaller, tmp_path / "out", overwrite=True, format="polsarpro")
    assert_array_equal(io.read(tmp_path / "out").pixels, smaller.pixels)
    assert (tmp_path / "out/notes.txt").read_text() == "mine"
    with pytest.raises(ValueError, match="is a folder, but the result is a file"):
        io.write(smaller, tmp_path / "out", overwrite=True, format="geotiff")


def test_an_unfinished_scene_leaves_the_old_result(tmp_path, speckle):
    (tmp_path / "a.tif").write_text("old")
    with (
        pytest.raises(ValueError, match="16 of 64 pixels"),
        io.create_scene(tmp_path / "a.tif", (8, 8), io.Metadata(), overwrite=True) as writer,
    ):
        writer.write(io.Window(0, 0, 4, 4), speckle(4, 4))
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.tif": "old"}


def test_two_runs_cannot_write_one_output(tmp_path):
    with io.atomic_output(tmp_path / "a.json") as staged:
        staged.write_text("first")
        with pytest.raises(ValueError, match="another run"), io.atomic_output(tmp_path / "a.json"):
            pass
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.json": "first"}


@pytest.mark.parametrize("name", [*OUTPUTS, "a.png", "a.bmp", "cog", "polsarpro"])
@pytest.mark.parametrize("room", [0.001, 0.5, 0.999])
def test_a_full_disk_is_one_error_and_leaves_nothing(tmp_path, rng, matrices, capfd, name, room):
    resource = pytest.importorskip("resource")
    grey = io.Scene(rng.uniform(1, 255, (600, 600)).astype("f4"), io.Metadata(storage=Storage("uint8")))
    scene, format = (
        io.Scene(matrices(2, (99, 99))) if name == "polsarpro" else grey,
        None if "." in name else name,
    )
    io.write(scene, tmp_path / "whole" / name, format=format)
    needed = max(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * needed), limits[1]))
        with pytest.raises(OSError, match=rf"^cannot write \S+{name}: File too large$"):
            io.write(scene, tmp_path / name, format=format)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.name for file in tmp_path.iterdir()] == ["whole"]
    assert not capfd.readouterr().err


def test_a_grid_of_points_does_not_shift(gdal_file, speckle, tmp_path):
    grid = {"crs": UTM.crs, "transform": rasterio.Affine(30, 0, 600, 0, -30, 900)}
    io.write(
        io.read(gdal_file("a.tif", speckle(64, 64), tags={"AREA_OR_POINT": "Point"}, **grid)),
        tmp_path / "b.tif",
    )
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.transform, file.tags()["AREA_OR_POINT"]) == (grid["transform"], "Point")
