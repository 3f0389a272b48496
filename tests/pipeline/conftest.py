import numpy as np
import pytest

from sartorch import io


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
