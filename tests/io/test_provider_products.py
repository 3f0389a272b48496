import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import io
from sartorch.io import ReadOptions
from sartorch.io.formats import hdf5_datasets

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def epsg(scene):
    return rasterio.CRS.from_wkt(scene.georeference.crs).to_epsg()


def numbers_of(folder, pattern):
    found = []
    for file in sorted(folder.glob(f"measurement/{pattern}")):
        with rasterio.open(file) as image:
            found.append(image.read(1))
    return np.array(found)


@pytest.mark.parametrize("old_noise", [False, True])
def test_a_zipped_grd_is_calibrated_by_its_tables(safe, tmp_path, old_noise):
    folder = safe(old_noise=old_noise)
    archive = shutil.make_archive(tmp_path / "S1A", "zip", tmp_path, folder.name)
    power = numbers_of(folder, "*").astype(float) ** 2
    power[power == 0] = np.nan
    rows, columns = np.indices((40, 60))
    gain = (600 + rows - columns) ** 2
    noise = (500 + 2 * columns) * np.where((columns < 30) | old_noise, 1, 1 + rows / 40)

    plain = io.read(archive)
    assert (plain.channels, plain.units, plain.noise) == (("VH", "VV"), "amplitude", None)
    assert_array_equal(plain.pixels, power)
    assert plain.georeference.gcps[-1] == (39, 59, 0.59, 39.61, 5)
    with io.open_scene(archive, options=ReadOptions(calibrate="sigma0")) as reader:
        part = reader.read(window := io.Window(9, 1, 20, 40))
    assert (part.pixels < 0).any()
    assert_allclose(part.pixels, window.crop((power - noise) / gain), atol=1e-8)
    assert_allclose(part.noise[1], window.crop(noise / gain), rtol=1e-5)
    kept = io.read(folder / "manifest.safe", options=ReadOptions(calibrate="sigma0+noise"))
    assert_allclose(kept.pixels, power / gain, rtol=1e-5)
    assert kept.noise is None
    assert io.find_scenes(tmp_path) == [folder]


def test_an_slc_says_which_swath_it_took(safe):
    folder = safe("SLC", ("IW1", "IW2", "IW3"))
    assert any("IW1 only" in note and "IW2, IW3" in note for note in io.read(folder).metadata.notes)
    rows, columns = np.indices((40, 60))
    channels = io.read_single_look(folder, ReadOptions(dataset="iw2", calibrate="sigma0"))
    expected = numbers_of(folder, "*iw2*")[::-1] / (600 + rows - columns)
    assert_allclose(channels[..., 2:], expected[..., 2:], rtol=1e-5)


def test_only_safe_is_calibrated(gdal_file, speckle):
    with pytest.raises(ValueError, match="no tables for --calibrate"):
        io.read(gdal_file("a.tif", speckle(9, 9)), options=ReadOptions(calibrate="sigma0"))


def test_gamma_images(tmp_path, speckle, single_look):
    power, slc = speckle(20, 30), np.round(100 * single_look(20, 30))
    power.astype(">f4").tofile(tmp_path / "a.mli")
    np.stack([slc.real, slc.imag], -1).astype(">i2").tofile(tmp_path / "a.slc")
    for name, kind in (("a.mli", "FLOAT"), ("a.slc", "SCOMPLEX")):
        text = f"Gamma ISP\r\n\r\nrange_samples:   30\r\nazimuth_lines:  20\r\nimage_format:  {kind}\r\n"
        (tmp_path / f"{name}.par").write_text(text, "utf-8-sig")
    shutil.copy(tmp_path / "a.mli", tmp_path / "a_geo.mli")
    (tmp_path / "seg.dem_par").write_text(
        "DEM_projection: UTM\nwidth: 30\nnlines: 20\ncorner_north: 4000.0 m\ncorner_east: 500.0 m\n"
        "post_north: -10 m\npost_east: 10 m\nellipsoid_name: WGS 84\n"
        "projection_zone: 33\nfalse_northing: 1e7 m"
    )
    assert [file.name for file in io.find_scenes(tmp_path)] == ["a.mli", "a.slc", "a_geo.mli"]
    assert_array_equal(io.read(tmp_path / "a.mli.par").pixels[0], power)
    assert_array_equal(io.read_single_look(tmp_path / "a.slc")[0], slc)
    mapped = io.read(tmp_path / "a_geo.mli")
    assert (mapped.georeference.transform, epsg(mapped)) == ((10, 0, 495, 0, -10, 4005), 32733)
    power[1:].tofile(tmp_path / "a.mli")
    with pytest.raises(ValueError, match=r"truncated or disagrees with a\.mli\.par"):
        io.read(tmp_path / "a.mli")


