import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

from sartorch import io
from sartorch.cli._app import build_app


def run(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def scene(tmp_path):
    pixels = np.random.default_rng(0).gamma(4, 0.01, (2, 96, 128)).astype(np.float32)
    pixels[:, :, :32] = np.nan
    io.write(io.Scene(pixels, io.Metadata(("VV", "VH"), units="db")), tmp_path / "été 1.tif")
    return tmp_path / "été 1.tif"


def test_info(scene):
    facts = json.loads(run("info", scene, "--json").stdout)
    assert (facts["format"], facts["size"], facts["channels"]) == ("geotiff", [96, 128], ["VV", "VH"])
    assert (facts["units"], facts["nodata_share"]) == ("db", 0.25)
    assert facts["looks"] == pytest.approx(4, rel=0.1)
    assert facts["correlation"] == pytest.approx([0, 0], abs=0.1)
    assert "25.0%" in run("info", scene).stdout


def test_despeckle_says_what_it_decided_and_keeps_an_existing_result(scene, tmp_path):
    arguments = ("despeckle", scene, "-o", tmp_path / "out.tif", "--denoiser", "tv")
    result = run(*arguments)
    assert result.exit_code == 0
    assert "units: db" in result.stdout and "(estimated)" in result.stdout
    assert np.nanstd(io.read(tmp_path / "out.tif").pixels) < 0.3 * np.nanstd(io.read(scene).pixels)
    again = run(*arguments)
    assert (again.exit_code, "--overwrite" in again.stderr) == (1, True)
    assert run(*arguments, "--overwrite").exit_code == 0


def test_an_existing_folder_receives_the_result(scene, tmp_path):
    (tmp_path / "out").mkdir()
    assert run("despeckle", scene, "-o", tmp_path / "out", "--method", "boxcar").exit_code == 0
    assert [file.name for file in (tmp_path / "out").iterdir()] == [scene.name]


def test_a_batch_reports_its_failures_in_the_exit_code(scene, tmp_path):
    result = run(
        "despeckle", tmp_path / "none.tif", tmp_path / "*.tif", "-o", tmp_path / "out", "--method", "boxcar"
    )
    assert result.exit_code == 1
    assert result.stderr == f"error: {tmp_path / 'none.tif'} does not exist\n"
    assert "1 despeckled, 0 already done, 1 failed" in result.stdout


def test_join_makes_one_field_of_a_pair(tmp_path):
    first = np.random.default_rng(0).normal(size=(32, 64)).view(complex)
    np.save(tmp_path / "a.npy", first)
    np.save(tmp_path / "b.npy", first * np.exp(-0.7j))
    run("despeckle", tmp_path / "?.npy", "--join", "-o", tmp_path / "pair.npy", "--method", "boxcar")
    assert np.angle(np.load(tmp_path / "pair.npy")[..., 0, 1]) == pytest.approx(0.7, abs=1e-4)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--looks", "0", "looks must be positive"),
        ("--looks", "nan", "looks must be positive"),
        ("--method", "lee", "unknown method"),
        ("--units", "watts", "unknown units"),
        ("--format", "gif", "unknown format"),
        ("--device", "cuda:99", "not available"),
        ("--bands", "HH", "the bands are VV, VH"),
        ("--tile", "0", "at least 16"),
    ],
)
def test_a_wrong_option_is_one_line_and_no_output(scene, tmp_path, option, value, message):
    result = run("despeckle", scene, "-o", tmp_path / "out.tif", "--method", "boxcar", option, value)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert message in result.stderr
    assert list(tmp_path.iterdir()) == [scene]


def test_an_array_needs_neither_gdal_nor_dask(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).gamma(1, 1, (32, 32)))
    blocked = (
        "import sys; sys.modules.update(dict.fromkeys(['rasterio', 'dask', 'distributed', 'h5py', 'scipy']))"
    )
    script = f"{blocked}; from sartorch.cli._app import main; main()"
    arguments = ["despeckle", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--denoiser", "tv"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)
    assert np.load(tmp_path / "b.npy").std() < 0.5


def test_looks_of_real_single_look_speckle(shared_data):
    assert (
        0.9 < json.loads(run("info", shared_data / "slc-isce3/winnipeg.h5", "--json").stdout)["looks"] < 1.15
    )


@pytest.mark.parametrize(
    "path",
    ["polsar-sartools/full_pol/T3", "snap-dimap-c2/slc.dim", "s1-grd-gcps/iw-vv.tiff", "cd-pairs/san_2.bmp"],
)
def test_real_products_keep_format_grid_mask_and_units(shared_data, tmp_path, path):
    output = tmp_path / (shared_data / path).name
    assert run("despeckle", shared_data / path, "-o", output, "--method", "boxcar").exit_code == 0
    before, after = io.read(shared_data / path), io.read(output)
    for name in ("format", "units", "channels", "basis"):
        assert getattr(after.metadata, name) == getattr(before.metadata, name)
    assert after.georeference.transform == before.georeference.transform
    assert after.georeference.gcps == before.georeference.gcps
    assert_array_equal(after.mask, before.mask)


def test_a_slash_makes_the_output_a_folder(scene, tmp_path):
    assert run("despeckle", scene, "-o", f"{tmp_path}/new/clean/", "--method", "boxcar").exit_code == 0
    assert (tmp_path / "new/clean" / scene.name).is_file()
    assert run("despeckle", scene, "-o", f"{tmp_path}/no/clean/", "--bands", "HH").exit_code == 1
    assert not (tmp_path / "no").exists()
    assert "is a file" in run("despeckle", scene, "-o", f"{scene}/", "--overwrite").stderr


def test_boxcar_reports_no_looks_unless_they_were_given(scene, tmp_path):
    arguments = ("despeckle", scene, "-o", tmp_path / "out.tif", "--method", "boxcar", "--overwrite")
    assert "looks:" not in run(*arguments).stdout
    assert "looks_used" not in io.read(tmp_path / "out.tif").metadata.tags["SARTORCH_SETTINGS"]
    assert "looks: 3, 3 (given)" in run(*arguments, "--looks", 3).stdout


@pytest.mark.parametrize("allocate", [np.ones, torch.ones])
def test_a_lack_of_memory_is_one_line(scene, tmp_path, monkeypatch, allocate):
    monkeypatch.setattr("sartorch.solvers.Boxcar.restore", lambda *arguments: allocate(2**58))
    result = run("despeckle", scene, "-o", tmp_path / "out.tif", "--method", "boxcar")
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert "out of memory" in result.stderr and "--tile" in result.stderr
    assert list(tmp_path.iterdir()) == [scene]
