import numpy as np
import pytest
import rasterio
from typer.testing import CliRunner

from sartorch import io
from sartorch.cli._app import build_app


@pytest.fixture
def scene_file(tmp_path):
    """Writes a speckled scene with edges in it, and returns its path."""

    def make(name="scene.tif", shape=(96, 120), units="intensity", seed=0, edit=lambda pixels: pixels):
        rows, columns = np.indices(shape)
        truth = 0.02 * (1 + 4 * ((rows // 37 + columns // 45) % 2))
        pixels = (truth * np.random.default_rng(seed).gamma(3, 1 / 3, shape)).astype(np.float32)
        io.write(io.Scene(edit(pixels), io.Metadata(units=units)), tmp_path / name, overwrite=True)
        return tmp_path / name

    return make


@pytest.fixture
def geotiff():
    """Writes bands (C, h, w) as they are, so many pixels from a fixed corner."""

    def write(path, bands, row=0, column=0, names=(), **profile):
        path.parent.mkdir(parents=True, exist_ok=True)
        grid = rasterio.Affine(10, 0, 5e5 + 10 * column, 0, -10, 4e6 - 10 * row)
        size = (*bands.shape[:0:-1], len(bands))
        with rasterio.open(path, "w", "GTiff", *size, "EPSG:32630", grid, bands.dtype, **profile) as file:
            file.write(bands)
            if names:
                file.descriptions = names
        return path

    return write


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command line in this process, from the test's folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(build_app(), line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
