import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from sartorch import io
from sartorch.io import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def outer(*channels):
    vector = np.stack(channels, -1)
    return vector[..., :, None] * vector[..., None, :].conj()


@pytest.mark.parametrize(("basis", "dimension"), [("C", 2), ("C", 3), ("C", 4), ("T", 3), ("T", 4), ("T", 6)])
@pytest.mark.parametrize(("header", "config"), [(".bin.hdr", True), (".hdr", False), (None, True)])
def test_polsarpro_matrices(polsarpro, matrices, basis, dimension, header, config):
    field = matrices(dimension)
    scene = io.read(polsarpro(field, basis, header, config))
    assert_array_equal(scene.pixels, field)
    assert scene.metadata.basis == basis
    assert scene.georeference.transform == ((10, 0, 500000, 0, -10, 4000000) if header else None)


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.encode("shift_jis", "replace"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", " \r").encode(),
        lambda text: text.upper().encode(),
        lambda text: text.lower().encode(),
    ],
)
def test_headers_read_the_same_however_they_were_saved(polsarpro, matrices, respell):
    folder = polsarpro(matrices(2))
    expected = io.read(folder)
    for file in [*folder.glob("*.hdr"), folder / "config.txt"]:
        file.write_bytes(respell(file.read_text("utf-8")))
    for file in list(folder.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    scene = io.read(folder)
    assert_array_equal(scene.pixels, expected.pixels)
    assert scene.georeference == expected.georeference
    assert scene.metadata.storage.config == expected.metadata.storage.config


def test_polsarpro_elements_as_geotiff_come_back_as_geotiff(gdal_file, matrices, tmp_path):
    field = matrices(2)
    (tmp_path / "C2").mkdir()
    cross = field[..., 0, 1]
    planes = {
        "C11": field[..., 0, 0].real,
        "C22": field[..., 1, 1].real,
        "C12_real": cross.real,
        "C12_imag": cross.imag,
    }
    for name, plane in planes.items():
        gdal_file(f"C2/{name}.tif", plane)
    io.write(io.read(tmp_path / "C2"), tmp_path / "out")
    for name, plane in planes.items():
        with rasterio.open(tmp_path / "out" / f"{name}.tif") as file:
            assert_array_equal(file.read(1), plane)


@pytest.mark.parametrize("case", ["monostatic", "bistatic"])
def test_scattering_matrix(tmp_path, single_look, case):
    hh, hv, vh, vv = channels = single_look(4, 10, 12)
    for name, channel in zip(("s11", "s12", "s21", "s22"), channels, strict=True):
        channel.tofile(tmp_path / f"{name}.bin")
    (tmp_path / "config.txt").write_text(
        f"Nrow\n10\n---\nNcol\n12\n---\nPolarCase\n{case}\n---\nPolarType\nfull"
    )
    scene = io.read(tmp_path)
    expected = outer(hh, (hv + vh) / 2**0.5, vv) if case == "monostatic" else outer(*channels)
    assert_allclose(scene.pixels, expected, atol=1e-5)
    assert scene.metadata.single_look
    pauli = [hh + vv, hh - vv, hv + vh, 1j * (hv - vh)][: expected.shape[-1]]
    assert_allclose(scene.in_basis("T").pixels, outer(*pauli) / 2, atol=1e-5)


def test_polsarpro_mask_is_honoured(polsarpro, matrices):
    folder = polsarpro(matrices(3))
    mask = np.ones((20, 30), "<f4")
    mask[3, 4] = 0
    mask.tofile(folder / "mask_valid_pixels.bin")
    assert_array_equal(io.read(folder).mask, mask == 1)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_layouts(gdal_file, speckle, interleave):
    bands = speckle(2, 20, 30)
    path = gdal_file("a.dat", bands, names=("VV", "VH"), driver="ENVI", interleave=interleave)
    scene = io.read(path.with_suffix(".hdr"), "intensity")
    assert_array_equal(scene.pixels, bands)
    assert scene.channels == ("VV", "VH")


def test_envi_offset_byte_order_gain_and_ignore_value(tmp_path):
    stored = np.arange(-2000, -1400).reshape(20, 30)
    (tmp_path / "a.img").write_bytes(bytes(16) + stored.astype(">i2").tobytes())
    (tmp_path / "a.hdr").write_text(
        "ENVI\n; samples = 3\nsamples = 30\nlines = 20\nbands = 1\nheader offset = 16\n"
        "data type = 2\nbyte order = 1\n"
        "data gain values = {0.01}\ndata offset values = {2}\ndata ignore value = -2000\n"
    )
    expected = np.where(stored == -2000, np.nan, 10 ** ((stored * 0.01 + 2) / 10))
    assert_allclose(io.read(tmp_path / "a.img").pixels[0], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["complex_int16", "named", "unnamed", "nitf", "vrt"])
def test_complex_samples(gdal_file, single_look, kind):
    slc = np.round(single_look(40, 50) * 100)
    parts = np.stack([slc.real, slc.imag]).astype(np.int16)
    if kind == "named":
        path = gdal_file("a.tif", parts[::-1], names=("q_VV", "i_VV"))
    elif kind == "unnamed":
        path = gdal_file("a.TIF", parts)
    elif kind == "nitf":
        path = gdal_file("a.ntf", parts.astype("f4"), driver="NITF", ISUBCAT="I,Q")
    else:
        path = gdal_file("a.tif", slc, dtype="complex_int16")
    if kind == "vrt":
        rasterio.shutil.copy(path, path := path.with_suffix(".vrt"), driver="VRT")
    scene = io.read(path)
    assert_allclose(scene.pixels, abs(slc)[None] ** 2, rtol=1e-6)
    assert scene.metadata.single_look


def test_single_look_files_join_in_polarisation_order(gdal_file, single_look):
    vv, vh = single_look(2, 20, 30)
    scene = io.read([gdal_file("s1-vh.tif", vh), gdal_file("s1-vv.tif", vv)])
    assert scene.channels == ("VV", "VH")
    assert_allclose(scene.pixels, outer(vv, vh), atol=1e-5)
    assert_array_equal(io.read_single_look(scene.metadata.files), [vv, vh])
    with pytest.raises(ValueError, match="not single-look"):
        io.read_single_look(gdal_file("power.tif", abs(vv) ** 2), ReadOptions("intensity"))


def test_an_insar_pair_joins_in_the_order_given(gdal_file, single_look, tmp_path):
    first, second = single_look(2, 20, 30)
    np.save(tmp_path / "a_VV.npy", second)
    scene = io.read([gdal_file("z_VV.tif", first), tmp_path / "a_VV.npy"])
    assert_allclose(scene.pixels, outer(first, second), atol=1e-5)


def test_amplitudes_and_phase_make_a_pair(tmp_path, single_look):
    first, second = single_look(2, 20, 30)
    variables = {
        "ampl_slave": abs(second),
        "dphase": np.angle(first * second.conj()),
        "ampl_master": abs(first),
    }
    scipy.io.savemat(tmp_path / "pair.mat", variables)
    assert_allclose(io.read(tmp_path / "pair.mat").pixels, outer(first, second), atol=1e-4)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_unnamed_bands_are_told_from_their_values(gdal_file, matrices, speckle, order):
    field = matrices(2)
    planes = np.stack(
        [field[..., 0, 0].real, field[..., 0, 1].real, field[..., 0, 1].imag, field[..., 1, 1].real]
    )
    assert_array_equal(io.read(gdal_file("c2.tif", planes[list(order)])).pixels, field)
    assert not io.read(gdal_file("four.tif", speckle(4, 40, 40) - 0.005)).is_covariance


def test_angles_pass_through_untouched(gdal_file, speckle, tmp_path):
    bands = 10 * np.log10(speckle(3, 20, 30))
    bands[1] = np.linspace(30, 45, 30)
    scene = io.read(gdal_file("gee.tif", bands, names=("VV", "angle", "VH")))
    assert scene.channels == ("VV", "VH")
    io.write(scene, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions == ("VV", "angle", "VH")
        assert_array_equal(file.read(2), bands[1])
    assert io.read(tmp_path / "gee.tif", options=ReadOptions(bands=("vh", 1))).channels == ("VH", "VV")


def test_pictures(gdal_file, rng):
    grey = rng.integers(1, 256, (20, 30), dtype=np.uint8)
    alpha = np.where(np.arange(30) < 3, 0, 255).astype(np.uint8) * np.ones_like(grey)
    scene = io.read(gdal_file("rgba.png", [grey, grey, grey, alpha], driver="PNG"))
    assert_array_equal(scene.pixels, np.where(alpha, grey.astype(float) ** 2, np.nan)[None])
    path = gdal_file("palette.tif", grey)
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {index: (255 - index,) * 3 for index in range(256)})
    assert_array_equal(io.read(path).pixels[0], (255.0 - grey) ** 2)


@pytest.mark.parametrize("shape", [(20, 30), (1, 20, 30), (2, 20, 30), (20, 30, 2), (3, 2, 20, 30), (2, 2)])
def test_real_arrays_keep_their_axes(tmp_path, speckle, shape):
    values = np.asfortranarray(speckle(*shape)).astype(">f8")
    np.save(tmp_path / "a.npy", values)
    scene = io.read(tmp_path / "a.npy", "intensity")
    assert scene.shape in ((20, 30), shape)
    io.write(scene, tmp_path / "b.npy")
    assert_array_equal(np.load(tmp_path / "b.npy"), values.astype("f8"), strict=True)


def test_complex_arrays(tmp_path, single_look, matrices):
    vectors, field = single_look(3, 20, 30), matrices(3)
    cases = [(vectors, outer(*vectors)), (np.moveaxis(vectors, 0, -1), outer(*vectors))]
    for values, expected in [
        *cases,
        (field.transpose(2, 3, 0, 1), field),
        (matrices(12),) * 2,
        (matrices(1),) * 2,
    ]:
        np.save(tmp_path / "a.npy", values)
        scene = io.read(tmp_path / "a.npy")
        assert_allclose(scene.pixels, expected, atol=1e-5, strict=True)
        assert scene.metadata.single_look == (values.ndim == 3)


def test_variables_are_chosen_or_asked_for(tmp_path, speckle):
    first, second = speckle(2, 40, 40)
    np.savez(tmp_path / "pols.npz", VV=first, VH=second, looks=1)
    io.write(io.read(tmp_path / "pols.npz"), tmp_path / "out.npz")
    assert_array_equal(np.load(tmp_path / "out.npz")["VH"], second)
    np.savez(tmp_path / "two.npz", a=first, b=second)
    with pytest.raises(ValueError, match="--dataset a, b"):
        io.read(tmp_path / "two.npz")
    assert_array_equal(io.read(tmp_path / "two.npz", options=ReadOptions(dataset="b")).pixels[0], second)


def test_matlab_73_is_column_major(tmp_path, single_look):
    slc = single_look(20, 30)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["slc"] = np.rec.fromarrays([slc.real.T, slc.imag.T], names="real,imag")
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_allclose(io.read(tmp_path / "a.mat").pixels[0], abs(slc) ** 2, rtol=1e-6)


def test_nisar_rslc(tmp_path, single_look):
    channels = dict(zip(("VH", "VV", "HH", "HV"), np.round(single_look(4, 20, 30) * 50), strict=True))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        swaths = file.create_group("science/LSAR/RSLC/swaths")
        for name, channel in channels.items():
            swaths[f"frequencyA/{name}"] = np.rec.fromarrays(
                [channel.real, channel.imag], dtype=[("r", "f2"), ("i", "f2")]
            )
        swaths["frequencyB/HH"] = channels["HH"][:, :15]
        swaths["zeroDopplerTime"], swaths["frequencyA/slantRange"] = (
            100 + np.arange(20) / 2,
            8e5 + np.arange(30) * 5,
        )
        cube = swaths.parent.create_group("metadata/geolocationGrid")
        cube["zeroDopplerTime"], cube["slantRange"], cube["epsg"] = [100, 110], [8e5, 8e5 + 150], 4326
        cube["heightAboveEllipsoid"] = [-500, 0]
        cube["coordinateX"], cube["coordinateY"] = np.arange(1.0, 17).reshape(2, 2, 2, 2)
    scene = io.read(tmp_path / "a.h5")
    assert_allclose(scene.pixels, outer(*(channels[name] for name in ("HH", "HV", "VH", "VV"))), rtol=1e-6)
    assert scene.georeference.gcps[-1] == pytest.approx((20.5, 30.5, 8, 16, 0))
    assert io.read(tmp_path / "a.h5", options=ReadOptions(dataset="B")).shape == (20, 15)


def test_nisar_gcov(tmp_path, matrices):
    field = matrices(2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        grid = file.create_group("science/LSAR/GCOV/grids/frequencyA")
        grid["VVVV"], grid["VHVH"], grid["VVVH"] = (
            field[..., 0, 0].real,
            field[..., 1, 1].real,
            field[..., 0, 1],
        )
        grid["xCoordinates"], grid["yCoordinates"] = 1010 + 20 * np.arange(30), 4990 - 20 * np.arange(20)
        grid["projection"] = 32611
    scene = io.read(tmp_path / "a.h5")
    assert_array_equal(scene.pixels, field)
    assert scene.channels == ("VV", "VH")
    assert scene.georeference.transform == (20, 0, 1000, 0, -20, 5000)
    assert rasterio.CRS.from_wkt(scene.georeference.crs).to_epsg() == 32611


def test_dimap_slc_with_tie_points_and_a_virtual_band(tmp_path, single_look):
    slc = np.round(single_look(20, 30) * 100)
    slc[0, :2] = 0, 5
    rasters = {"i_VV": slc.real, "q_VV": slc.imag}
    rasters |= {
        "tie_point_grids/latitude": [[50, 50], [49, 49]],
        "tie_point_grids/longitude": [[7, 8], [7, 8]],
    }
    (tmp_path / "a.data/tie_point_grids").mkdir(parents=True)
    for name, values in rasters.items():
        np.array(values, ">f4").tofile(tmp_path / f"a.data/{name}.img")
        header = "ENVI\nlines = {}\nsamples = {}\ndata type = 4\nbyte order = 1".format(*np.shape(values))
        (tmp_path / f"a.data/{name}.hdr").write_text(header)
    links = bands = grids = ""
    for index, (band, grid) in enumerate([("i_VV", "latitude"), ("q_VV", "longitude")]):
        number, grid_number = (
            f"<BAND_INDEX>{index}</BAND_INDEX>",
            f"<TIE_POINT_GRID_INDEX>{index}</TIE_POINT_GRID_INDEX>",
        )
        links += f"""<Data_File><DATA_FILE_PATH href="a.data/{band}.hdr"/>{number}</Data_File>
            <Tie_Point_Grid_File><TIE_POINT_GRID_FILE_PATH href="a.data/tie_point_grids/{grid}.hdr"/>
            {grid_number}</Tie_Point_Grid_File>"""
        bands += f"""<Spectral_Band_Info>{number}<BAND_NAME>{band}</BAND_NAME>
            <NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>0.0</NO_DATA_VALUE></Spectral_Band_Info>"""
        grids += f"""<Tie_Point_Grid_Info>{grid_number}<TIE_POINT_GRID_NAME>{grid}</TIE_POINT_GRID_NAME>
            <OFFSET_X>0.5</OFFSET_X><OFFSET_Y>0.5</OFFSET_Y><STEP_X>29</STEP_X><STEP_Y>19</STEP_Y></Tie_Point_Grid_Info>"""
    (tmp_path / "a.dim").write_text(
        f"""<?xml version="1.0" encoding="ISO-8859-1"?><Dimap_Document><Note>Zürich</Note>
        <Raster_Dimensions><NCOLS>30</NCOLS><NROWS>20</NROWS></Raster_Dimensions><Data_Access>{links}</Data_Access>
        <Tie_Point_Grids>{grids}</Tie_Point_Grids><Image_Interpretation>{bands}<Spectral_Band_Info>
        <BAND_NAME>Intensity_VV</BAND_NAME><VIRTUAL_BAND>true</VIRTUAL_BAND></Spectral_Band_Info>
        </Image_Interpretation></Dimap_Document>""",
        encoding="latin-1",
    )
    scene = io.read(tmp_path / "a.data")
    assert_allclose(scene.pixels[0], np.where(slc == 0, np.nan, abs(slc) ** 2), rtol=1e-6)
    assert scene.georeference.gcps[-1] == (19.5, 29.5, 8, 49, 0)
    io.write(scene, tmp_path / "b é.dim")
    (tmp_path / "a.data").rename(tmp_path / "gone")
    again = io.read(tmp_path / "b é.dim")
    assert_array_equal(again.pixels, scene.pixels)
    assert again.georeference == scene.georeference
    document = (tmp_path / "b é.dim").read_text("latin-1")
    assert "Z&#252;rich" in document and "VIRTUAL_BAND" not in document


def test_folders_and_globs(tmp_path, gdal_file, polsarpro, matrices, speckle):
    (tmp_path / "deep").mkdir()
    image = speckle(8, 8)
    files = [gdal_file(name, image) for name in ("a[1].TIF", "deep/t11.tif", "deep/t12.tif")]
    gdal_file(".hidden.tif", image)
    (tmp_path / "notes.txt").write_text("no scene")
    folder = polsarpro(matrices(2))
    assert io.find_scenes(tmp_path) == [*files, folder]
    assert io.find_scenes(tmp_path, exclude=tmp_path / "deep") == [files[0], folder]
    assert io.find_scenes(tmp_path / "**/*.tif") == files[1:]
    assert io.find_scenes(files[0]) == files[:1]
    assert io.find_scenes(tmp_path / "deep/*.tif", exclude=tmp_path) == files[1:]


@pytest.mark.parametrize("entries", [[0, 1, 2, 3], [0, 1, 3]])
def test_complex_bands_of_a_matrix_are_no_single_look_channels(gdal_file, matrices, entries):
    field = matrices(2)
    scene = io.read(gdal_file("a.tif", np.moveaxis(field.reshape(20, 30, 4), -1, 0)[entries]))
    assert_array_equal(scene.pixels, field)


def test_pages_of_a_tiff_are_bands(gdal_file, speckle):
    pages = speckle(2, 40, 40)
    gdal_file("a.tif", pages[0])
    gdal_file("a.tif", pages[1], APPEND_SUBDATASET="YES")
    path = gdal_file("a.tif", pages[0, :9, :9], APPEND_SUBDATASET="YES")
    assert_array_equal(io.read(path).pixels, pages)
    assert_array_equal(io.read(path, options=ReadOptions(dataset="2")).pixels, pages[1:])
