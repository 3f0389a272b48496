from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

from sartorch import io
from sartorch.io.formats import geotiff
from sartorch.tiling import covering_windows

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

C3 = ["C11", "C12_real", "C12_imag", "C13_real", "C13_imag", "C22", "C23_real", "C23_imag", "C33"]


def document(bands, links=""):
    """SNAP's, for bands of a name, values, unit and more XML."""
    infos = "".join(
        f"<Spectral_Band_Info><BAND_INDEX>{index}</BAND_INDEX><BAND_NAME>{name}</BAND_NAME>"
        f"<PHYSICAL_UNIT>{unit}</PHYSICAL_UNIT>{more}</Spectral_Band_Info>"
        for index, (name, _, unit, more) in enumerate(bands)
    )
    return (
        "<Dimap_Document><Raster_Dimensions><NCOLS>30</NCOLS><NROWS>20</NROWS></Raster_Dimensions>"
        f"<Data_Access>{links}</Data_Access><Image_Interpretation>{infos}</Image_Interpretation>"
        '<Dataset_Sources><MDElem name="metadata"><MDElem name="Abstracted_Metadata">'
        '<MDATTR name="SAMPLE_TYPE">COMPLEX</MDATTR><MDATTR name="polsar_data">0</MDATTR>'
        "</MDElem></MDElem></Dataset_Sources></Dimap_Document>"
    )


@pytest.fixture
def dimap(tmp_path):
    def make(bands):
        (tmp_path / "a.data").mkdir()
        links = ""
        for index, (name, values, *_) in enumerate(bands):
            values.astype(values.dtype.newbyteorder(">")).tofile(tmp_path / f"a.data/{name}.img")
            code = {"float32": 4, "int32": 3}[values.dtype.name]
            header = f"ENVI\nsamples = 30\nlines = 20\ndata type = {code}\nbyte order = 1"
            (tmp_path / f"a.data/{name}.hdr").write_text(header)
            links += f'<Data_File><DATA_FILE_PATH href="a.data/{name}.hdr"/>'
            links += f"<BAND_INDEX>{index}</BAND_INDEX></Data_File>"
        (tmp_path / "a.dim").write_text(document(bands, links))
        return tmp_path / "a.dim"

    return make


def texts(root, key):
    return [element.text for element in root.iter(key)]


def content_of(root):
    return [root.findtext(f".//MDATTR[@name='{key}']") for key in ("SAMPLE_TYPE", "polsar_data")]


@pytest.mark.parametrize(
    ("channels", "expected"), [(["VV"], ["DETECTED", "0"]), (["VV", "VH"], ["COMPLEX", "1"])]
)
def test_snap_is_told_what_single_looks_became(tmp_path, dimap, single_look, channels, expected):
    parts = [(f"{part}_{name}", single_look(20, 30).real, "", "") for name in channels for part in "iq"]
    io.write(io.read(dimap(parts)), tmp_path / "Zürich.dim")
    assert (tmp_path / "Zürich.dim").read_bytes().isascii()
    assert content_of(ElementTree.parse(tmp_path / "Zürich.dim")) == expected
    assert io.read(tmp_path / "Zürich.dim").shape == (20, 30)


def test_flags_stay_integers(tmp_path, dimap, speckle):
    flags = np.eye(20, 30, dtype="i4") * (2**30 + 1)
    declared = "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED>"
    bands = [
        ("VV", speckle(20, 30), "intensity", declared),
        ("b", flags, "", "<FLAG_CODING_NAME>b</FLAG_CODING_NAME>"),
    ]
    io.write(io.read(dimap(bands)), tmp_path / "b.dim")
    root = ElementTree.parse(tmp_path / "b.dim")
    assert (texts(root, "DATA_TYPE"), texts(root, "FLAG_CODING_NAME")) == (["float32", "int32"], ["b"])
    assert texts(root, "NO_DATA_VALUE_USED") == ["true", "false"]
    with rasterio.open(tmp_path / "b.data/b.img") as file:
        assert_array_equal(file.read(1), flags, strict=True)


