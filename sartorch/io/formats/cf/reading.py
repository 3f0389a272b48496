"""Arrays with named dimensions and attributes, by the CF conventions: netCDF, Zarr and HDF5."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sartorch import names

from ... import record
from ...labels import Labelled, Labels, Template
from ...raster import MAX_DIMENSION, Band, Raster, Stack
from ...scene import Storage
from .. import arrays
from ..chunks import Chunked
from . import grid_mapping

Variables = Mapping[str, Labelled]

_MAX_COORDINATE_VALUES = 2**20
_MAX_TAG_LENGTH = 4096
#: Formats whose files hold much besides the scene, and whose results are plain arrays.
_PLAIN = ("hdf5", "mat")
_CODINGS = ("flag_values", "flag_masks", "flag_meanings")


def open_variables(
    path: Path, format: str, variables: Variables, wanted: str | None, attributes: Mapping[str, Any]
) -> Raster:
    """The scene among a file's variables, which are named by their paths. `attributes` are the file's."""
    text = str(attributes.get(arrays.RECORD, ""))
    wanted = wanted and ",".join(_full_name(name.strip("/ "), variables) for name in wanted.split(","))
    images = {name: x.array for name, x in variables.items() if arrays.is_image(x.array)}
    on_grid = [] if wanted or format in _PLAIN else _on_main_grid(variables, images)
    # Zarr lists its arrays by name, and xarray keeps a result's record whatever it does to them.
    recorded = arrays.recorded_variables(text)
    on_grid = recorded if sorted(on_grid) == sorted(recorded) else on_grid
    chosen = on_grid or arrays.choose_variables(path, images, wanted, text)
    parts = [_open_image(path, format, name, variables, text, len(chosen) == 1) for name in chosen]
    raster = arrays.join_variables(path, format, parts, [] if wanted else sorted(set(images) - set(chosen)))
    plain = {
        key: x for key, x in attributes.items() if isinstance(x, str | int | float) and key != arrays.RECORD
    }
    raster.tags = {
        key: str(x) for key, x in plain.items() if key.isidentifier() and len(str(x)) < _MAX_TAG_LENGTH
    }
    arrays.apply_record(raster, text)
    if chosen != recorded:
        raster.tags.pop(record.CHANNELS, None)
    # The coordinates outrank the record, which may be from before a crop.
    raster.georeference = grid_mapping.read_georeference(raster, chosen[0], variables) or raster.georeference
    if format not in _PLAIN and (labels := _labels(chosen, parts, variables, attributes)):
        raster.storage = replace(raster.storage, axes="", variable="", labels=labels)
    return raster


def _full_name(name: str, variables: Variables) -> str:
    """VV for data/VV, if no other group has one."""
    matches = [key for key in variables if key.endswith(f"/{name}")]
    return matches[0] if name not in variables and len(matches) == 1 else name


def _on_main_grid(variables: Variables, images: Mapping[str, Any]) -> list[str]:
    """The variables on the largest grid that has backscatter; none if no grid is named."""
    grids = defaultdict(list)
    for name in images:
        if axes := grid_mapping.grid_axes(variables[name], variables):
            grid = tuple((variables[name].dims[axis], images[name].shape[axis]) for axis in axes)
            grids[name.rpartition("/")[0], grid].append(name)

    def merit(key: tuple[str, tuple[tuple[str, int], ...]]) -> tuple[bool, int]:
        has_scene = not all(names.is_ancillary(name.rpartition("/")[2]) for name in grids[key])
        return has_scene, prod(size for _, size in key[1])

    return grids[max(grids, key=merit)] if grids else []


class _Transposed:
    def __init__(self, array: arrays.Array, order: Sequence[int]) -> None:
        self._array, self._order = array, list(order)
        self.shape, self.dtype = tuple(array.shape[axis] for axis in order), array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        by_axis = dict(zip(self._order, key, strict=False))
        return self._array[tuple(by_axis.get(i, slice(None)) for i in range(len(self.shape)))].transpose(
            self._order
        )


def _open_image(
    path: Path, format: str, name: str, variables: Variables, text: str, is_alone: bool
) -> Raster:
    variable, short = variables[name], name.rpartition("/")[2]
    array, axes = variable.array, arrays.recorded_axes(text)
    grid = None if axes else grid_mapping.grid_axes(variable, variables)
    if grid:
        others = [axis for axis in range(len(array.shape)) if axis not in grid]
        sizes = [array.shape[axis] for axis in others]
        is_matrix = array.dtype.kind == "c" and len(sizes) == 2 and 1 < sizes[0] == sizes[1] <= MAX_DIMENSION
        array, axes = _Transposed(array, [*others, *grid]), "ddhw" if is_matrix else "chw" if others else "hw"
    raster = arrays.ArrayRaster(path, format, array, short, axes)
    if grid and axes == "chw":
        entries = [_entries(variable, axis, variables) for axis in others if variable.array.shape[axis] > 1]
        labels = [" ".join(entry) for entry in product(*entries)]
        # VV and VH name the bands of a lone variable better than "data VV" would.
        is_enough = is_alone and all(names.parse_element(x) or x[:1].isalpha() for x in labels)
        labels = labels if is_enough else [f"{short} {label}".strip() for label in labels]
        raster.bands = [replace(band, name=label) for band, label in zip(raster.bands, labels, strict=True)]
    raster.bands = [describe(band, variable.attrs) for band in raster.bands]
    if isinstance(variable.array, Chunked):
        rows, columns = grid or (raster.row_axis, raster.row_axis + 1)
        raster.block = variable.array.chunks[rows], variable.array.chunks[columns]
    return raster


def describe(band: Band, attrs: Mapping[str, Any]) -> Band:
    """`band`, with what these attributes say."""

    def number(key: str, default: Any) -> Any:
        value = np.ravel(attrs.get(key, []))
        return float(value[0].real) if value.size and value.dtype.kind in "uifc" else default

    return replace(
        band,
        nodata=number("_FillValue", number("missing_value", band.nodata)),
        scale=number("scale_factor", 1.0),
        offset=number("add_offset", 0.0),
        unit=str(attrs.get("units", "")),
        is_coded=any(key in attrs for key in _CODINGS),
    )


def _entries(variable: Labelled, axis: int, variables: Variables) -> list[str]:
    """What the positions along an axis are called: names, dates or numbers from 1."""
    size, coordinate = variable.array.shape[axis], variables.get(variable.dims[axis])
    found: Any = variable.attrs.get("long_name")  # rioxarray keeps the descriptions of bands here.
    if coordinate and coordinate.array.shape == (size,) and not (np.ndim(found) == 1 and len(found) == size):
        values = coordinate.values()
        found = _dates(values, str(coordinate.attrs.get("units", ""))) or [
            x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist()
        ]
    is_usable = np.ndim(found) == 1 and len(set(found)) == size
    return list(map(str, found if is_usable else range(1, size + 1)))


def _dates(values: np.ndarray, units: str) -> list[str]:
    unit, _, origin = units.partition(" since ")
    with suppress(ValueError, TypeError, OverflowError):
        if unit == "nanoseconds":
            unit, values = "microseconds", values / 1000
        start = datetime.fromisoformat(origin.strip().removesuffix(" UTC"))
        times = [start + timedelta(**{unit: float(value)}) for value in values]
        days = [f"{time:%Y-%m-%d}" for time in times]
        return days if len(set(days)) == len(days) else [f"{time:%Y-%m-%dT%H%M%S}" for time in times]
    return []


def _labels(
    chosen: Sequence[str], parts: Sequence[Raster], variables: Variables, attributes: Mapping[str, Any]
) -> Labels | None:
    first = variables[chosen[0]]
    if not (axes := grid_mapping.grid_axes(first, variables)):
        return None
    group = chosen[0].rpartition("/")[0]
    grid = first.dims[axes[0]], first.dims[axes[1]]

    def short(name: str) -> str:
        return name.rpartition("/")[2]

    images = {}
    for name, part in zip(chosen, parts, strict=True):
        variable, bands = variables[name], tuple(band.name for band in part.bands)
        sizes = {
            short(x): n for x, n in zip(variable.dims, variable.array.shape, strict=False) if x not in grid
        }
        images[short(name)] = Template(tuple(map(short, variable.dims)), sizes, variable.attrs, bands)
    coordinates = {
        short(name): Labelled(x.values(), tuple(map(short, x.dims)), x.attrs)
        for name, x in variables.items()
        if name.rpartition("/")[0] == group
        and name not in chosen
        and len(x.dims) == len(x.array.shape) <= 2
        and not set(grid) <= set(x.dims)
        and prod(x.array.shape) <= _MAX_COORDINATE_VALUES
    }
    own = (arrays.RECORD, record.PREFIX)
    inherited = {key: value for key, value in attributes.items() if not key.startswith(own)}
    return Labels((short(grid[0]), short(grid[1])), images, coordinates, inherited)


class OpenFile(Stack):
    """A raster that lets go of its file and its cached chunks when it is closed."""

    def __init__(self, raster: Raster, variables: Variables, *files: Any) -> None:
        super().__init__(raster.path, raster.format, [raster])
        self._raster, self._variables, self._open_files = raster, variables, files
        self.storage: Storage = raster.storage
        self.has_looks, self.read_looks = raster.has_looks, raster.read_looks  # type: ignore[method-assign]

    def close(self) -> None:
        for variable in self._variables.values():
            if isinstance(variable.array, Chunked):
                variable.array.release()
        for file in self._open_files:
            file.close()
