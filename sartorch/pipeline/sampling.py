"""A bounded sample of a scene, on which scene-wide quantities are fitted."""

from itertools import chain
from math import isqrt

import numpy as np

from sartorch.io.reading import SceneReader
from sartorch.io.scene import Scene
from sartorch.tiling import Window, covering_windows, spread_windows

SAMPLE_VALUES = 2**22
_MIN_PIXELS = 2**18
_SIZE, _GAP = 128, 16


def sample_scene(reader: SceneReader, values: int = SAMPLE_VALUES) -> Scene:
    """The whole scene if it has at most `values` numbers, else a mosaic of windows parted by NaN.

    The sample depends on the scene alone. A channel is empty in it only if it is in the scene.
    """
    pixels = max(values // reader.planes, min(values, _MIN_PIXELS))
    if reader.shape[0] * reader.shape[1] <= pixels:
        return reader.read()
    count = max(pixels // _SIZE**2, 1)
    spread = {window: reader.read(window) for window in spread_windows(reader.shape, _SIZE, count)}
    found = np.sum([_count_data(part) for part in spread.values()], axis=0)
    kept = {window: part for window, part in spread.items() if _count_data(part).any()}
    denser = spread_windows(reader.shape, _SIZE, 16 * count)
    for window in chain(denser, covering_windows(reader.shape, _SIZE, _SIZE)):
        lacking = (found < pixels // 8) & ((found == 0) | (len(kept) < 2 * count))
        if not lacking.any():
            break
        part = reader.read(window)
        if window not in kept and _count_data(part)[lacking].any():
            kept[window], found = part, found + _count_data(part)
    return Scene(_mosaic([part.pixels for part in (kept or spread).values()]), reader.metadata)


def _count_data(part: Scene) -> np.ndarray:
    return np.asarray(np.isfinite(part.intensities).sum(axis=(1, 2)))


def _mosaic(parts: list[np.ndarray]) -> np.ndarray:
    first, step = parts[0], _SIZE + _GAP
    columns = isqrt(len(parts) - 1) + 1
    size = (-(-len(parts) // columns) * step - _GAP, columns * step - _GAP)
    is_covariance = first.ndim == 4
    mosaic = np.full(size + first.shape[2:] if is_covariance else first.shape[:1] + size, np.nan, first.dtype)
    for index, part in enumerate(parts):
        row, column = divmod(index, columns)
        height, width = part.shape[:2] if is_covariance else part.shape[1:]
        Window(row * step, column * step, height, width).crop(mosaic)[...] = part
    return mosaic
