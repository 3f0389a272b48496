"""PolSARpro folders: one file for each element of an S2, C or T matrix, and config.txt."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from sartorch.names import parse_element
from sartorch.tiling import Window

from .. import record
from ..raster import Raster, RasterSpec, Sink, Stack
from ..scene import Storage
from . import envi, snap
from .text import find_file, parse_xml, read_text

_FILE = re.compile(r"([CT][1-9][1-9](?:_real|_imag)?|S[12][12])(\.bin|\.tiff?|\.img)", flags=re.IGNORECASE)
_SCATTERING = {"s11": "HH", "s12": "HV", "s21": "VH", "s22": "VV"}
_CONFIG_KEYS = {key.lower(): key for key in ("Nrow", "Ncol", "PolarCase", "PolarType")}
_DUAL_POL_TYPES = {("HH", "HV"): "pp1", ("VV", "VH"): "pp2", ("HH", "VV"): "pp3"}
_MASK = "mask_valid_pixels"
_SNAP_METADATA = "metadata.xml"


def element_files(folder: Path) -> dict[str, Path]:
    """The files of the matrix in `folder`, by lower-case element; .bin before .tif.

    A lone t12.tif among other scenes, or t11.tif and t12.tif as dates, make no matrix.
    """
    found: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        if match := _FILE.fullmatch(file.name):
            found.setdefault(match[1].lower(), file)
    scattering = any(name in _SCATTERING and f.suffix.lower() == ".bin" for name, f in found.items())
    if scattering or set(found) == set(_SCATTERING) or any("_" in name for name in found):
        return found
    return found if found and find_file(folder, "config.txt") else {}


def product_files(folder: Path) -> list[Path]:
    """The files in `folder` that belong to a matrix, the first element first."""
    owned = re.compile(rf"(?:{_FILE.pattern}|{_MASK}\.bin|config\.txt)(\..*)?", re.IGNORECASE)
    files = sorted(file for file in folder.iterdir() if file.is_file())
    headers = [f for f in files if f.suffix.lower() == ".hdr" and parse_element(f.stem)]
    return list(dict.fromkeys([file for file in files if owned.fullmatch(file.name)] + headers))


def read_config(path: Path) -> dict[str, str]:
    """config.txt holds each key on a line and its value on the next, parted by dashes."""
    lines = [line.strip() for line in read_text(path).split("\n") if line.strip().strip("-")]
    return {
        _CONFIG_KEYS[key.lower()]: value.lower()
        for key, value in pairwise(lines)
        if key.lower() in _CONFIG_KEYS
    }


def open_raster(folder: Path, dataset: str | None = None) -> Raster:
    files = element_files(folder)
    config_file = find_file(folder, "config.txt")
    config = read_config(config_file) if config_file else {}
    _check_elements(folder, files, config)
    with ExitStack() as on_error:
        parts = []
        for name, file in sorted(files.items(), key=lambda item: item[0].replace("real", "a")):
            parts.append(part := _open_element(file, config, config_file))
            on_error.callback(part.close)
            if len(part.bands) != 1:
                raise ValueError(f"{file} has {len(part.bands)} bands; an element has one")
            if name in _SCATTERING and part.bands[0].dtype.kind != "c":
                raise ValueError(f"{file} is real; an element of an S2 matrix is complex")
            part.bands = [replace(part.bands[0], name=_SCATTERING.get(name, name.capitalize()))]
        mask = None
        if mask_file := find_file(folder, f"{_MASK}.bin"):
            size = {"Nrow": str(parts[0].shape[0]), "Ncol": str(parts[0].shape[1])}
            mask = _open_element(mask_file, size, config_file or parts[0].path)
        raster = Stack(folder, "polsarpro", parts, mask)
        _check_config(raster, config, config_file)
        on_error.pop_all()
    raster.files += [folder, *([config_file] if config_file else [])]
    first = parts[0].path
    header = envi.header_of(first)
    raster.storage = Storage(
        config=config,
        document=document.read_bytes() if (document := find_file(folder, _SNAP_METADATA)) else b"",
        element_suffix=first.suffix.lower() if "tif" in first.suffix.lower() else ".bin",
        header_suffix=".hdr" if header and header.stem.lower() == first.stem.lower() else ".bin.hdr",
    )
    return raster


def _check_elements(folder: Path, files: dict[str, Path], config: dict[str, str]) -> None:
    """Catch what would pass for a smaller matrix. The layout checks the rest."""
    kinds = {name[0].upper() for name in files}
    if len(kinds) != 1:
        raise ValueError(f"{folder} must hold one matrix, but has {' and '.join(sorted(kinds))}")
    kind, polar_type = kinds.pop(), config.get("PolarType")
    wanted = ["c11", "c12_real", "c22"] + ["c33"] * (polar_type == "full")
    if kind == "S":
        wanted = list(_SCATTERING) if polar_type == "full" or len(files) != 2 else []
    elif kind == "T":
        wanted = [name.replace("c", "t") for name in wanted]
    present = {*files, *(f"{name}_real" for name in files)}
    if missing := [name for name in wanted if name not in present]:
        listed = ", ".join(name if kind == "S" else name.capitalize() for name in missing)
        raise ValueError(f"{folder}: the {kind} matrix is missing {listed}")


def _open_element(file: Path, config: dict[str, str], origin: Path | None) -> Raster:
    if "tif" in file.suffix.lower():
        from . import gdal

        return gdal.open_raster(file)
    if envi.header_of(file):
        return envi.open_raster(file)
    if origin is None or not {"Nrow", "Ncol"} <= set(config):
        raise ValueError(f"{file} has no header, and no config.txt gives Nrow and Ncol")
    data_type = "6" if file.stem.lower() in _SCATTERING else "4"
    header = {"lines": config["Nrow"], "samples": config["Ncol"], "data type": data_type}
    return envi.EnviRaster(file, header, origin)


def _check_config(raster: Raster, config: dict[str, str], origin: Path | None) -> None:
    for key, actual in zip(("Nrow", "Ncol"), raster.shape, strict=True):
        if not re.fullmatch(rf"0*{actual}(\.0*)?", config.get(key, str(actual))):
            raise ValueError(f"{origin} disagrees with the elements: {key} is {config[key]}, not {actual}")


class PolsarproSink(Sink):
    """float32 elements with ENVI headers, or GeoTIFFs if the source had those.

    Nodata in .bin files is zero, beside a mask: PolSARpro's running sums spread one NaN along its row.
    """

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        elements = [element for name in spec.names if (element := parse_element(name))]
        if spec.basis is None or not 4 <= len(elements) <= 81:
            raise ValueError("a PolSARpro folder holds matrices from 2 x 2 to 9 x 9; write a .tif")
        self._dimension = max(element.row for element in elements) + 1
        path.mkdir()
        self._sinks = {
            index: self._element_sink(name, units)
            for index, (name, units) in enumerate(zip(spec.names, spec.units, strict=True))
            if parse_element(name)
        }
        mask = replace(spec, names=(_MASK,), units=("",), dtype=np.dtype("f4"), nodata=None, tags={})
        is_raw = spec.storage.element_suffix == ".bin"
        self._mask = envi.EnviSink(path / f"{_MASK}.bin", mask) if is_raw else None

    def _element_sink(self, name: str, units: str) -> Sink:
        storage = replace(self.spec.storage, document=b"")
        spec = replace(self.spec, names=(name,), units=(units,), dtype=np.dtype(np.float32), storage=storage)
        file = self.path / (name + spec.storage.element_suffix)
        if file.suffix == ".bin":
            return envi.EnviSink(
                file, replace(spec, nodata=0.0), self.path / (name + spec.storage.header_suffix)
            )
        from .geotiff import GeoTiffSink

        return GeoTiffSink(file, spec)

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        if self._mask:
            power = planes[self.spec.names.index(f"{self.spec.basis}11")]
            valid = np.isfinite(power) & (power != self.spec.nodata)
            self._mask.write(window, [valid])
            planes = planes if valid.all() else [np.where(valid, plane, 0) for plane in planes]
        for index, sink in self._sinks.items():
            sink.write(window, [planes[index]])

    def finish(self) -> None:
        for sink in [*self._sinks.values(), *([self._mask] if self._mask else [])]:
            sink.finish()
        pair = record.channels(self.spec.tags)[:2]
        dual = next((name for known, name in _DUAL_POL_TYPES.items() if known == pair), "pp1")
        source = self.spec.storage.config
        if source.get("PolarType", "full") != "full":
            dual = source["PolarType"]
        config = {
            "Nrow": self.spec.shape[0],
            "Ncol": self.spec.shape[1],
            "PolarCase": source.get("PolarCase", "bistatic") if self._dimension == 4 else "monostatic",
            "PolarType": dual if self._dimension == 2 else "full",
        }
        text = "\n---------\n".join(f"{key}\n{value}" for key, value in config.items())
        (self.path / "config.txt").write_text(text + "\n", encoding="utf-8")
        if self.spec.storage.document and self.spec.is_on_source_grid:
            (self.path / _SNAP_METADATA).write_bytes(self._snap_metadata())

    def _snap_metadata(self) -> bytes:
        """The source's, as it is unless single-look data became a matrix."""
        document = self.spec.storage.document
        if self.spec.storage.dtype.startswith("complex"):
            with suppress(ParseError):
                snap.describe_content(root := parse_xml(document), self.spec)
                return snap.serialised(root)
        return document

    def close(self) -> None:
        for sink in self._sinks.values():
            sink.close()
