import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from sartorch import io
from sartorch.io import nodata
from sartorch.io.window import covering_windows

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

ENCODINGS = {"intensity": lambda x: x, "amplitude": np.sqrt, "db": lambda x: 10 * np.log10(x)}


@pytest.mark.parametrize("units", ENCODINGS)
@pytest.mark.parametrize("looks", [1, 2, 4.4])
@pytest.mark.parametrize("level", [0.03, 1, 3e4])
def test_units_are_told_from_plain_speckle(gdal_file, speckle, units, looks, level):
    power = speckle(160, 160, looks=looks, level=level)
    scene = io.read(gdal_file("a.tif", ENCODINGS[units](power)))
    assert scene.units == units
    assert_allclose(scene.pixels[0], power, rtol=1e-5)


@pytest.fixture
def textured(speckle, rng):
    """It fits the intensity of many looks as well as the amplitude of a few."""
    return speckle(96, 96, looks=25, level=0.09) * np.exp(rng.normal(0, 0.2, (96, 96))).astype("f4")


def test_units_that_cannot_be_told_are_asked_for(gdal_file, textured):
    path = gdal_file("a.tif", textured)
    with pytest.raises(ValueError, match=r"a\.tif: cannot tell the units.*--units"):
        io.read(path)
    assert_allclose(io.read(path, "Amplitude").pixels[0], textured**2)


@pytest.mark.parametrize(
    ("name", "metadata", "units"),
    [
        ("a.tif", {"names": ("Sigma0_VV",)}, "intensity"),
        ("a.tif", {"names": ("Amplitude_VH",)}, "amplitude"),
        ("a.tif", {"tags": {"UNITS": "power"}}, "intensity"),
        ("a_amp.tif", {"attributes": {"units": ("intensity",)}}, "intensity"),
        ("a_amp.tif", {}, "amplitude"),
    ],
)
def test_metadata_tells_the_units(gdal_file, textured, name, metadata, units):
    assert io.read(gdal_file(name, textured, **metadata)).units == units


def test_stale_metadata_is_not_believed(gdal_file, speckle):
    power = speckle(96, 96)
    assert io.read(gdal_file("a.tif", 10 * np.log10(power), names=("Sigma0_VV",))).units == "db"
    for values, metadata in [
        (10 * np.log10(power), {"tags": {"units": "intensity"}}),
        (np.sqrt(power), {"names": ("Sigma0_VV",)}),
        (power, {"names": ("Amplitude_VV",)}),
    ]:
        with pytest.raises(ValueError, match="--units"):
            io.read(gdal_file("a.tif", values, **metadata))


def test_scaled_integers(gdal_file, speckle):
    stored = np.round(1000 * np.log10(speckle(64, 64))).astype(np.int16)
    stored[0, 0] = -999
    scene = io.read(gdal_file("a.tif", stored, attributes={"scales": (0.01,), "offsets": (-1,)}))
    assert_allclose(scene.pixels[0], 10 ** ((stored / 100 - 1) / 10), rtol=1e-5)
    with pytest.raises(ValueError, match="--units"):
        io.read(gdal_file("unscaled.tif", stored))


@pytest.mark.parametrize("clip", [False, True])
def test_noise_removal_leaves_dark_pixels_and_no_holes(gdal_file, speckle, clip):
    power = speckle(128, 128, level=0.003) - 0.001
    scene = io.read(gdal_file("a.tif", power.clip(0) if clip else power))
    assert scene.units == "intensity"
    assert scene.mask.all()


