"""A bounded sample of a raster's stored values, by which all is decided about it."""

from collections.abc import Mapping
from itertools import chain
from math import ceil

import numpy as np

from sartorch.tiling import Window, covering_windows, spread_windows

from . import nodata
from .raster import WHOLE_VALUES, Band, Raster

Probes = dict[Window, dict[int, np.ndarray]]

_SIZE = 128
#: What a sample may decompress.
_DECODED_BYTES = 2**28


def probe(raster: Raster, bands: Mapping[int, Band]) -> Probes:
    """Stored values by window and band, from all over the scene, with some data in them if it has any."""
    indexes, shape = list(bands), raster.shape

    def read(window: Window) -> dict[int, np.ndarray]:
        return dict(zip(indexes, raster.read(window, indexes), strict=True))

    def count_data(stored: dict[int, np.ndarray]) -> int:
        """Fill of any value repeats along its rows, and data does not."""
        return max(
            int(np.count_nonzero((x[:, 1:] != x[:, :-1]) & ~nodata.missing([bands[i]], [x], False)[0][:, 1:]))
            for i, x in stored.items()
        )

    if shape[0] * shape[1] * len(indexes) <= WHOLE_VALUES:
        return {Window.whole(shape): read(Window.whole(shape))}
    count = int(np.clip(WHOLE_VALUES // (_SIZE**2 * len(indexes)), 4, 64))
    probes = {window: read(window) for window in cheap_windows(raster, _SIZE, count)}
    found = sum(map(count_data, probes.values()))
    side = 512 if len(indexes) <= 16 else _SIZE
    height, width = _region(raster, side)
    parts = (
        Window(region.row + part.row, region.column + part.column, *part.shape)
        for region in covering_windows(shape, height, width)
        for part in covering_windows(region.shape, side, side)
    )
    for window in parts:
        if found >= _SIZE**2 or len(probes) >= count + 8:
            break
        if fresh := count_data(stored := read(window)):
            probes[window], found = stored, found + fresh
    return probes


def is_costly(raster: Raster, size: int, count: int) -> bool:
    """Whether `count` evenly spread windows would decompress more than a sample should."""
    if raster.block is None:
        return False
    height, width = raster.block
    windows = spread_windows(raster.shape, size, count)
    rows = set(chain(*(range(w.row // height, ceil((w.row + w.height) / height)) for w in windows)))
    columns = set(chain(*(range(w.column // width, ceil((w.column + w.width) / width)) for w in windows)))
    return len(rows) * height * len(columns) * width * raster.pixel_bytes > _DECODED_BYTES


def cheap_windows(raster: Raster, size: int, count: int) -> list[Window]:
    """About `count` windows: evenly spread, or gathered in a few blocks if those are large."""
    if not is_costly(raster, size, count):
        return spread_windows(raster.shape, size, count)
    height, width = _region(raster, size)
    grid = ceil(raster.shape[0] / height), ceil(raster.shape[1] / width)
    affordable = int(np.clip(_DECODED_BYTES // (height * width * raster.pixel_bytes), 1, count))
    rows = int(np.clip(round((affordable * grid[0] / grid[1]) ** 0.5), 1, min(grid[0], affordable)))
    columns = min(affordable // rows, grid[1])
    windows = []
    for i, j in np.ndindex(rows, columns):
        row, column = int((i + 0.5) * grid[0] / rows) * height, int((j + 0.5) * grid[1] / columns) * width
        region = Window(row, column, height, width).grown(0, raster.shape)
        for part in spread_windows(region.shape, size, max(count // (rows * columns), 1)):
            windows.append(Window(row + part.row, column + part.column, *part.shape))
    return windows


def _region(raster: Raster, size: int) -> tuple[int, int]:
    """The fewest whole blocks that are `size` pixels a side."""
    height, width = raster.block or (1, 1)
    return ceil(size / height) * height, ceil(size / width) * width
