"""UAVSAR's polarimetric products: little-endian raw files, described by one annotation file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..georeference import Georeference
from ..raster import Raster, Stack
from .raw import RawRaster
from .text import find_file, read_text

_TERMS = ("HHHH", "HHHV", "HHVV", "HVHV", "HVVV", "VVVV")
#: An image has its polarisations after the band and the steering angle: L090HHHV.
_IMAGE = re.compile(r"(.*_[A-Z]\d{3})((?:[HV]{2}){0,2})(_.*)\.(grd|mlc|slc|hgt|inc)", re.IGNORECASE)
_ENTRY = re.compile(r"^\s*([^;=(\n]+?)\s*(?:\([^)\n]*\))?\s*=[ \t]*([^;\n]*)", re.MULTILINE)
#: The suffix of an image: the entries that may describe it.
_SETS = {"grd": ("grd_pwr", "grd_mag"), "mlc": ("mlc_pwr", "mlc_mag"), "slc": ("slc_amp", "slc_mag")}
_SETS |= {"hgt": ("hgt", "grd_pwr"), "inc": ("inc", "grd_pwr")}


def annotation_of(data: Path) -> Path | None:
    match = _IMAGE.fullmatch(data.name)
    return find_file(data.parent, f"{match[1]}{match[3]}.ann") if match else None


def is_element(data: Path) -> bool:
    return bool((match := _IMAGE.fullmatch(data.name)) and match[2])


def matrix_of(data: Path) -> Path | None:
    """The annotation, if `data` is a cross term: that means nothing without the rest of its matrix."""
    match = _IMAGE.fullmatch(data.name)
    return annotation_of(data) if match and len(match[2]) == 4 and match[2][:2] != match[2][2:] else None


def _images(annotation: Path) -> dict[str, list[Path]]:
    """The polarimetric files that are there, by suffix."""
    found: dict[str, list[Path]] = {}
    for file in sorted(annotation.parent.iterdir()):
        if is_element(file) and annotation_of(file) == annotation:
            found.setdefault(file.suffix[1:].lower(), []).append(file)
    return found


def has_images(annotation: Path) -> bool:
    return bool(_images(annotation))


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    """One image, or for the annotation all of one kind."""
    annotation = annotation_of(path) or path
    entries = {key.lower(): value.strip() for key, value in _ENTRY.findall(read_text(annotation))}
    if path != annotation:
        return _open_image(path, annotation, entries)
    images = _images(path)
    if not images:
        raise ValueError(f"none of the .grd, .mlc or .slc files of {path} is beside it")
    kind = (dataset or min(images)).lower()
    if kind not in images:
        raise ValueError(f"{path} has no {dataset!r}; choose with --dataset {', '.join(images)}")
    raster = Stack(path, "uavsar", [_open_image(file, path, entries) for file in images[kind]])
    if not dataset and len(images) > 1:
        raster.notes.append(f"reading {kind}; --dataset can choose {', '.join(sorted(set(images) - {kind}))}")
    return raster


def _open_image(path: Path, annotation: Path, entries: dict[str, str]) -> Raster:
    from ..gdal_support import wkt_of

    kind, term = path.suffix[1:].lower(), _IMAGE.sub(r"\2", path.name).upper()

    def number(key: str) -> float:
        try:
            return float(
                next(entries[name] for group in _SETS[kind] if (name := f"{group}.{key}") in entries)
            )
        except (StopIteration, ValueError):
            raise ValueError(f"{annotation} has no valid {_SETS[kind][0]}.{key}") from None

    order = ">" if entries.get("val_endi", "").upper().startswith("BIG") else "<"
    dtype = np.dtype(order + ("c8" if term[:2] != term[2:] else "f4"))
    raster = RawRaster(path, "uavsar", (int(number("set_rows")), int(number("set_cols"))), dtype, annotation)
    name = term or {"hgt": "height", "inc": "incidence angle"}.get(kind, "")
    raster.bands = [
        replace(raster.bands[0], name=name, nodata=0.0, unit="intensity" if term in _TERMS else "")
    ]
    if kind not in ("mlc", "slc"):
        # The address is the centre of the first pixel.
        x, dx, y, dy = (number(f"{axis}_{key}") for axis in ("col", "row") for key in ("addr", "mult"))
        raster.georeference = Georeference(wkt_of(4326), (dx, 0.0, x - dx / 2, 0.0, dy, y - dy / 2))
    return raster