@pytest.mark.parametrize("units", ENCODINGS)
@pytest.mark.parametrize(
    ("fill", "declared"),
    [
        (0, None),
        (0, 0),
        (-9999, None),
        (-1, -1),
        (np.nan, None),
        (-np.inf, None),
        (-3.4028235e38, None),
        (1e4, 1e4),
    ],
)
def test_a_border_stays_nodata(gdal_file, speckle, tmp_path, units, fill, declared):
    rows, columns = np.indices((96, 96))
    border = (rows + columns < 20) | (columns == 95) | (rows > 70 + columns / 4)
    values = np.where(border, np.float32(fill), ENCODINGS[units](speckle(96, 96)))
    scene = io.read(gdal_file("a.tif", values, nodata=declared))
    assert scene.units == units
    assert_array_equal(scene.mask, ~border)
    io.write(scene, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert_array_equal(file.read_masks(1) == 0, border)
        assert_array_equal(file.nodata, np.float32(np.nan if np.isinf(fill) else fill))


def test_each_band_has_its_own_mask(gdal_file, speckle):
    bands = speckle(2, 40, 40)
    bands[0, 1, 2] = bands[1, 3, 4] = np.nan
    assert_array_equal(np.isnan(io.read(gdal_file("a.tif", bands)).pixels), np.isnan(bands))


def test_solid_zeros_are_morphological_openings(rng):
    zero = ndimage.gaussian_filter(rng.normal(size=(150, 170)), (2, 5)) > 0
    expected = np.any([ndimage.binary_opening(zero, np.ones(size)) for size in ((7, 7), (1, 32), (32, 1))], 0)
    assert 0 < expected.sum() < zero.sum()
    assert_array_equal(nodata.solid_zeros(zero, (False,) * 4), expected)


def test_windows_agree_with_the_whole(gdal_file, speckle, rng):
    values = np.where(ndimage.gaussian_filter(rng.normal(size=(120, 130)), (1, 6)) > 0, 0, speckle(120, 130))
    with io.open_scene(
        gdal_file("a.tif", values, transform=rasterio.Affine(2, 0, 5, 0, -2, 9)), "intensity"
    ) as reader:
        whole = reader.read().pixels
        for window in covering_windows(reader.shape, 23, 17):
            part = reader.read(window)
            assert_array_equal(part.pixels, window.crop(whole))
        assert part.georeference.transform == (2, 0, 5 + 2 * 119, 0, -2, 9 - 2 * 115)


def test_a_picture_that_fades_to_zero_is_dark_but_one_that_is_cut_off_is_not(gdal_file, speckle):
    grain = np.sqrt(speckle(64, 200, looks=4, level=1))
    ramp = np.clip(np.arange(200) - 30, 0, 80)
    fading = gdal_file("fading.png", (grain * ramp).astype(np.uint8), driver="PNG")
    assert io.read(fading).mask.all()
    assert not io.read(fading, options=io.ReadOptions(nodata=0)).mask[:, :30].any()
    cut = gdal_file("cut.png", (grain * 80 * (ramp > 0)).astype(np.uint8), driver="PNG")
    assert_array_equal(io.read(cut).mask.all(axis=0), ramp > 0)
    assert io.read(cut, options=io.ReadOptions(nodata=np.nan)).mask.all()


def test_a_little_data_in_a_large_empty_scene_is_found(gdal_file, speckle):
    values = np.full((1600, 1600), np.nan, np.float32)
    values[135:205, 135:205] = 10 * np.log10(speckle(70, 70))
    with io.open_scene(gdal_file("a.tif", values)) as reader:
        assert reader.metadata.units == "db"


def test_bands_in_different_units_are_refused(gdal_file, speckle):
    power = speckle(64, 64)
    with pytest.raises(ValueError, match="some bands look like dB"):
        io.read([gdal_file("a.tif", power), gdal_file("b.tif", 10 * np.log10(power))])


def test_a_batch_tells_the_units_of_an_unclear_file(gdal_file, textured):
    unclear = gdal_file("a.tif", textured)
    for name, units in (("Sigma0_VV", "intensity"), ("Amplitude_VV", "amplitude")):
        peer = gdal_file(f"{units}.tif", textured * 1.2, names=(name,))
        with io.open_scene(unclear, peers=[unclear, peer]) as reader:
            assert (reader.metadata.units, reader.metadata.units_reason) == (units, "as in the other files")
    with pytest.raises(ValueError, match="cannot tell"):
        io.open_scene(unclear, peers=[gdal_file("db.tif", 10 * np.log10(textured))])


@pytest.mark.parametrize(("factor", "offset"), [(100, 0), (10, 0), (5, -50)])
def test_integer_decibels_need_their_scale(gdal_file, speckle, factor, offset):
    stored = np.round(factor * (10 * np.log10(speckle(64, 64, looks=4)) - offset))
    path = gdal_file("a.tif", stored.astype("i2"))
    with pytest.raises(ValueError, match=r"cannot be dB.*--scale"):
        io.read(path, "db")
    scene = io.read(path, options=io.ReadOptions(scale=1 / factor, offset=offset))
    assert_allclose(scene.pixels[0], 10 ** ((stored / factor + offset) / 10), rtol=1e-5)


@pytest.mark.parametrize(("units", "fill"), [("intensity", 1e-7), ("intensity", 1), ("db", -50), ("db", 0)])
@pytest.mark.parametrize("share", [0.1, 0.85])
def test_a_constant_of_any_value_is_fill(gdal_file, speckle, units, fill, share):
    rows, columns = np.indices((128, 128))
    border = columns < 128 * share + (rows - 64) / 9
    values = ENCODINGS[units](speckle(128, 128, looks=4))
    values[5:8, -2] = values.max() + 15  # A few dB values above zero are no picture's grey levels.
    with io.open_scene(gdal_file("a.tif", np.where(border, np.float32(fill), values)), units) as reader:
        assert reader.metadata.nodata == np.float32(fill)
        for window in covering_windows(reader.shape, 50, 37):
            assert_array_equal(reader.read(window).mask, ~window.crop(border))


@pytest.mark.parametrize("clip", [0, 1e-7])
@pytest.mark.parametrize("border", [0, 20])
def test_clipped_water_is_data_even_beside_a_border_of_its_value(gdal_file, rng, clip, border):
    noise = (ndimage.gaussian_filter(rng.normal(size=(8, 200, 200)), (0, 0.75, 0.75)) ** 2).mean(0)
    truth = np.where(np.arange(200) < 100, 0.02, 0.0001)
    power = np.maximum((truth + 0.0025) * noise / noise.mean() - 0.0025, clip).astype("f4")
    assert (power[:, 100:] == np.float32(clip)).mean() > 0.5
    power[:border] = clip
    scene = io.read(gdal_file("a.tif", power, names=("Sigma0_VH",)))
    assert scene.units == "intensity"
    assert not scene.mask[:border].any() and scene.mask[border + 1 :].all()


def test_flat_areas_of_drawings_and_saturation_are_no_fill(gdal_file, speckle):
    ramp = np.maximum(np.linspace(0, 1, 64, dtype="f4"), 0.5) * np.ones((64, 1), "f4")
    saturated = (np.sqrt(speckle(64, 200, looks=4, level=1)) * np.geomspace(60, 900, 200)).clip(1, 255)
    for values in (ramp, saturated.astype("u1")):
        assert io.read(gdal_file("a.tif", values), "amplitude").mask.all()


def test_a_little_data_in_much_fill_is_found(gdal_file, speckle):
    values = np.full((1600, 1600), 1e-7, np.float32)
    values[135:205, 135:205] = speckle(70, 70, looks=4)
    assert io.read(gdal_file("a.tif", values)).mask.sum() == 70 * 70