@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"bigtiff": True}])
def test_snaps_geotiff_keeps_its_document(tmp_path, speckle, rng, options):
    power, angle = speckle(20, 30), 38 + rng.normal(size=(20, 30))
    power[3, 4] = 7
    declared = "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>7</NO_DATA_VALUE>"
    bands = [
        ("v", None, "", "<VIRTUAL_BAND>true</VIRTUAL_BAND>"),
        ("a", power, "amplitude", declared),
        ("b", angle, "deg", ""),
    ]
    tag = (65000, "s", 0, document(bands), True)
    layout = {"planarconfig": "separate", "photometric": "minisblack", "extratags": [tag], **options}
    tifffile.imwrite(tmp_path / "a.tif", np.array([power, angle], "f4"), **layout)
    scene = io.read(tmp_path / "a.tif")
    assert (scene.channels, scene.units, list(scene.ancillary)) == (("a",), "amplitude", ["b"])
    assert np.argwhere(~scene.mask).tolist() == [[3, 4]]
    io.write(scene, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        root = ElementTree.fromstring(file.pages[0].tags[65000].value)
        assert_allclose(file.asarray(), [power, angle], rtol=1e-6)
    assert (texts(root, "BAND_NAME"), content_of(root)) == (["a", "b", "v"], ["DETECTED", "0"])


@pytest.mark.parametrize("name", ["a.tif", "a.dim", "a.img"])
def test_matrix_bands_come_in_snaps_order(tmp_path, polsarpro, matrices, name):
    io.write(io.read(polsarpro(matrices(3))), tmp_path / name)
    assert [band.name for band in io.formats.open_raster(tmp_path / name).bands] == C3


@pytest.mark.parametrize("start", [7, 179.9])
def test_control_points_become_tie_points(tmp_path, gdal_file, speckle, start):
    def ground(row, column):
        return (start + column / 100 + row / 500 + 180) % 360 - 180, 50 - row / 100

    points = [GroundControlPoint(r, c, *ground(r, c)) for r in (0, 9, 19) for c in (0, 17, 29)]
    io.write(
        io.read(gdal_file("a.tif", speckle(20, 30), gcps=points, crs="EPSG:4326"), "intensity"),
        tmp_path / "b.dim",
    )
    root = ElementTree.parse(tmp_path / "b.dim")
    assert root.findtext("Geoposition/Geoposition_Points/TIE_POINT_GRID_NAME_LON") == "longitude"
    steps = [float(root.findtext(f".//STEP_{axis}")) for axis in "YX"]
    expected = ground(*(np.indices((21, 21)) * np.reshape(steps, (2, 1, 1))))
    for name, values in zip(("longitude", "latitude"), expected, strict=True):
        with rasterio.open(tmp_path / f"b.data/tie_point_grids/{name}.img") as file:
            assert_allclose((file.read(1) - values + 180) % 360, 180, atol=1e-4)


def test_georeferencing_that_a_format_cannot_hold_is_warned_of(tmp_path, speckle):
    scene = io.Scene(speckle(9, 9), io.Metadata(georeference=io.Georeference(rpcs={"LINE_OFF": "1"})))
    with pytest.warns(UserWarning, match="no place for the RPCs"):
        io.write(scene, tmp_path / "a.img")


def test_polsarpro_gets_zeros_its_mask_and_snaps_metadata(tmp_path, polsarpro, matrices):
    folder = polsarpro(matrices(3))
    (folder / "metadata.xml").write_text("<Metadata>é</Metadata>", "latin-1")
    scene = io.read(folder)
    scene.pixels[2, 3] = np.nan
    io.write(scene, tmp_path / "out")
    for name in [*C3, "mask_valid_pixels"]:
        values = np.fromfile(tmp_path / f"out/{name}.bin", "<f4").reshape(20, 30)
        assert np.isfinite(values).all() and np.argwhere(values == 0).tolist() == [[2, 3]]
    assert (tmp_path / "out/metadata.xml").read_bytes() == (folder / "metadata.xml").read_bytes()
    assert_array_equal(io.read(tmp_path / "out").mask, scene.mask)


@pytest.mark.parametrize("is_big", [False, True])
def test_tiles_are_put_together_from_any_windows(tmp_path, speckle, monkeypatch, is_big):
    monkeypatch.setattr(geotiff, "_CLASSIC_BYTES", 0 if is_big else 2**30)
    monkeypatch.setattr(geotiff.os, "sched_getaffinity", lambda process: {0, 1, 2}, raising=False)
    pixels = speckle(2, 700, 1100)
    with io.create_scene(tmp_path / "a.tif", (700, 1100), io.Metadata()) as writer:
        for window in reversed(list(covering_windows((700, 1100), 530, 777))):
            writer.write(window, window.crop(pixels))
    with tifffile.TiffFile(tmp_path / "a.tif") as file, rasterio.open(tmp_path / "a.tif") as dataset:
        assert file.is_bigtiff == is_big
        assert_array_equal(file.asarray(), pixels)
        assert_array_equal(dataset.read(), pixels)


def test_a_crs_that_geotiff_has_no_keys_for(tmp_path, speckle):
    crs = rasterio.CRS.from_proj4("+proj=eqearth +lon_0=11 +datum=WGS84")
    grid = io.Georeference(crs.to_wkt(), (10, 0, 0, 0, -10, 0))
    io.write(io.Scene(speckle(9, 9), io.Metadata(georeference=grid)), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.crs == crs
