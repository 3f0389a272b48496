"""Which axis of a DataArray is which."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

Dims = tuple[Hashable, ...]

#: Names in lower case and without underscores, the likeliest first. CF's standard names are among them.
_NAMES = {
    "y": "y lat latitude northing projectionycoordinate ycoordinates line lines row rows azimuth azimuthtime "
    "zerodopplertime height",
    "x": "x lon long longitude easting projectionxcoordinate xcoordinates pixel pixels sample samples column "
    "columns col cols range groundrange slantrange slantrangetime width",
    "t": "time t date dates datetime acquisition",
}
_CHANNEL_NAMES = {"band", "bands", "channel", "channels", "pol", "polarization", "polarisation", "variable"}


@dataclass(frozen=True)
class Axes:
    """The dimensions of some pixels by role. Solvers want them in the order of ``dims``."""

    leading: Dims
    y: Hashable
    x: Hashable
    trailing: Dims = ()

    @property
    def grid(self) -> tuple[Hashable, Hashable]:
        return self.y, self.x

    @property
    def dims(self) -> Dims:
        return *self.leading, *self.grid, *self.trailing


def has_grid(data: xr.DataArray) -> bool:
    return _find(data, "y", data.dims) is not None and _find(data, "x", data.dims) is not None


def image_axes(data: xr.DataArray) -> Axes:
    """Rows, columns and, in complex data, a matrix's two axes. All others lead."""
    y, x = _find(data, "y", data.dims), _find(data, "x", data.dims)
    time = _find(data, "t", [dim for dim in data.dims if dim not in (y, x)])
    if y is None or x is None or y == x:
        unnamed = [dim for dim in data.dims if dim != time and _plain(dim) not in _CHANNEL_NAMES]
        if len(unnamed) != 2:
            raise ValueError(f"cannot tell the image's axes among {data.dims}; rename them to y and x")
        y, x = unnamed[::-1] if unnamed[0] == x or unnamed[1] == y else unnamed
    others = [dim for dim in data.dims if dim not in (y, x)]
    wide = [dim for dim in others if dim != time and data.sizes[dim] > 1]
    pairs = [(a, b) for a, b in combinations(wide, 2) if data.sizes[a] == data.sizes[b]]
    matrix = pairs[-1] if pairs and data.dtype.kind == "c" else ()
    return Axes(tuple(dim for dim in others if dim not in matrix), y, x, matrix)


def series_axes(data: xr.DataArray) -> Axes:
    """As :func:`image_axes`, with time first among the leading axes."""
    axes = image_axes(data)
    time = _find(data, "t", axes.leading)
    unnamed = [dim for dim in axes.leading if _plain(dim) not in _CHANNEL_NAMES]
    if time is None and len(unnamed) != 1:
        raise ValueError(f"a series needs an axis of time, and {data.dims} has none; rename it to time")
    time = unnamed[0] if time is None else time
    others = [dim for dim in axes.leading if dim != time]
    if sum(data.sizes[dim] > 1 for dim in others) > (0 if axes.trailing else 1):
        raise ValueError(f"a series has time and one axis of bands, or matrices; select from {tuple(others)}")
    return Axes((time, *others), *axes.grid, axes.trailing)


def stack_dates(dates: Any) -> Any:
    """DataArrays or Datasets, one for each date, as a series."""
    try:
        return xr.concat(dates, "time", coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise ValueError("the dates are on different grids; align their coordinates first") from error


def beside(values: Any, name: str, data: xr.DataArray, axes: Axes) -> xr.Variable | float | None:
    """The looks or the noise of ``data``: None, a number, or values along some of its dimensions."""
    if values is None or isinstance(values, Real):
        return values if values is None else float(values)
    allowed = [dim for dim in data.dims if dim not in axes.trailing]
    if not isinstance(values, xr.DataArray):
        values = _with_dims(np.asarray(values), name, data, axes)
    values = values.squeeze([dim for dim in values.dims if values.sizes[dim] == 1], drop=True)
    if not set(values.dims) <= set(allowed):
        raise ValueError(f"{name} has the dimensions {values.dims}, and the data {tuple(allowed)}")
    try:
        xr.align(data, values, join="exact", copy=False)
    except ValueError:
        raise ValueError(f"{name} is not on the data's coordinates; interpolate or reindex it") from None
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    return values.variable if values.ndim else float(values)


def _with_dims(values: np.ndarray, name: str, data: xr.DataArray, axes: Axes) -> xr.DataArray:
    """A plain array is read in the data's own order of axes."""
    readings = (*axes.leading, *axes.grid), axes.grid, axes.leading, axes.leading[:1], ()
    for reading in readings:
        dims = [dim for dim in data.dims if dim in reading]
        if values.shape == tuple(data.sizes[dim] for dim in dims):
            return xr.DataArray(values, dims=dims)
    raise ValueError(f"{name} of shape {values.shape} does not fit {dict(data.sizes)}; pass a DataArray")


def _plain(name: Hashable) -> str:
    return str(name).lower().replace("_", "")


def _find(data: xr.DataArray, axis: str, dims: Iterable[Hashable]) -> Hashable | None:
    """The dimension that is the axis ``y``, ``x`` or ``t``: by name, else by its coordinate."""
    by_name = {_plain(dim): dim for dim in dims}
    coordinates = {dim: data.coords[dim] for dim in by_name.values() if dim in data.coords}
    by_name = {_plain(c.attrs.get("standard_name")): dim for dim, c in coordinates.items()} | by_name
    found = [by_name[name] for name in _NAMES[axis].split() if name in by_name]
    for dim, coordinate in coordinates.items():
        if _plain(coordinate.attrs.get("axis")) == axis or (axis == "t" and coordinate.dtype.kind == "M"):
            found.append(dim)
    return found[0] if found else None
