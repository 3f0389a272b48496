"""Arrays as rasters: what .npy, .npz, .mat and HDF5 files have in common."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sartorch import names
from sartorch.tiling import Window, spread_windows

from .. import record
from ..georeference import ControlPoint, Georeference
from ..layout import assemble_matrices, named_layout
from ..raster import MAX_DIMENSION, Band, Raster, RasterSpec, Stack, check_size
from ..scene import Storage
from .chunks import Array

#: The variable that holds the tags and georeferencing of a result, as JSON.
RECORD = "sartorch"
_MAX_LISTED = 8


class NoImageError(ValueError):
    """A sound file that holds only metadata."""


class ArrayRaster(Raster):
    """One array, whose axes are told by its shape unless they are given."""

    def __init__(
        self, path: Path, format: str, array: Array, name: str = "", axes: str | None = None
    ) -> None:
        if array.dtype.kind not in "uifc":
            raise ValueError(f"{path} holds {array.dtype} values, not numbers")
        self._array = array
        self._axes = axes = axes or _tell_axes(path, array)
        start = axes.index("h") if axes != "chw" else len(array.shape) - 2
        height, width = array.shape[start : start + 2]
        self.row_axis = start
        other = array.shape[:start] + array.shape[start + 2 :]
        check_size(path, (height, width), prod(other))
        self._positions = list(np.ndindex(*other))
        labels = [name] if axes == "hw" else [""] * len(self._positions)
        if "d" in axes:
            self._positions = [(i, j) for i, j in self._positions if i <= j]
            labels = [names.Element("C", *position).name for position in self._positions]
        dtype = array.dtype.newbyteorder("=")
        self._dtype = np.result_type(dtype, np.complex64) if "d" in axes else dtype
        super().__init__(path, format, (height, width), [Band(x, self._dtype) for x in labels])
        self.storage = Storage(variable=name, axes=axes, leading=other if axes == "chw" else ())
        if "d" in axes:
            self._check_hermitian()

    def _block(self, window: Window) -> np.ndarray:
        """The window, with rows and columns as the last axes."""
        block = self._array[(slice(None),) * self.row_axis + window.slices]
        return np.moveaxis(block, (self.row_axis, self.row_axis + 1), (-2, -1))

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        block = self._block(window)
        return [block[self._positions[i]].astype(self._dtype, copy=False) for i in indexes]

    def _check_hermitian(self) -> None:
        for window in spread_windows(self.shape, 64, 9):
            block = self._block(window).astype(np.complex128)
            with np.errstate(invalid="ignore"):
                error = np.abs(block - block.swapaxes(0, 1).conj()).max(axis=(0, 1))
                if (error > 1e-3 * np.abs(block).max(axis=(0, 1))).any():
                    raise ValueError(f"{self.path}: the matrices are not Hermitian")


def _tell_axes(path: Path, array: Array) -> str:
    shape, is_complex = array.shape, array.dtype.kind == "c"
    small = [size <= MAX_DIMENSION for size in shape]
    if len(shape) == 2:
        return "hw"
    if len(shape) == 3:
        # Channels are the short end; rows of a few pixels are rarer than a few channels.
        if shape[0] != shape[2] and (small[0] != small[2] or min(shape) < shape[1]):
            return "chw" if shape[0] < shape[2] else "hwc"
        if not is_complex and not small[2]:
            return "chw"
    if len(shape) == 4:
        if shape[2] == shape[3] and small[3] and (is_complex or not small[0]):
            return "hwdd"
        if is_complex and shape[0] == shape[1] and small[0]:
            return "ddhw"
    if len(shape) >= 4 and not is_complex and not any(small[-2:]):
        return "chw"
    raise ValueError(
        f"{path}: cannot tell the axes of a {array.dtype.name} array of shape {shape}; a scene is "
        "(H, W), (C, H, W), (H, W, C) or matrices (H, W, D, D)"
    )


def is_image(array: Array) -> bool:
    return array.dtype.kind in "uifc" and sum(size > 1 for size in array.shape) >= 2


def open_variables(
    path: Path, format: str, variables: Mapping[str, Array], wanted: str | None, text: str = ""
) -> Raster:
    """The scene among a file's variables; `text` is the record of a result."""
    images = {name: array for name, array in variables.items() if is_image(array)}
    chosen = choose_variables(path, images, wanted, text)
    axes = recorded_axes(text)
    parts = [ArrayRaster(path, format, images[name], name.rpartition("/")[2], axes) for name in chosen]
    raster = join_variables(path, format, parts, [] if wanted else [x for x in images if x not in chosen])
    apply_record(raster, text)
    return raster


def choose_variables(path: Path, images: Mapping[str, Array], wanted: str | None, text: str) -> list[str]:
    if not images:
        raise NoImageError(f"{path} holds no image: no variable is a numeric array with two axes")
    chosen = wanted.split(",") if wanted else _choose(path, images, text)
    if unknown := [name for name in chosen if name not in images]:
        raise ValueError(f"{path} has no image {unknown[0]!r}; it has {', '.join(images)}")
    return chosen


def join_variables(path: Path, format: str, parts: Sequence[Raster], others: Sequence[str]) -> Raster:
    """One raster of the chosen variables, with a note of the `others` that might have been."""
    chosen = [part.storage.variable for part in parts]
    if len({part.shape for part in parts}) > 1:
        listed = ", ".join(f"{name} is {part.shape}" for name, part in zip(chosen, parts, strict=True))
        raise ValueError(f"{path}: shapes differ: {listed}")
    raster = parts[0]
    if len(parts) > 1:
        raster = Stack(path, format, parts)
        raster.storage = Storage(axes="")
    if others:
        listed = ", ".join([*others[:_MAX_LISTED], *["..."] * (len(others) > _MAX_LISTED)])
        raster.notes.append(f"reading {', '.join(chosen)}; --dataset can choose {listed}")
    return raster


