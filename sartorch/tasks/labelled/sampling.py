"""A bounded sample of lazy pixels, read in one pass over the chunks that it touches."""

from math import isqrt, prod

import numpy as np
import xarray as xr

from sartorch.tasks.labelled.axes import Axes
from sartorch.tasks.labelled.jobs import Inputs, select
from sartorch.tiling import Window, spread_windows

SAMPLE_VALUES = 2**22
_LEAST_PIXELS = 2**18
_SIDE, _GAP = 128, 16


def sample_of(inputs: Inputs, axes: Axes) -> Inputs:
    """All of a small scene, else a mosaic of windows parted by NaN. An image with data has some in it."""
    pixels = inputs["pixels"]
    shape = pixels.sizes[axes.y], pixels.sizes[axes.x]
    most = max(SAMPLE_VALUES * prod(shape) // pixels.size, _LEAST_PIXELS)
    if prod(shape) <= most:
        return _read(inputs, axes, [Window.whole(shape)])[0]
    count = max(most // 4, _LEAST_PIXELS) // _SIDE**2
    parts = _read(inputs, axes, spread_windows(shape, _SIDE, count))
    found = np.array([_has_data(part["pixels"], axes).sum(axes.grid).values.ravel() for part in parts])
    lacking = found.sum(0) < count * _SIDE**2 // 8
    if lacking.any():
        kept = [part for part, counts in zip(parts, found, strict=True) if counts[~lacking].any()]
        parts = kept + _read(inputs, axes, _windows_with_data(pixels, axes, lacking, count)) or parts[:1]
    return {name: _mosaic([part[name] for part in parts], axes, name) for name in inputs}


def _has_data(pixels: xr.Variable, axes: Axes) -> xr.Variable:
    diagonal = pixels.isel(dict.fromkeys(axes.trailing, 0)).transpose(*axes.leading, *axes.grid)
    return diagonal.notnull()


def _read(inputs: Inputs, axes: Axes, windows: list[Window]) -> list[Inputs]:
    import dask

    parts = [select(inputs, dict(zip(axes.grid, window.slices, strict=True))) for window in windows]
    arrays = dask.compute(*({k: x.data for k, x in p.items() if isinstance(x, xr.Variable)} for p in parts))
    return [
        part | {name: part[name].copy(data=array) for name, array in read.items()}
        for part, read in zip(parts, arrays, strict=True)
    ]


def _windows_with_data(pixels: xr.Variable, axes: Axes, lacking: np.ndarray, count: int) -> list[Window]:
    """For the images that are mostly nodata, well-filled windows. This reads every chunk."""
    valid = xr.DataArray(_has_data(pixels, axes))
    coarse = valid.coarsen(dict.fromkeys(axes.grid, _SIDE), boundary="pad").sum().values  # type: ignore[attr-defined]
    places: set[tuple[int, int]] = set()
    for filled in coarse.reshape(-1, *coarse.shape[-2:])[lacking]:
        good = np.argwhere(filled > filled.max() / 4) * _SIDE
        places.update(map(tuple, good[:: len(good) * lacking.sum() // (2 * count) + 1].tolist()))
    return [Window(row, column, _SIDE, _SIDE) for row, column in sorted(places)]


def _mosaic(parts: list, axes: Axes, name: str) -> xr.Variable:
    first = parts[0]
    if not isinstance(first, xr.Variable) or set(axes.grid).isdisjoint(first.dims):
        return first
    step, columns = _SIDE + _GAP, isqrt(len(parts) - 1) + 1
    sides = {axes.y: -(-len(parts) // columns) * step - _GAP, axes.x: columns * step - _GAP}
    sizes = dict(first.sizes) | sides
    # Looks and noise stay in range between the windows, where there are no pixels.
    fill = np.nan if name == "pixels" else np.nan_to_num(first.max().values, nan=1)
    mosaic = xr.Variable(tuple(sizes), np.full(tuple(sizes.values()), fill, first.dtype))
    for index, part in enumerate(parts):
        starts = dict(zip(axes.grid, np.multiply(divmod(index, columns), step), strict=True))
        mosaic[{dim: slice(at, at + part.sizes.get(dim, _SIDE)) for dim, at in starts.items()}] = part
    return mosaic
