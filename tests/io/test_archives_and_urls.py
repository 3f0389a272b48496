import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sartorch import io
from sartorch.io.discovery import is_collection
from sartorch.io.formats import result_name

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

NAMES = ["a.tif", "a.img", "a.dim", "a.h5", "a.nc", "a.zarr", "a.npy", "a.npz", "a.mat"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The address of a server on this machine. It is a process, since GDAL holds the GIL while it waits."""
    root = tmp_path_factory.getbasetemp()
    command = [sys.executable, Path(__file__).with_name("range_server.py")]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield f"127.0.0.1:{int(process.stdout.readline())}"
        process.kill()


@pytest.fixture
def url(server, tmp_path, monkeypatch):
    settings = {"AWS_S3_ENDPOINT": server, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "FALSE"}
    settings |= {"AWS_NO_SIGN_REQUEST": "YES", "no_proxy": "127.0.0.1"}
    for key, value in settings.items():
        monkeypatch.setenv(key, value)

    def make(area, name):
        start = "s3://bucket" if area == "bucket" else f"http://{server}/{area}"
        return f"{start}/{tmp_path.name}/{name}"

    return make


@pytest.fixture
def scene(speckle):
    return io.Scene(speckle(2, 100, 90), io.Metadata(("VV", "VH")))


def assert_reads_as(source, scene):
    with io.open_scene(source) as reader:
        for window in (io.Window(3, 5, 40, 30), io.Window(3, 50, 20, 30), io.Window.whole(scene.shape)):
            assert_array_equal(reader.read(window).pixels, window.crop(scene.pixels))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("packing", ["zip", "gztar"])
def test_every_format_opens_in_an_archive(tmp_path, scene, name, packing):
    io.write(scene, tmp_path / "in/deep" / name)
    archive = Path(shutil.make_archive(tmp_path / "pack", packing, tmp_path / "in"))
    assert not is_collection(archive)
    assert_reads_as(archive, scene)
    assert_reads_as(f"{archive}/deep/{name}", scene)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in", archive.name]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("area", ["open", "whole", "bucket"])
def test_every_format_opens_at_a_url(tmp_path, scene, url, name, area):
    io.write(scene, tmp_path / name)
    assert_reads_as(url(area, name), scene)


def test_gdal_names_and_paths_that_lost_a_slash(tmp_path, scene, url, monkeypatch):
    io.write(scene, tmp_path / "a.tif")
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.tif")
    monkeypatch.chdir(tmp_path)
    remote = url("open", "a.zip")
    for name in [
        f"/vsizip/{archive}/a.tif",
        f"/vsizip/{{{archive}}}/a.tif",
        "/vsizip/a.zip",
        f"/vsizip//vsicurl/{remote}/a.tif",
        remote,
        "/vsicurl/" + url("open", "a.tif"),
        url("bucket", "a.tif").replace("s3://", "/vsis3/"),
    ]:
        assert_reads_as(name, scene)
        assert_reads_as(Path(name), scene)


def test_a_window_fetches_a_small_part(tmp_path, speckle, url):
    pixels = speckle(1, 3000, 3000)
    io.write(io.Scene(pixels), tmp_path / "a.tif")
    (log := tmp_path.parent / ".sent").write_text("")
    raster = io.formats.open_raster(url("open", "a.tif"))
    assert_array_equal(raster.read(io.Window(600, 600, 50, 50), [0])[0], pixels[0, 600:650, 600:650])
    raster.close()
    assert 0 < sum(map(int, log.read_text().split())) < 0.1 * pixels.nbytes


def test_credentials_reach_the_server_and_nothing_else(tmp_path, scene, url, sartorch_command):
    io.write(scene, tmp_path / "a.tif")
    (tmp_path / "bad.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:5000])

    def signed(name):
        return url("secret", name).replace("://", "://me:hunter2@") + "?token=a//b"

    assert_reads_as(pickle.loads(pickle.dumps(io.as_source(signed("a.tif")))), scene)
    runs = [
        sartorch_command("despeckle", signed(name), "-o", f"{tmp_path}/out/", "--method", "boxcar")
        for name in ("a.tif", "bad.tif", "none.tif")
    ]
    runs.append(sartorch_command("info", signed("a.tif"), "--json"))
    assert [run.exit_code for run in runs] == [0, 1, 1, 0]
    told = "".join(run.output for run in runs) + (tmp_path / "out/a.tif").read_text("latin-1")
    assert "hunter2" not in told and "token" not in told
    with pytest.raises(OSError, match="403"):
        io.read(url("secret", "a.tif"))


def test_folders_in_archives_and_buckets(tmp_path, polsarpro, matrices, url):
    field = matrices(3)
    polsarpro(field, name="C3")
    archive = shutil.make_archive(tmp_path / "product", "zip", tmp_path, "C3")
    flat = shutil.make_archive(tmp_path / "flat", "zip", tmp_path / "C3")
    for source in (archive, flat, url("bucket", "C3")):
        assert_array_equal(io.read(source).pixels, field)
    assert result_name(io.as_source(flat), "polsarpro", None) == "flat"


def test_an_archive_of_several_scenes_is_a_batch(tmp_path, scene, sartorch_command):
    for name in ("x_VV.tif", "more/y_VV.tif", "__MACOSX/._x_VV.tif"):
        io.write(scene, tmp_path / "in" / name)
    archive = shutil.make_archive(tmp_path / "pack", "zip", tmp_path / "in")
    assert io.find_scenes(f"{archive}/*/y*.tif") == [Path(archive, "more/y_VV.tif")]
    assert sartorch_command("despeckle", archive, "-o", tmp_path / "out", "--method", "boxcar").exit_code == 0
    assert sorted(file.name for file in (tmp_path / "out").rglob("*.tif")) == ["x_VV.tif", "y_VV.tif"]


def test_an_archive_is_never_replaced_by_its_result(tmp_path, scene):
    io.write(scene, tmp_path / "a.tif")
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.tif")
    with pytest.raises(ValueError, match="is an input"):
        io.write(io.read(archive), archive, overwrite=True, format="geotiff")


def test_each_refusal_names_its_own_cause(tmp_path, scene):
    io.write(scene, tmp_path / "a.tif")
    whole = Path(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.tif")).read_bytes()
    (tmp_path / "cut.zip").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "notes.txt").write_text("no scene")
    shutil.make_archive(tmp_path / "notes", "zip", tmp_path, "notes.txt")
    np.ones(999, "f4").tofile(tmp_path / "bare.mli")
    for name, message in [
        ("cut.zip", "truncated or not an archive"),
        ("notes.zip", "no scene was found"),
        ("a.zip/b.tif", "does not exist"),
        ("bare.mli", "bare.mli is in no known format; a raw file needs a header"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.read(tmp_path / name)