def _choose(path: Path, images: Mapping[str, Array], text: str) -> list[str]:
    recorded = recorded_variables(text)
    if recorded and all(name in images for name in recorded):
        return recorded
    large = [name for name, x in images.items() if sum(n > MAX_DIMENSION for n in x.shape) >= 2]
    labels = large or list(images)
    if len(labels) == 1:
        return labels
    if "noisy" in labels:
        return ["noisy"]
    # Products also hold coarse tables, such as those of their calibration.
    largest = max(prod(images[name].shape) for name in labels)
    labels = [name for name in labels if 16 * prod(images[name].shape) >= largest]
    planes = [name for name in labels if len(images[name].shape) == 2]
    bands = [Band(name.rpartition("/")[2], images[name].dtype) for name in planes]
    try:
        if layout := named_layout(dict(enumerate(bands))):
            return [planes[index] for index in sorted(layout.indexes)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    backscatter = [name for name in labels if not names.is_ancillary(name.rpartition("/")[2])]
    found = [names.polarisation(name) for name in backscatter]
    if any(found):
        backscatter, found = [x for x in backscatter if names.polarisation(x)], list(filter(None, found))
    if len(found) == 1 or (found and all(found) and len(set(found)) == len(found)):
        return backscatter
    error_type = ValueError if large else NoImageError
    raise error_type(f"{path} holds several images; choose with --dataset {', '.join(labels)}")


@dataclass(frozen=True)
class Variable:
    """An array of a result, and the bands that fill it."""

    name: str
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    bands: tuple[int, ...]
    elements: tuple[names.Element, ...] = ()

    @property
    def row_axis(self) -> int:
        return len(self.shape) - 2 if self.axes.endswith("hw") else 0

    def arrange(self, bands: Sequence[np.ndarray]) -> np.ndarray:
        """This variable's part of a window's bands, each (h, w)."""
        planes = [bands[index] for index in self.bands]
        if self.elements:
            matrices = assemble_matrices(self.elements, planes)
            return matrices if self.axes == "hwdd" else matrices.transpose(2, 3, 0, 1)
        if self.axes == "hwc":
            return np.stack(planes, -1)
        return (np.stack(planes) if len(planes) > 1 else planes[0]).reshape(
            *self.shape[:-2], *planes[0].shape
        )


def plan_variables(spec: RasterSpec, several: bool) -> list[Variable]:
    """The arrays of a result, laid out as the source's were. `several` allows more than one."""
    storage, everything = spec.storage, tuple(range(len(spec.names)))
    shape: tuple[int, ...]
    if spec.basis:
        found = {i: e for i in everything if (e := names.parse_element(spec.names[i]))}
        matrix = (max(element.row for element in found.values()) + 1,) * 2
        axes = "ddhw" if storage.axes == "ddhw" else "hwdd"
        shape = matrix + spec.shape if axes == "ddhw" else spec.shape + matrix
        dtype = np.result_type(spec.dtype, np.complex64)
        name = storage.variable or "covariance"
        return [Variable(name, axes, shape, dtype, tuple(found), tuple(found.values()))]
    if several and storage.axes == "" and all(name.isidentifier() for name in spec.names):
        return [Variable(spec.names[i], "hw", spec.shape, spec.dtype, (i,)) for i in everything]
    bands = tuple(index for index in everything if spec.units[index]) or everything
    leading = storage.leading if prod(storage.leading) == len(bands) else (len(bands),)
    if storage.axes == "hwc":
        axes, shape = "hwc", (*spec.shape, len(bands))
    elif len(bands) == 1 and storage.axes != "chw":
        axes, shape = "hw", spec.shape
    else:
        axes, shape = "chw", (*leading, *spec.shape)
    return [Variable(storage.variable or "image", axes, shape, spec.dtype, bands)]


def make_record(spec: RasterSpec, variables: Sequence[Variable], with_axes: bool = True) -> str:
    """What an array cannot say for itself, as ASCII JSON."""
    georeference = spec.georeference
    return json.dumps(
        {
            "version": record.SCHEMA_VERSION,
            "tags": dict(spec.tags),
            "variables": [variable.name for variable in variables],
            "axes": variables[0].axes if with_axes else None,
            "nodata": None if spec.nodata is None or np.isnan(spec.nodata) else spec.nodata,
            "crs": georeference.crs,
            "transform": georeference.transform,
            "gcps": georeference.gcps,
            "rpcs": dict(georeference.rpcs),
        }
    )


def _parse_record(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError:
        return {}
    known = isinstance(content, dict) and content.get("version") == record.SCHEMA_VERSION
    return content if known else {}


def recorded_variables(text: str) -> list[str]:
    return list(_parse_record(text).get("variables", ()))


def recorded_axes(text: str) -> str | None:
    return _parse_record(text).get("axes")


def apply_record(raster: Raster, text: str) -> None:
    if not (content := _parse_record(text)):
        return
    raster.tags = content["tags"]
    if content["axes"]:  # Else each variable declares its own.
        raster.bands = [replace(band, nodata=content["nodata"]) for band in raster.bands]
    transform = tuple(content["transform"]) if content["transform"] else None
    gcps = tuple(ControlPoint(*point) for point in content["gcps"])
    raster.georeference = Georeference(content["crs"], transform, gcps, content["rpcs"])
