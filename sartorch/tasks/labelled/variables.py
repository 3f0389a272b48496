"""From a DataArray or a Dataset to linear power with NaN as nodata, and back with all its labels."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sartorch import names
from sartorch.tasks.labelled.axes import has_grid, image_axes

_FILL_KEYS = ("_FillValue", "nodata", "missing_value")
_PACKING_KEYS = ("dtype", "rasterio_dtype", "scale_factor", "add_offset", "_Unsigned", *_FILL_KEYS)
#: Attributes that describe the values, and so do not pass to another quantity on the same grid.
_OF_THE_VALUES = re.compile(
    r"units|long_name|standard_name|scale_factor|add_offset|valid_.*|actual_range|STATISTICS_.*|"
    + "|".join(_FILL_KEYS)
)
_OTHER_UNITS = re.compile(r"deg.*|rad|radians?|m|met(er|re)s?")
_TERM = re.compile(r"([HVRL][HV])([HVRL][HV])")
_ROW, _COLUMN = "matrix_row", "matrix_column"


@dataclass(frozen=True)
class Group:
    """Variables that are solved as one: an image, or the entries of a matrix.

    ``places`` has each entry's row, column and part, which is ``real``, ``imag`` or empty for both.
    """

    members: dict[Hashable, xr.DataArray]
    places: dict[Hashable, tuple[int, int, str]] | None = None

    @property
    def name(self) -> Hashable:
        return "span" if self.places else next(iter(self.members))

    @property
    def first(self) -> xr.DataArray:
        return next(iter(self.members.values()))

    def pixels(self) -> xr.DataArray:
        """Linear power, single-look values or matrices."""
        if not self.places:
            return _decoded(self.first)
        entries: dict[tuple[int, int], Any] = {}
        for name, (row, column, part) in self.places.items():
            term = _decoded(self.members[name]) * np.complex64(1j if part == "imag" else 1)
            entries[row, column] = term + entries.get((row, column), 0)
        entries = {place[::-1]: entry.conj() for place, entry in entries.items()} | entries
        indexes = range(max(entries)[0] + 1)
        rows = [xr.Variable.concat([entries[i, j].variable for j in indexes], _COLUMN) for i in indexes]
        return xr.DataArray(xr.Variable.concat(rows, _ROW), self.first.coords)

    def like_members(self, result: xr.Variable) -> dict[Hashable, xr.DataArray]:
        """A result of the kind that :meth:`pixels` gives, in each member's units and with its labels."""
        if not self.places:
            return {self.name: _encoded(result, self.first)}
        parts = {}
        for name, (row, column, part) in self.places.items():
            entry = result.isel({_ROW: row, _COLUMN: column})
            is_whole = self.members[name].dtype.kind == "c"
            parts[name] = _encoded(entry if is_whole else getattr(entry, part or "real"), self.members[name])
        return parts


def find_groups(data: xr.Dataset) -> list[Group]:
    """The backscatter among a Dataset's variables. Angles, masks and the like are left out."""
    rasters = {name: v for name, v in data.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "iufc"}
    rasters = {name: v for name, v in rasters.items() if has_grid(v)} or rasters
    places = _matrix_places(rasters)
    groups = [Group({name: rasters.pop(name) for name in places}, places)] if places else []
    rasters = {name: v for name, v in rasters.items() if not _is_ancillary(str(name), v)}
    known = [name for name in rasters if names.is_backscatter(str(name)) or names.is_channel(str(name))]
    unknown = [name for name, v in rasters.items() if name not in known and v.dtype.kind in "fc"]
    if unknown and (known or groups):
        warnings.warn(f"not taken for backscatter: {', '.join(map(str, unknown))}", stacklevel=1)
    groups += [Group({name: rasters[name]}) for name in (known if known or groups else unknown)]
    if not groups:
        raise ValueError(
            f"none of the variables {list(data.data_vars)} is backscatter; pass one as a DataArray"
        )
    return groups


def split_bands(data: xr.DataArray) -> tuple[xr.Dataset, Hashable] | None:
    """The bands as variables, and their dimension, if their labels show that not all are alike."""
    for dim in image_axes(data).leading:
        coordinate, described = data[dim].values, data.attrs.get("long_name")
        # rioxarray numbers the bands, and keeps their names in an attribute.
        labels = described if dim == "band" and isinstance(described, tuple | list) else coordinate
        if len(set(labels)) != len(coordinate) or not all(isinstance(label, str) for label in labels):
            continue
        if any(names.is_ancillary(label) or names.parse_element(label) for label in labels):
            return xr.Dataset({str(x): data.isel({dim: i}, drop=True) for i, x in enumerate(labels)}), dim
    return None


