import shutil

import h5py
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from scipy import ndimage

from sartorch import io

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

HYP3 = "S1A_IW_2020010{}T000000_DVP_RTC30_G_gpuned_ABCD"
OPERA = "OPERA_L2_RTC-S1_T001-000001-IW1_2020010{}T000000Z_20200301T000000Z_S1A_30_v1.0"


@pytest.fixture
def layers(rng):
    terrain = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 6).astype("f4")
    return {
        "classes": np.digitize(terrain, [-0.02, 0.02]).astype("u1"),
        "height": 800 + 900 * terrain,
        "angle": np.tile(np.linspace(30, 45, 64, dtype="f4"), (64, 1)),
        "phase": rng.uniform(-np.pi, np.pi, (64, 64)).astype("f4"),
    }


@pytest.fixture
def downloads(tmp_path, gdal_file, speckle, layers):
    """Three dates of a provider, with all their files."""

    def make(pattern):
        for date in (1, 2, 3):
            stem = pattern.format(date)
            (tmp_path / "in" / stem).mkdir(parents=True)
            start = f"in/{stem}/{stem}"
            for name in ("VV", "VH"):
                gdal_file(f"{start}_{name}.tif", speckle(64, 64, looks=4))
            colours = (speckle(3, 64, 64) * 999).clip(0, 255).astype("u1")
            if pattern == OPERA:
                gdal_file(f"{start}_mask.tif", layers["classes"], nodata=255)
                gdal_file(f"{start}_BROWSE.png", colours, driver="PNG")
                with h5py.File(tmp_path / f"{start}.h5", "w") as file:
                    file["metadata/orbit/position"] = file["metadata/orbit/velocity"] = np.ones((20, 3))
            else:
                others = {"ls_map": layers["classes"], "dem": layers["height"].astype("i2"), "rgb": colours}
                for name, values in {**others, "inc_map": speckle(64, 64), "area": speckle(64, 64)}.items():
                    gdal_file(f"{start}_{name}.tif", values)
                gdal_file(f"{start}.png", colours[0], driver="PNG")
        return tmp_path / "in"

    return make


@pytest.mark.parametrize(("pattern", "copies"), [(OPERA, 3), (HYP3, 12)])
@pytest.mark.parametrize("zipped", [False, True])
def test_downloads_work_as_delivered(tmp_path, downloads, sartorch_command, pattern, copies, zipped):
    folder = source = downloads(pattern)
    if zipped:
        source = tmp_path / "zips"
        for product in folder.iterdir():
            shutil.make_archive(source / product.name, "zip", folder, product.name)
    for _ in range(2):
        result = sartorch_command("despeckle", source, "-o", tmp_path / "out", "--method", "boxcar")
        assert result.exit_code == 0, result.output
    results = {
        file.relative_to(tmp_path / "out"): file.read_bytes() for file in (tmp_path / "out").rglob("*.tif")
    }
    copied = [name for name, content in results.items() if content == (folder / name).read_bytes()]
    assert (len(copied), len(results)) == (copies, copies + 6)
    assert not any(name.stem.endswith(("VV", "VH")) for name in copied)
    assert len(io.find_scenes(source)) == 6


def test_change_takes_a_download(tmp_path, downloads, sartorch_command):
    result = sartorch_command("change", downloads(OPERA), "-o", tmp_path / "maps")
    assert result.exit_code == 0, result.output


def test_files_are_told_by_their_values_and_not_by_a_word(tmp_path, gdal_file, speckle, layers):
    for number, values in enumerate(layers.values()):
        gdal_file(f"layer{number}.tif", values)
    scenes = [
        "area_1",
        "dem_corrected_VV",
        "flood_mask",
        "phase_1",
        "scene",
        "study_area",
        "terrain_corr_sigma0",
    ]
    for name in scenes:
        gdal_file(f"{name}.tif", speckle(64, 64, looks=4))
    found = io.survey([tmp_path, tmp_path / "missing.tif"])
    assert [scene.path.stem for scene in found.scenes] == scenes
    assert [other.reason for other in found.companions] == [
        "a map of classes",
        *["a smooth field"] * 2,
        "a phase",
    ]
    assert list(found.errors) == [tmp_path / "missing.tif"]
    assert io.survey([tmp_path / "layer0.tif"]).companions
    assert io.survey([tmp_path / "layer0.tif"], options=io.ReadOptions("amplitude")).scenes


@pytest.mark.parametrize("kind", ["classes", "height", "angle", "phase", "ratio"])
def test_unnamed_bands_are_told_by_their_values(gdal_file, speckle, layers, kind):
    power = speckle(2, 64, 64, looks=4)
    other = layers.get(kind, power[0] / power[1])
    scene = io.read(gdal_file("a.tif", np.stack([*power, other])))
    assert_array_equal(scene.pixels, power)
    assert_array_equal(scene.ancillary["band 3"], other)


def test_a_copy_brings_its_header_and_replaces_nothing(tmp_path, gdal_file, layers):
    source = gdal_file("dem.img", layers["height"], driver="ENVI")
    io.copy_companion(source, tmp_path / "out/high.img")
    with rasterio.open(tmp_path / "out/high.img") as file:
        assert_array_equal(file.read(1), layers["height"])
    with pytest.raises(ValueError, match="--overwrite"):
        io.copy_companion(gdal_file("b.img", layers["angle"], driver="ENVI"), tmp_path / "out/high.img")