def test_uavsar_cross_products_make_c3(tmp_path, matrices):
    field, name = matrices(3), "site_12345_20001_001_200101_L090{}_CX_01.{}"
    for i, j in zip(*np.triu_indices(3), strict=True):
        term = (field[..., i, j] / 2 ** ((i == 1) / 2 + (j == 1) / 2)).astype("c8")
        pair = ("HH", "HV", "VV")[i] + ("HH", "HV", "VV")[j]
        (term.real if i == j else term).tofile(tmp_path / name.format(pair, "grd"))
    np.linspace(0.4, 1, 600, dtype="f4").tofile(tmp_path / name.format("", "inc"))
    entries = {
        "set_rows": 20,
        "set_cols": 30,
        "row_addr": 50,
        "col_addr": 7,
        "row_mult": -0.5,
        "col_mult": 0.25,
    }
    lines = [f"grd_pwr.{key}   (pixels)  = {value}  ; a = b" for key, value in entries.items()]
    (annotation := tmp_path / name.format("", "ann")).write_text(
        "; grd_pwr.set_rows = 1\n" + "\n".join(lines)
    )
    assert io.find_scenes(tmp_path) == [annotation]
    scene = io.read(annotation)
    assert_allclose(scene.pixels, field, rtol=1e-5)
    assert (scene.georeference.transform, epsg(scene)) == ((0.25, 0, 6.875, 0, -0.5, 50.25), 4326)
    assert_array_equal(io.read(tmp_path / name.format("VVVV", "grd")).pixels[0], field[..., 2, 2].real)


def test_raw_files_with_a_vrt_or_an_isce_header(tmp_path, gdal_file, single_look):
    slc = single_look(20, 30)
    isce = gdal_file("a.slc", slc, driver="ISCE")
    slc.tofile(tmp_path / "b.slc")
    (tmp_path / "b.slc.vrt").write_text(
        '<VRTDataset rasterXSize="30" rasterYSize="20"><VRTRasterBand dataType="CFloat32" band="1" '
        'subClass="VRTRawRasterBand"><SourceFilename relativeToVRT="1">b.slc</SourceFilename>'
        "</VRTRasterBand></VRTDataset>"
    )
    assert [file.name for file in io.find_scenes(tmp_path)] == ["a.slc", "b.slc.vrt"]
    for path in (isce, tmp_path / "a.slc.xml", tmp_path / "b.slc"):
        assert_array_equal(io.read_single_look(path)[0], slc)


def xml(paths, document):
    """The document, with an element for each "a/b=text"."""
    root = ElementTree.fromstring(document)
    for entry in paths:
        keys, _, text = entry.partition("=")
        node = root
        for key in keys.split("/"):
            node = ElementTree.SubElement(node, key) if node.find(key) is None else node.find(key)
        node.text = text
    return ElementTree.tostring(root, "unicode")


