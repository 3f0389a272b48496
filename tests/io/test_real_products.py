from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.units import tally
from sartorch import io


@pytest.mark.parametrize(
    ("path", "shape", "units", "nodata"),
    [
        ("polsar-mulog/labrador_sentinel1.npy", (256, 256, 2, 2), "intensity", 0),
        ("polsar-sf-t3", (900, 1024, 3, 3), "intensity", 0),
        ("polsar-sartools/compact_pol/C2_RHV", (201, 101, 2, 2), "intensity", 0),
        ("snap-dimap-c2/slc.dim", (206, 500, 2, 2), "intensity", 0.733),
        ("s1-sen1floods11/*S1Hand.tif", (2, 512, 512), "db", 0),
        ("s1-grd-gcps/iw-vh.tiff", (1, 837, 1280), "amplitude", 0.02),
        ("s1-opera-rtc-stack/*20240311T*", (1, 250, 350), "intensity", 0.653),
        ("slc-isce3/SanAnd_129.h5", (1, 150, 200), "intensity", 0),
        ("slc-isce3/calib*", (100, 50, 4, 4), "intensity", 0),
        ("insar-despeckcl", (350, 350, 2, 2), "intensity", 0),
        ("cd-pairs/Ottawa_1.bmp", (1, 350, 290), "amplitude", 0),
        ("cd-pairs/san_1.bmp", (1, 256, 256), "amplitude", 0),
        ("cd-pairs/san_2.bmp", (1, 256, 256), "amplitude", 0),
        ("wake-assensar", (1, 700, 700), "amplitude", 61 * 21 / 700**2),  # The ship is painted over.
        ("cauchysar/CL1_cr.mat", (1, 700, 700), "amplitude", 0),
        ("cauchysar/TX_sing_urban.tif", (1, 650, 792), "amplitude", 0),
    ],
)
def test_products_open_with_no_option(shared_data, path, shape, units, nodata):
    scene = io.read(shared_data / path)
    assert (scene.pixels.shape, scene.units) == (shape, units)
    assert 1 - scene.mask.mean() == pytest.approx(nodata, rel=0.01)


def test_dimap_and_its_unnamed_geotiff_are_one_scene(shared_data):
    product, tiff = (io.read(shared_data / "snap-dimap-c2" / name) for name in ("slc.dim", "slc.tif"))
    assert_array_equal(product.pixels, tiff.pixels)
    assert product.georeference.same_grid(tiff.georeference, product.shape)


def test_t3_is_c3_in_the_pauli_basis(shared_data):
    c3, t3 = (io.read(shared_data / "polsar-sartools/full_pol" / name) for name in ("C3", "T3"))
    assert_allclose(t3.in_basis("C").pixels, c3.pixels, atol=2e-7)


@pytest.mark.parametrize(
    "path",
    [
        "s1-sen1floods11/*S1Hand.tif",
        "s1-opera-rtc-stack/*20240311T*",
        "slc-isce3/SanAnd_129.h5",
        "insar-despeckcl",
    ],
)
def test_real_scenes_without_metadata_are_never_misread(shared_data, gdal_file, path):
    for power in io.read(shared_data / path).intensities:
        power = np.where(power > 0, power, np.nan)
        for units, values in {
            "intensity": power,
            "amplitude": power**0.5,
            "db": 10 * np.log10(power),
        }.items():
            try:
                assert io.read(gdal_file("a.tif", values)).units == units
            except ValueError as error:
                assert units == "amplitude" and "--units" in str(error)


def test_bare_chips_are_never_misread_and_seldom_refused(shared_data, bench):
    count = sum(tally(shared_data.parent, seed=1, every=23).values(), Counter())
    assert count.total() > 250 and not count["misread"]
    assert count["refused"] <= 0.05 * count.total()