def values_for(values: Any, name: str, group: Group) -> Any:
    """Of looks or noise that are given by variable, as a Dataset or a dict, those of a group."""
    if not isinstance(values, Mapping):
        return values
    for member in group.members:
        if member in values:
            return values[member]
    raise ValueError(f"{name} has nothing for {', '.join(map(str, group.members))}")


def derived(result: xr.Variable, like: xr.DataArray, name: Hashable, **attributes: str) -> xr.DataArray:
    """Another quantity on the grid of ``like``."""
    kept = {key: value for key, value in like.attrs.items() if not _OF_THE_VALUES.fullmatch(str(key))}
    encoding = {key: value for key, value in like.encoding.items() if key == "grid_mapping"}
    return _labelled(result, like, name, kept | attributes, encoding)


def _labelled(
    result: xr.Variable, like: xr.DataArray, name: Hashable, attrs: dict, encoding: dict
) -> xr.DataArray:
    ordered = result.transpose(*(dim for dim in like.dims if dim in result.dims))
    coords = like.isel({dim: 0 for dim in like.dims if dim not in result.dims}, drop=True).coords
    array = xr.DataArray(ordered.data, coords, ordered.dims, attrs=dict(attrs))
    # Given no name, the constructor would take that of the Dask array.
    array.name, array.encoding = name, encoding
    return array


def _is_ancillary(name: str, variable: xr.DataArray) -> bool:
    has_other_units = _OTHER_UNITS.fullmatch(str(variable.attrs.get("units")).lower())
    return bool(names.is_ancillary(name) or has_other_units or "flag_meanings" in variable.attrs)


def _matrix_places(rasters: dict[Hashable, xr.DataArray]) -> dict[Hashable, tuple[int, int, str]]:
    """The variables named as C11 and C12_real, or as HHHH and HHHV, if any is off the diagonal."""
    terms = {name: term.groups() for name in rasters if (term := _TERM.fullmatch(str(name).upper()))}
    channels = sorted({channel for pair in terms.values() for channel in pair})
    places = {name: (channels.index(a), channels.index(b), "") for name, (a, b) in terms.items()}
    places |= {name: entry[1:] for name in rasters if (entry := names.parse_element(str(name)))}
    if all(row == column for row, column, _ in places.values()):
        return {}
    size = max(max(place[:2]) for place in places.values()) + 1
    # In real numbers, of which a Hermitian matrix has one on the diagonal and two above it.
    counts = np.zeros((size, size), int)
    for name, (row, column, _) in places.items():
        counts[min(row, column), max(row, column)] += 1 + (row != column and rasters[name].dtype.kind == "c")
    if (counts != np.triu(2 - np.eye(size))).any():
        raise ValueError(f"{', '.join(map(str, places))} do not make one whole {size}x{size} matrix")
    return places


def _units(data: xr.DataArray) -> str:
    """``db``, ``amplitude`` or ``intensity``, by the attribute or else by the name."""
    if data.dtype.kind == "c":
        return "intensity"
    said = set(names.words(str(data.attrs.get("units") or (data.name, data.attrs.get("long_name")))))
    return (
        "db" if said & {"db", "decibel", "decibels"} else "amplitude" if "amplitude" in said else "intensity"
    )


def _fill(data: xr.DataArray) -> Any:
    fills = [data.attrs[key] for key in _FILL_KEYS if data.attrs.get(key) is not None]
    return next((fill for fill in fills if isinstance(fill, int | float | np.number) and fill == fill), None)


def _decoded(data: xr.DataArray) -> xr.DataArray:
    if data.dtype.kind not in "iufc":
        raise ValueError(f"expected an array of numbers, not one of type {data.dtype}")
    if data.attrs.get("scale_factor", 1) != 1 or data.attrs.get("add_offset", 0) != 0:
        raise ValueError("the values are still packed by scale_factor; open them with mask_and_scale=True")
    values = data.astype(np.float32) if data.dtype.kind in "iu" else data
    if (fill := _fill(data)) is not None:
        values = values.where(data != fill)
    units = _units(data)
    return 10 ** (values / 10) if units == "db" else values**2 if units == "amplitude" else values


def _encoded(result: xr.Variable, like: xr.DataArray) -> xr.DataArray:
    units: Any = _units(like)
    values: Any = 10 * np.log10(result) if units == "db" else result**0.5 if units == "amplitude" else result
    if (fill := _fill(like)) is not None:
        values = values.fillna(values.dtype.type(np.real(fill)))
    # Written with the input's integer packing or complex type, the result would be spoilt.
    same_type = np.dtype(like.encoding.get("dtype", like.dtype)).kind == values.dtype.kind
    stale = {"source", *(() if same_type else _PACKING_KEYS)}
    if values.ndim < like.ndim:
        stale |= {"chunks", "chunksizes", "preferred_chunks", "shards", "original_shape"}
    encoding = {key: value for key, value in like.encoding.items() if key not in stale}
    return _labelled(values, like, like.name, like.attrs, encoding)
