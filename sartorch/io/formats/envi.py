"""ENVI rasters: raw bands and a text header.

The header is parsed here because GDAL refuses one with a byte-order mark, and reads the missing
part of a truncated file as zeros. GDAL still translates the map projection.
"""

import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from sartorch.tiling import Window

from .. import record
from ..georeference import Georeference
from ..raster import Band, Raster, RasterSpec, Sink, check_size, unfinished
from .raw import RawArray
from .text import decode, find_file, read_text

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_TYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": "chw", "bil": "hcw", "bip": "hwc"}
_MAP_KEYS = ("map info", "projection info", "coordinate system string", "geo points", "rpc info")
_DATA_SUFFIXES = (".bin", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".slc")
_ENTRY = re.compile(r"^([^=\n;]+)=[^\S\n]*(?:\{([^}]*)\}|([^\n]*))", re.MULTILINE)


def header_of(data: Path) -> Path | None:
    """T11.bin.hdr or T11.hdr for T11.bin."""
    folder = data.parent
    return find_file(folder, f"{data.name}.hdr") or find_file(folder, f"{data.stem}.hdr")


def data_of(header: Path) -> Path:
    for suffix in ("", *_DATA_SUFFIXES):
        if (data := find_file(header.parent, header.stem + suffix)) and data.is_file():
            return data
    raise ValueError(f"the data file of {header} is missing")


def is_envi(header: Path) -> bool:
    """Other raw formats have .hdr files too."""
    with header.open("rb") as stream:
        start = decode(stream.read(4096)).lower()
    return start.lstrip().startswith("envi") or bool(re.search(r"^\s*samples\s*=", start, re.M))


def read_header(path: Path) -> dict[str, str]:
    """The header's values without their braces, by lower-case key."""
    header: dict[str, str] = {}
    for key, braced, plain in _ENTRY.findall(read_text(path)):
        key, value = " ".join(key.lower().split()), " ".join((braced or plain).split())
        if header.setdefault(key, value) != value and key in ("samples", "lines", "data type"):
            raise ValueError(f"{path} gives two values for '{key}'")
    return header


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    header = header_of(path)
    if header is None:
        raise ValueError(f"the header of {path} is missing")
    return EnviRaster(path, read_header(header), header)


class EnviRaster(Raster):
    """The raw file `path`, as described by `header`, which was read from the file `origin`."""

    def __init__(self, path: Path, header: Mapping[str, str], origin: Path) -> None:
        self._header, self._origin = header, origin
        shape, count = (self._integer("lines"), self._integer("samples")), self._integer("bands", 1)
        check_size(origin, shape, count)
        code, order = self._integer("data type"), self._integer("byte order", 0)
        interleave = header.get("interleave", "bsq").lower()
        for key, value, known in (
            ("data type", code, _TYPES),
            ("byte order", order, (0, 1)),
            ("interleave", interleave, _AXES),
        ):
            if value not in known:
                raise ValueError(f"{origin} has an unknown {key}: {value}")
        self._axes = _AXES[interleave]
        sizes = {"c": count, "h": shape[0], "w": shape[1]}
        dtype = np.dtype("<>"[order] + _TYPES[code])
        layout = tuple(sizes[axis] for axis in self._axes)
        self._array = RawArray(path, dtype, layout, self._integer("header offset", 0))
        self._array.check_length(origin)
        super().__init__(path, "envi", shape, self._read_bands(count, dtype.newbyteorder("=")))
        self.files.append(origin)
        self.georeference = _read_georeference(header)
        prefix = record.PREFIX.lower()
        self.tags = {k.upper(): unquote(v) for k, v in header.items() if k.startswith(prefix)}

    def _integer(self, key: str, default: int | None = None) -> int:
        text = self._header.get(key, "" if default is None else str(default))
        if not re.fullmatch(r"\+?[0-9]{1,30}(\.0*)?", text):
            found = f"{text!r} is not a count" if text else "it is missing"
            raise ValueError(f"{self._origin} has no valid '{key}': {found}")
        return int(text.partition(".")[0])

    def _numbers(self, key: str, count: int) -> list[float]:
        try:
            numbers = [float(text) for text in self._header[key].split(",")]
        except ValueError:
            numbers = []
        if len(numbers) != count:
            raise ValueError(f"{self._origin} needs {count} number(s) for '{key}'")
        return numbers

    def _read_bands(self, count: int, dtype: np.dtype) -> list[Band]:
        header = self._header
        labels = [name.strip() for name in header.get("band names", "").split(",")]
        labels = [re.sub(r"(?i)^band \d+$", "", name) for name in labels + [""] * count]
        scales, offsets = (
            self._numbers(key, count) if key in header else [default] * count
            for key, default in (("data gain values", 1.0), ("data offset values", 0.0))
        )
        ignored = "data ignore value"
        nodata = self._numbers(ignored, 1)[0] if ignored in header else None
        described = re.search(r"(?i)\bunit: (\w+)", header.get("description", ""))
        unit = header.get("data units") or (described[1] if described else "")
        return [Band(labels[i], dtype, nodata, scales[i], offsets[i], unit) for i in range(count)]

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        rows, columns = window.slices
        keys: list[dict[str, int | slice]] = [{"c": i, "h": rows, "w": columns} for i in indexes]
        return [self._array[tuple(key[axis] for axis in self._axes)] for key in keys]


