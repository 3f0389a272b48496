"""GAMMA's big-endian raw images, described by an ISP image or a DEM parameter file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..georeference import Georeference
from ..raster import Raster
from .raw import RawRaster
from .text import find_file, read_text

_COMPLEX_SHORT = np.dtype([("real", ">i2"), ("imag", ">i2")])
_TYPES = {"FLOAT": ">f4", "REAL*4": ">f4", "DOUBLE": ">f8", "FCOMPLEX": ">c8", "SHORT": ">u2", "BYTE": "u1"}
_GEOCODED = re.compile(r"(?i)(?<![a-z])(geo|utm|eqa)(?![a-z])")
_MAP_PARAMETERS = re.compile(r"(?i).*(dem|seg|map).*[._]par")


def _read_parameters(path: Path) -> dict[str, str]:
    """The first word of each value; a unit may follow it."""
    return {key.lower(): value for key, value in re.findall(r"^\s*(\w+):[ \t]*(\S+)", read_text(path), re.M)}


def parameters_of(data: Path) -> Path | None:
    """NAME.par, or for a geocoded image the one map's parameter file in its folder."""
    if data.suffix.lower().endswith("par"):
        return None
    for name in (f"{data.name}.par", f"{data.name}_par", f"{data.stem}.par"):
        if (found := find_file(data.parent, name)) and _fits(
            found, data, strictly=name == f"{data.stem}.par"
        ):
            return found
    if not _GEOCODED.search(data.name):
        return None
    maps = [file for file in data.parent.iterdir() if _MAP_PARAMETERS.fullmatch(file.name)]
    maps = [file for file in maps if _fits(file, data, strictly=True)]
    return maps[0] if len(maps) == 1 else None


def _fits(origin: Path, data: Path, strictly: bool) -> bool:
    """Whether it gives a size; `strictly`, one that the data has."""
    shape = _shape(_read_parameters(origin))
    if shape is None or not strictly:
        return shape is not None
    return data.stat().st_size in [shape[0] * shape[1] * size for size in (1, 2, 4, 8)]


def _shape(parameters: dict[str, str]) -> tuple[int, int] | None:
    for keys in (("azimuth_lines", "range_samples"), ("nlines", "width")):
        if all(parameters.get(key, "").isdecimal() for key in keys):
            return int(parameters[keys[0]]), int(parameters[keys[1]])
    return None


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    origin = parameters_of(path)
    parameters = _read_parameters(origin) if origin else {}
    if origin is None or (shape := _shape(parameters)) is None:
        raise ValueError(f"the parameter file of {path} is missing")
    kind = parameters.get("image_format", "").upper()
    if not kind:  # A map's file describes the heights, and serves every image on its grid.
        pixel = path.stat().st_size // max(shape[0] * shape[1], 1)
        kind = {1: "BYTE", 2: "SHORT", 8: "FCOMPLEX"}.get(pixel, "FLOAT")
    if kind not in (*_TYPES, "SCOMPLEX"):
        raise ValueError(f"{origin} has an unknown image_format: {kind}")
    dtype = np.dtype(_TYPES.get(kind, _COMPLEX_SHORT))
    raster = RawRaster(path, "gamma", shape, dtype, origin)
    is_power = (
        dtype.kind == "f" and re.search(r"(?i)\.r?mli(?![a-z])", path.name) and "db" not in path.name.lower()
    )
    raster.bands = [replace(raster.bands[0], nodata=0.0, unit="intensity" if is_power else "")]
    raster.georeference = _map_grid(parameters)
    if "dem_projection" in parameters and not raster.georeference.crs:
        raster.notes.append(f"the map projection of {origin.name} is not read, and the result has none")
    return raster


def _map_grid(parameters: dict[str, str]) -> Georeference:
    """The corner is the centre of the first pixel."""
    from ..gdal_support import wkt_of

    projection = parameters.get("dem_projection", "").upper()
    axes = ("lon", "lat") if projection == "EQA" else ("east", "north")
    try:
        x, dx, y, dy = (float(parameters[f"{key}_{axis}"]) for axis in axes for key in ("corner", "post"))
        code = 4326 if projection == "EQA" else None
        if projection == "UTM":
            is_south = float(parameters.get("false_northing", 0)) > 0
            code = (32700 if is_south else 32600) + abs(int(parameters["projection_zone"]))
    except (KeyError, ValueError):
        return Georeference()
    on_wgs84 = parameters.get("ellipsoid_name", "WGS").upper().startswith("WGS")
    return Georeference(
        wkt_of(code) if code and on_wgs84 else None, (dx, 0.0, x - dx / 2, 0.0, dy, y - dy / 2)
    )
