import numpy as np
import pytest


@pytest.fixture
def cube():
    """A factory of four-look intensities (time, y, x) with an edge and a change, on a UTM grid."""
    xr = pytest.importorskip("xarray")
    pytest.importorskip("rioxarray")

    def make(dates=3, height=40, width=56, seed=0):
        truth = np.full((dates, height, width), 0.05)
        truth[..., width // 3 :] = 0.2
        truth[-1, 8:20, 8:20] *= 10
        values = truth * np.random.default_rng(seed).gamma(4, 1 / 4, truth.shape)
        coords = {
            "time": np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(dates),
            "y": 5e6 - 10.0 * np.arange(height),
            "x": 4e5 + 10.0 * np.arange(width),
        }
        array = xr.DataArray(values.astype(np.float32), coords, name="vv", attrs={"mission": "S1"})
        return array.rio.write_crs(32633)

    return make


@pytest.fixture
def matrices(cube):
    """Four-look covariances (time, y, x, i, j) on the same grid."""
    grid, random = cube(), np.random.default_rng(1)
    vectors = (random.normal(size=(*grid.shape, 2, 4, 2)) @ [1, 1j]).astype(np.complex64)
    vectors[..., 1, :] += vectors[..., 0, :]
    return type(grid)(vectors @ vectors.conj().swapaxes(-1, -2), grid.coords, (*grid.dims, "i", "j"))
