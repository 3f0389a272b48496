"""Files made without sartorch, so that its readers are tested against something independent."""

import warnings

import numpy as np
import pytest
import rasterio


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def speckle(rng):
    def make(*shape, looks=1, level=0.05):
        return (level * rng.gamma(looks, 1 / looks, shape)).astype(np.float32)

    return make


@pytest.fixture
def single_look(rng):
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@pytest.fixture
def matrices(single_look):
    def make(dimension, shape=(20, 30)):
        vectors = single_look(*shape, dimension, 8)
        field = vectors @ vectors.conj().swapaxes(-1, -2) / 8
        return (field + field.conj().swapaxes(-1, -2)) / 2

    return make


@pytest.fixture
def gdal_file(tmp_path):
    def make(name, bands, names=(), tags=None, attributes=None, **profile):
        bands = np.asarray(bands).reshape(-1, *np.shape(bands)[-2:])
        count, height, width = bands.shape
        profile = {"driver": "GTiff", "dtype": bands.dtype, **profile}
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(tmp_path / name, "w", count=count, height=height, width=width, **profile) as file,
        ):
            file.write(bands)
            file.update_tags(**tags or {})
            for key, value in {
                **({"descriptions": names} if names else {}),
                **(attributes or {}),
            }.items():
                setattr(file, key, value)
        return tmp_path / name

    return make


@pytest.fixture
def polsarpro(tmp_path):
    def make(field, basis="C", header=".bin.hdr", config=True, name="scène 1"):
        folder = tmp_path / name
        folder.mkdir()
        height, width, dimension, _ = field.shape
        for i, j in zip(*np.triu_indices(dimension), strict=True):
            entry = field[..., i, j]
            for part, plane in (
                {"": entry.real} if i == j else {"_real": entry.real, "_imag": entry.imag}
            ).items():
                stem = f"{basis}{i + 1}{j + 1}{part}"
                plane.astype("<f4").tofile(folder / f"{stem}.bin")
                if header:
                    (folder / f"{stem}{header}").write_text(
                        f"ENVI\ndescription = {{\nRéunion, lines = 7}}\nsamples = {width}\n"
                        f"lines   = {height}\nbands = 1\nheader offset = 0\ndata type = 4\ninterleave = bsq\n"
                        "byte order = 0\n"
                        "map info = {UTM, 1, 1, 500000, 4000000, 10, 10, 31, North, WGS-84}\n",
                        encoding="utf-8",
                    )
        if config:
            kind = "full" if dimension > 2 else "pp2"
            entries = f"Nrow\n{height}", f"Ncol\n{width}", "PolarCase\nmonostatic", f"PolarType\n{kind}"
            (folder / "config.txt").write_text("\n---------\n".join(entries) + "\n")
        return folder

    return make
