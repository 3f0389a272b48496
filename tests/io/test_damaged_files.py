import struct

import numpy as np
import pytest
import rasterio

from sartorch import io

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize(
    "name", ["a.tif", "a.img", "a.dim", "a.h5", "a.npy", "a.npz", "a.mat", "a.png", "a.bmp"]
)
@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9])
def test_truncated_files(tmp_path, rng, gdal_file, name, share):
    source = gdal_file("source.tif", rng.integers(1, 256, (300, 300), dtype=np.uint8))
    io.write(io.read(source), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(ValueError, match=rf"{name}.* (truncated|damaged|empty)"):
        io.open_scene(path)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("C22.bin.hdr", "samples = 30", "samples = 31", "C22.bin is truncated or disagrees"),
        ("C22.bin.hdr", "samples = 30", "samples = 29", "C22.bin disagrees"),
        ("C22.bin.hdr", "samples = 30\nlines   = 20", "samples = 20\nlines = 30", "shapes differ"),
        ("C22.bin.hdr", "samples = 30", "samples = 99999999999", "claims .* the limits are"),
        ("C22.bin.hdr", "samples = 30", "samples = -30", "no valid 'samples'"),
        ("C22.bin.hdr", "samples = 30", "", "no valid 'samples'"),
        ("C22.bin.hdr", "data type = 4", "data type = 7", "unknown data type"),
        ("C22.bin.hdr", "500000", "600000", "grids differ"),
        ("config.txt", "20", "21", "config.txt disagrees"),
    ],
)
def test_wrong_headers(polsarpro, matrices, file, old, new, message):
    folder = polsarpro(matrices(3))
    (folder / file).write_text((folder / file).read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        io.open_scene(folder)


@pytest.mark.parametrize(
    ("pattern", "missing"), [("C23_imag.bin", "C23_imag"), ("C11*", "C11"), ("C?3*", "C33")]
)
def test_missing_elements(polsarpro, matrices, pattern, missing):
    folder = polsarpro(matrices(3))
    for file in folder.glob(pattern):
        file.unlink()
    with pytest.raises(ValueError, match=f"missing {missing}"):
        io.open_scene(folder)


def test_missing_dimap_band(tmp_path, matrices):
    io.write(io.Scene(matrices(2)), tmp_path / "a.dim")
    (tmp_path / "a.data/C22.img").unlink()
    with pytest.raises(ValueError, match=r"C22\.hdr is missing"):
        io.open_scene(tmp_path / "a.dim")


@pytest.mark.parametrize("side", [60_000, 2_000_000_000])
def test_a_tiff_that_claims_an_absurd_size(gdal_file, speckle, side):
    path = gdal_file("a.tif", speckle(20, 30))
    content = path.read_bytes()
    for tag, size in ((256, 30), (257, 20)):
        content = content.replace(
            struct.pack("<HHII", tag, 3, 1, size), struct.pack("<HHII", tag, 4, 1, side)
        )
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"claims|damaged"):
        io.open_scene(path)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([[{}]], object), "never loaded"),
        (np.zeros((0, 5)), "empty"),
        (np.zeros(5), "cannot tell the axes"),
        (np.zeros((4, 4, 4), complex), "cannot tell the axes"),
        (np.full((20, 20), "a"), "not numbers"),
        (np.tile([[1, 1j], [1j, 1]], (20, 20, 1, 1)), "not Hermitian"),
        (np.ones((13, 20, 20), complex), "limit of 12"),
    ],
)
def test_arrays_that_are_no_scene(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=message):
        io.open_scene(tmp_path / "a.npy")


def test_files_that_cannot_be_joined(gdal_file, single_look, speckle):
    first = gdal_file("a.tif", single_look(20, 30), transform=rasterio.Affine(1, 0, 5, 0, -1, 5))
    for other, message in [
        (gdal_file("b.tif", single_look(20, 31)), "shapes differ"),
        (
            gdal_file("c.tif", single_look(20, 30), transform=rasterio.Affine(1, 0, 6, 0, -1, 5)),
            "grids differ",
        ),
        (gdal_file("d.tif", speckle(20, 30)), "complex and real"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.open_scene([first, other])