def test_a_radarsat_2_folder(tmp_path, gdal_file, rng):
    (tmp_path / "RS2_SGF").mkdir()
    numbers = np.ceil(rng.rayleigh(900, (2, 40, 60))).astype("u2")
    images = ""
    for name, plane in zip(("HH", "HV"), numbers, strict=True):
        gdal_file(f"RS2_SGF/imagery_{name}.tif", plane)
        images += f'<fullResolutionImageData pole="{name}">imagery_{name}.tif</fullResolutionImageData>'
    raster = (
        "numberOfLines=40",
        "numberOfSamplesPerLine=60",
        "dataType=Magnitude Detected",
        "bitsPerSample=16",
    )
    entries = [f"imageAttributes/rasterAttributes/{entry}" for entry in raster]
    entries += ["imageGenerationParameters/generalProcessingInformation/productType=SGF"]
    entries += ["sourceAttributes/satellite=RADARSAT-2"]
    root = f'<product schema="http://www.rsi.ca/rs2/"><imageAttributes>{images}</imageAttributes></product>'
    (tmp_path / "RS2_SGF/product.xml").write_text(xml(entries, root))
    assert io.find_scenes(tmp_path) == [tmp_path / "RS2_SGF"]
    scene = io.read(tmp_path / "RS2_SGF")
    assert (scene.channels, scene.units) == (("HH", "HV"), "amplitude")
    assert_allclose(scene.pixels, numbers.astype(float) ** 2, rtol=1e-6)


def test_a_terrasar_x_folder(tmp_path, gdal_file, rng):
    folder = tmp_path / "TSX1_SAR__MGD_RE___SM_S_SRA_20200101T000000_20200101T000008"
    (folder / "IMAGEDATA").mkdir(parents=True)
    numbers = np.ceil(rng.rayleigh(200, (40, 60))).astype("u2")
    gdal_file(f"{folder.name}/IMAGEDATA/IMAGE_VV.tif", numbers)
    image = "polLayer=VV", "file/location/path=IMAGEDATA", "file/location/filename=IMAGE_VV.tif"
    info = "imageRaster/numberOfRows=40", "imageRaster/numberOfColumns=60", "imageDataType=DETECTED"
    entries = [f"productComponents/imageData/{entry}" for entry in image]
    entries += [f"productInfo/imageDataInfo/{entry}" for entry in info]
    entries += ["productInfo/productVariantInfo/productVariant=MGD"]
    (folder / f"{folder.name}.xml").write_text(xml(entries, "<level1Product/>"))
    assert io.find_scenes(tmp_path) == [folder]
    scene = io.read(folder)
    assert (scene.channels, scene.units) == (("VV",), "amplitude")
    assert_allclose(scene.pixels[0], numbers.astype(float) ** 2, rtol=1e-6)


def test_a_gslc_keeps_its_grid(tmp_path, single_look):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        grid = file.create_group("science/LSAR/GSLC/grids/frequencyA")
        grid["HH"], grid["HV"] = channels = single_look(2, 20, 30)
        grid["xCoordinates"], grid["yCoordinates"] = 2.5 + 5 * np.arange(30), -5 - 10 * np.arange(20)
        grid["projection"] = 32611
    assert_array_equal(io.read_single_look(tmp_path / "a.h5"), channels)
    scene = io.read(tmp_path / "a.h5")
    assert (scene.georeference.transform, epsg(scene)) == ((5, 0, 0, 0, -10, 0), 32611)


