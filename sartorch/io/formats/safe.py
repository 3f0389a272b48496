"""Sentinel-1 SAFE products: one image for each swath and polarisation, with tables to calibrate it."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.names import polarisation
from sartorch.tiling import Window

from ..gdal_support import wkt_of
from ..georeference import ControlPoint, Georeference
from ..raster import Raster, Stack
from . import gdal
from .text import find_file, read_xml

_TABLES = {"sigma0": "sigmaNought", "beta0": "betaNought", "gamma0": "gamma"}
_TAGS = {
    "MISSION_ID": "adsHeader/missionId",
    "PRODUCT_TYPE": "adsHeader/productType",
    "MODE": "adsHeader/mode",
    "SWATH": "adsHeader/swath",
    "ACQUISITION_START_TIME": "adsHeader/startTime",
    "ACQUISITION_STOP_TIME": "adsHeader/stopTime",
    "ORBIT_NUMBER": "adsHeader/absoluteOrbitNumber",
    "ORBIT_DIRECTION": "generalAnnotation/productInformation/pass",
    "PIXEL_SPACING": "imageAnnotation/imageInformation/rangePixelSpacing",
    "LINE_SPACING": "imageAnnotation/imageInformation/azimuthPixelSpacing",
}


def open_raster(folder: Path, dataset: str | None = None, calibrate: str | None = None) -> Raster:
    manifest = find_file(folder, "manifest.safe") or folder / "manifest.safe"
    swaths = _swaths(folder, manifest)
    chosen = (dataset or next(iter(swaths))).upper()
    if chosen not in swaths:
        raise ValueError(f"{folder} has no swath {dataset!r}; choose with --dataset {', '.join(swaths)}")
    with ExitStack() as on_error:
        parts = []
        for file in swaths[chosen]:
            parts.append(part := gdal.open_raster(file))
            on_error.callback(part.close)
            unit = "" if part.bands[0].dtype.kind == "c" else "amplitude"
            part.bands = [replace(part.bands[0], name=polarisation(file.stem) or "", unit=unit)]
        raster = _Calibrated(folder, parts, calibrate) if calibrate else Stack(folder, "safe", parts)
        if (annotation := folder / "annotation" / f"{parts[0].path.stem}.xml").exists():
            root = read_xml(annotation)
            raster.tags |= {tag: text for tag, key in _TAGS.items() if (text := root.findtext(key))}
            raster.georeference = raster.georeference or _control_points(annotation, root)
        on_error.pop_all()
    raster.files += [folder, manifest]
    if not dataset and (others := [name for name in swaths if name != chosen]):
        raster.notes.append(f"reading the swath {chosen} only; --dataset can choose {', '.join(others)}")
    if not calibrate:
        raster.notes.append("the values are digital numbers; --calibrate sigma0 gives backscatter")
    return raster


def _swaths(folder: Path, manifest: Path) -> dict[str, list[Path]]:
    """The images that are there, by swath. Each vignette of the wave mode is a swath of its own."""
    links = (entry.get("href", "") for entry in read_xml(manifest).iter("fileLocation"))
    listed = [folder / "measurement" / link.rpartition("/")[2] for link in links if "measurement/" in link]
    # Some archives rename the images, and leave the manifest as it was.
    images = [file for file in listed if file.exists()]
    if not images and (folder / "measurement").is_dir():
        images = list((folder / "measurement").iterdir())
    swaths: dict[str, list[Path]] = {}
    for file in sorted(images):
        match = re.match(r"(?:s1\w-)?([a-z]+\d?)-.*?(-\d{3})?(?:-cog)?\.tiff?$", file.name.lower())
        if match:
            vignette = (match[2] or "") * match[1].startswith("wv")
            swaths.setdefault((match[1] + vignette).upper(), []).append(file)
    if not swaths:
        raise ValueError(
            f"{folder} has no image in measurement/: only Sentinel-1 GRD and SLC products are read"
        )
    return swaths


def _numbers(origin: Path, element: Element, key: str) -> np.ndarray:
    try:
        numbers = np.array((element.findtext(key) or "").split(), float)
    except ValueError:
        numbers = np.empty(0)
    if not numbers.size:
        raise ValueError(f"{origin} has no valid {key}")
    return numbers


def _control_points(origin: Path, root: Element) -> Georeference:
    keys = ("line", "pixel", "longitude", "latitude", "height")
    points = tuple(
        ControlPoint(*(float(_numbers(origin, point, key)[0]) for key in keys))
        for point in root.iter("geolocationGridPoint")
    )
    return Georeference(wkt_of(4326), gcps=points) if points else Georeference()


class _Table:
    """Values at some pixels of some lines, interpolated linearly between them and held beyond."""

    def __init__(self, origin: Path, vectors: Sequence[Element], key: str) -> None:
        if not vectors:
            raise ValueError(f"{origin} has no {key}")
        by_line = {float(_numbers(origin, vector, "line")[0]): vector for vector in vectors}
        self._lines = np.array(sorted(by_line))
        self._nodes = [[_numbers(origin, by_line[line], k) for k in ("pixel", key)] for line in self._lines]
        if any(len(pixels) != len(values) for pixels, values in self._nodes):
            raise ValueError(f"{origin} lists more or fewer pixels than values of {key}")

    def read(self, window: Window) -> np.ndarray:
        rows, columns = (np.arange(part.start, part.stop) for part in window.slices)
        position = np.interp(rows, self._lines, np.arange(len(self._lines)))
        below = position.astype(int)
        nodes = self._nodes[below[0] : below[-1] + 2]
        lines = np.array([np.interp(columns, pixels, values) for pixels, values in nodes], np.float32)
        slopes = np.diff(lines, axis=0, append=lines[-1:])
        share = (position - below).astype(np.float32)[:, None]
        return np.asarray(lines[below - below[0]] + share * slopes[below - below[0]])


class _AzimuthBlock(NamedTuple):
    area: Window
    lines: np.ndarray
    factors: np.ndarray


class _Noise:
    """Thermal noise in squared digital numbers: a range table, since 2018 times a factor along azimuth."""

    def __init__(self, origin: Path) -> None:
        root = read_xml(origin)
        name = "noiseRange" if root.find(".//noiseRangeVector") is not None else "noise"
        self._range = _Table(origin, list(root.iter(f"{name}Vector")), f"{name}Lut")
        self._blocks = []
        for vector in root.iter("noiseAzimuthVector"):
            top, bottom, left, right = (
                int(_numbers(origin, vector, f"{end}{axis}")[0])
                for axis in ("AzimuthLine", "RangeSample")
                for end in ("first", "last")
            )
            nodes = (_numbers(origin, vector, key) for key in ("line", "noiseAzimuthLut"))
            self._blocks.append(_AzimuthBlock(Window(top, left, bottom - top + 1, right - left + 1), *nodes))

    def read(self, window: Window) -> np.ndarray:
        noise = self._range.read(window)
        for area, lines, factors in self._blocks:
            part = area.relative_to(window).grown(0, window.shape)
            if min(part.shape) > 0:
                rows = window.row + part.row + np.arange(part.height)
                noise[part.slices] *= np.interp(rows, lines, factors).astype(np.float32)[:, None]
        return np.maximum(noise, 0)


class _Calibrated(Stack):
    """(DN^2 - noise) / A^2 for a GRD product, and DN / A for a single-look one."""

    def __init__(self, folder: Path, parts: Sequence[Raster], calibrate: str) -> None:
        super().__init__(folder, "safe", parts)
        quantity = calibrate.removesuffix("+noise")
        tables, noises = (
            [folder / "annotation" / "calibration" / f"{kind}-{part.path.stem}.xml" for part in parts]
            for kind in ("calibration", "noise")
        )
        if missing := [file for file in tables if not file.exists()]:
            raise ValueError(f"{folder} cannot be calibrated: {missing[0].name} is missing")
        self._gains = [
            _Table(x, list(read_xml(x).iter("calibrationVector")), _TABLES[quantity]) for x in tables
        ]
        is_complex = self.bands[0].dtype.kind == "c"
        self.has_noise = quantity == calibrate and not is_complex and all(file.exists() for file in noises)
        self._noises = [_Noise(file) for file in noises] if self.has_noise else []
        self.bands = [
            replace(band, dtype=np.dtype("c8" if is_complex else "f4"), unit="intensity", nodata=None)
            for band in self.bands
        ]
        if not is_complex:
            self.bands = [replace(band, name=f"{quantity.title()}_{band.name}") for band in self.bands]
        self.notes.append(
            f"calibrated to {quantity}, with thermal noise {'subtracted' if self._noises else 'left in'}"
        )

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        planes = []
        for index, numbers in zip(indexes, super().read(window, indexes), strict=True):
            gain = self._gains[index].read(window)
            if numbers.dtype.kind == "c":
                planes.append(numbers / gain)
                continue
            power = np.square(numbers, dtype=np.float32)
            if self._noises:
                power -= self._noises[index].read(window)
            planes.append(np.where(numbers == 0, np.nan, power / gain**2))
        return planes

    def read_noise(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        return [self._noises[i].read(window) / self._gains[i].read(window) ** 2 for i in indexes]