class EnviSink(Sink):
    """Band-sequential data, with the header at `header` or else at the data's name plus .hdr."""

    def __init__(
        self, path: Path, spec: RasterSpec, header: Path | None = None, big_endian: bool = False
    ) -> None:
        super().__init__(path, spec)
        self._header = header or path.with_name(path.name + ".hdr")
        self._big_endian = big_endian
        self._code = next((code for code, name in _TYPES.items() if spec.dtype == name), None)
        if self._code is None:
            raise ValueError(f"ENVI has no type {spec.dtype}")
        dtype = spec.dtype.newbyteorder(">" if big_endian else "<")
        self._array = RawArray(unfinished(path), dtype, (len(spec.names), *spec.shape))
        self._array.allocate()

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        self._array.write(window, planes[0] if len(planes) == 1 else np.stack(planes), row_axis=1)

    def finish(self) -> None:
        spec = self.spec
        # The format cannot escape the characters that part or close a list.
        labels = ",\n".join(re.sub(r"[,{}\x00-\x1f]", "_", name) for name in spec.names)
        entries = {
            "description": "{Written by sartorch}",
            "samples": spec.shape[1],
            "lines": spec.shape[0],
            "bands": len(spec.names),
            "header offset": 0,
            "file type": "ENVI Standard",
            "data type": self._code,
            "interleave": "bsq",
            "byte order": int(self._big_endian),
            "band names": f"{{{labels}}}",
            **{key: f"{{{text}}}" for key, text in _map_entries(spec.georeference).items()},
            **({} if spec.nodata is None else {"data ignore value": repr(spec.nodata).replace("nan", "NaN")}),
            **{
                key.lower(): quote(text, safe=' ",:[]/')
                for key, text in spec.tags.items()
                if key.startswith(record.PREFIX)
            },
        }
        lines = ["ENVI", *(f"{key} = {value}" for key, value in entries.items())]
        self._header.write_text("\n".join(lines) + "\n", encoding="utf-8")
        self._array.path.rename(self.path)


def _read_georeference(header: Mapping[str, str]) -> Georeference:
    """Have GDAL read the map entries, from a tidy header of one pixel."""
    entries = [f"{key} = {{{header[key]}}}" for key in _MAP_KEYS if key in header]
    if not entries:
        return Georeference()
    import rasterio

    from ..gdal_support import opening
    from . import gdal

    text = "\n".join(["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 4", *entries])
    with tempfile.TemporaryDirectory() as folder, opening():
        Path(folder, "pixel.hdr").write_text(text.replace(", ", ",\n ") + "\n", encoding="utf-8")
        Path(folder, "pixel.img").write_bytes(bytes(4))
        with rasterio.open(Path(folder, "pixel.img")) as dataset:
            georeference = gdal.read_georeference(dataset)
    if georeference.gcps and not georeference.crs:
        return replace(georeference, crs=rasterio.CRS.from_epsg(4326).to_wkt())
    return georeference


def _map_entries(georeference: Georeference) -> dict[str, str]:
    """The header entries that GDAL writes for this georeferencing."""
    if not (georeference.transform or georeference.gcps):
        return {}
    import rasterio

    from ..gdal_support import opening, transform_points
    from . import gdal

    if not georeference.transform:
        rows, columns, xs, ys, _ = zip(*georeference.gcps, strict=True)
        if georeference.crs:
            xs, ys = transform_points(georeference.crs, "EPSG:4326", np.array([xs, ys])).tolist()
        points = zip(columns, rows, ys, xs, strict=True)
        # ENVI counts pixels from 1, and its points are always latitude and longitude.
        return {"geo points": ",\n".join(f" {c + 1}, {r + 1}, {y}, {x}" for c, r, y, x in points)}
    profile = gdal.georeference_profile(replace(georeference, rpcs={}))
    with tempfile.TemporaryDirectory() as folder, opening():
        rasterio.open(Path(folder, "pixel.img"), "w", "ENVI", 1, 1, 1, dtype="uint8", **profile).close()
        header = read_header(Path(folder, "pixel.hdr"))
    a, b, c, d, e, f = map(float, georeference.transform)
    if "map info" in header and b == d == 0 and e < 0 < a:
        # GDAL rounds to 15 digits, and the grid should come back exactly.
        fields = header["map info"].split(", ")
        header["map info"] = ", ".join([*fields[:3], *map(repr, (c, f, a, -e)), *fields[7:]])
    return {key: header[key] for key in _MAP_KEYS if key in header}