def gcov(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[f"science/LSAR/GCOV/grids/frequencyA/{name}"] = values
    return path


def test_gcov_brings_its_mask_and_looks(tmp_path, speckle):
    mask = np.tile(np.array([255, 0, 1, 2, 3], "u1"), (20, 6))
    looks = np.tile(np.array([np.nan, 0, 0.5, 4, 9], "f4"), (20, 6))
    scene = io.read(gcov(tmp_path / "a.h5", HHHH=speckle(20, 30), mask=mask, numberOfLooks=looks))
    assert scene.mask[0, :5].tolist() == [False, False, True, True, True]
    assert scene.looks[0, :5].tolist() == [1, 1, 1, 4, 9]
    io.write(scene, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.descriptions == ("HHHH", "mask")
        assert_array_equal(file.read(2), mask)


def test_gcov_and_its_single_looks_make_the_same_c3(tmp_path, gdal_file, single_look):
    channels = dict(zip(("HH", "HV", "VV"), single_look(3, 20, 30), strict=True))
    terms = {a + b: x * channels[b].conj() for a, x in channels.items() for b in channels if a <= b}
    terms = {name: x.real if name[:2] == name[2:] else x for name, x in terms.items()}
    quad = gdal_file("a.tif", [channels[x] for x in ("HH", "HV", "HV", "VV")], names=("HH", "HV", "VH", "VV"))
    expected = io.read(quad, options=ReadOptions(reciprocal=True)).pixels
    assert_allclose(io.read(gcov(tmp_path / "a.h5", **terms)).pixels, expected, atol=1e-5)


def test_a_cslc_keeps_its_grid(tmp_path, single_look):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data/VV"], file["data/flattening_phase"] = single_look(20, 30), np.zeros((20, 30))
        file["metadata/calibration_information/sigma_naught"] = np.ones((15, 15))
        file["data/x_coordinates"], file["data/y_coordinates"] = (
            2.5 + 5 * np.arange(30),
            -5 - 10 * np.arange(20),
        )
        file["data/projection"] = 32611
        file["data/projection"].attrs["epsg_code"] = 32611
        file["data/VV"].attrs["grid_mapping"] = np.bytes_("projection")
    scene = io.read(tmp_path / "a.h5")
    assert (scene.channels, scene.georeference.transform, epsg(scene)) == (
        ("VV",),
        (5, 0, 0, 0, -10, 0),
        32611,
    )
    io.write(scene, tmp_path / "b.h5")
    with rasterio.open(f"NETCDF:{tmp_path / 'b.h5'}:VV") as file:
        assert (file.crs.to_epsg(), tuple(file.transform)[:6]) == (32611, (5, 0, 0, 0, -10, 0))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["data/x_coordinates"]
    assert any("gives no grid" in note for note in io.read(tmp_path / "a.h5").metadata.notes)


def test_info_decompresses_few_large_chunks_once(tmp_path, speckle, sartorch_command, monkeypatch):
    tile = speckle(600, 600, looks=4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("sigma0", (30_000, 30_000), "f4", chunks=tile.shape, fletcher32=True)
    reads = []
    monkeypatch.setattr(io.probing, "_DECODED_BYTES", 6 * tile.nbytes)
    monkeypatch.setattr(
        hdf5_datasets.Dataset, "__getitem__", lambda self, key: reads.append(str(key)) or tile
    )
    result = sartorch_command("info", tmp_path / "a.h5")
    assert result.exit_code == 0 and "about 0.0%" in result.output
    assert 0 < len(reads) == len(set(reads)) <= 6


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("S1A_IW_20200101T000000_DVP_RTC30_G_gpuned_ABCD_VV.tif", "intensity"),
        ("S1A_IW_20200101T000000_DVP_RTC30_G_sauned_ABCD_VV.tif", "amplitude"),
        ("AP_01234_FBD_F0670_RT1_HH.tif", "intensity"),
        ("N01E002_2020_sl_HH_F02DAR.tif", "amplitude"),
        ("iw-vv.rtc.tiff", "intensity"),
        ("s1a-iw-nrb-20200101t000000-030000-037000-32tnt-vv-g-lin.tif", "intensity"),
        ("IMG-HH-ALOS2123456789-200101-FBDR1.5GUA.tif", "amplitude"),
        ("CAPELLA_C02_SM_GEO_HH_20210101000000_20210101000004.tif", "amplitude"),
        ("ICEYE_X2_GRD_SM_12345_20200101T000000.tif", "amplitude"),
        ("field_gamma0.tif", "intensity"),
    ],
)
def test_providers_names_tell_the_units(gdal_file, name, units, rng):
    values = np.exp(rng.normal(np.log(0.07), 0.31, (64, 64))).astype("f4")
    with pytest.raises(ValueError, match="cannot tell"):
        io.read(gdal_file("a.tif", values))
    assert io.read(gdal_file(name, values)).units == units
