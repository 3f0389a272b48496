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


@pytest.fixture
def sartorch_command():
    """Runs the command in this process, and returns its result."""
    from typer.testing import CliRunner

    from sartorch.cli._app import build_app

    return lambda *arguments: CliRunner().invoke(build_app(), list(map(str, arguments)))


@pytest.fixture
def safe(tmp_path, gdal_file, rng):
    """A Sentinel-1 product of 40 x 60 pixels, whose tables are linear in the line and the pixel."""

    def vectors(kind, tables):
        return "".join(
            f"<{kind}><line>{line}</line><pixel>0 20 59</pixel>"
            + "".join(f"<{key}>{' '.join(str(f(line, x)) for x in (0, 20, 59))}</{key}>" for key, f in tables)
            + f"</{kind}>"
            for line in (-5, 12, 50)
        )

    def make(product="GRD", swaths=("IW",), old_noise=False):
        folder, links = tmp_path / f"S1A_IW_{product}.SAFE", ""
        (folder / "annotation/calibration").mkdir(parents=True)
        (folder / "measurement").mkdir()
        for swath in swaths:
            for name in ("vh", "vv"):
                stem = f"s1a-{swath}-{product}-{name}-20200101t000000-001".lower()
                links += f'<fileLocation href="./measurement/{stem}.tiff"/>'
                numbers = np.round(30 * (rng.normal(size=(40, 60)) + 1j * rng.normal(size=(40, 60)))) + 1
                numbers[:, :2] = 0
                numbers = numbers if product == "SLC" else np.ceil(abs(numbers)).astype("u2")
                dtype = "complex_int16" if product == "SLC" else "uint16"
                gdal_file(f"{folder.name}/measurement/{stem}.tiff", numbers, dtype=dtype)
                points = "".join(
                    f"<geolocationGridPoint><line>{row}</line><pixel>{column}</pixel>"
                    f"<latitude>{40 - row / 100}</latitude><longitude>{column / 100}</longitude>"
                    "<height>5</height></geolocationGridPoint>"
                    for row in (0, 39)
                    for column in (0, 59)
                )
                header = "<adsHeader><missionId>S1A</missionId></adsHeader>"
                (folder / f"annotation/{stem}.xml").write_text(f"<product>{header}{points}</product>")
                gains = vectors("calibrationVector", [("sigmaNought", lambda row, x: 600 + row - x)])
                (folder / f"annotation/calibration/calibration-{stem}.xml").write_text(f"<c>{gains}</c>")
                kind = "noise" if old_noise else "noiseRange"
                noise = vectors(f"{kind}Vector", [(f"{kind}Lut", lambda row, x: 500 + 2 * x)])
                noise += (not old_noise) * (
                    "<noiseAzimuthVector><firstAzimuthLine>0</firstAzimuthLine><lastAzimuthLine>39"
                    "</lastAzimuthLine><firstRangeSample>30</firstRangeSample><lastRangeSample>59"
                    "</lastRangeSample><line>0 40</line>"
                    "<noiseAzimuthLut>1 2</noiseAzimuthLut></noiseAzimuthVector>"
                )
                (folder / f"annotation/calibration/noise-{stem}.xml").write_text(f"<noise>{noise}</noise>")
        (folder / "manifest.safe").write_text(f"<XFDU>{links}</XFDU>")
        return folder

    return make
