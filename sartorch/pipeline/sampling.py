"""A bounded sample of a scene or a series, on which scene-wide quantities are fitted."""

from collections.abc import Callable
from itertools import chain
from math import isqrt

import numpy as np

from sartorch.io.reading import SceneReader
from sartorch.io.scene import Scene
from sartorch.pipeline.patches import Patch, has_data
from sartorch.tiling import Window, covering_windows, spread_windows

SAMPLE_VALUES = 2**22
_MIN_PIXELS = 2**18
# A scene that is not taken whole gives this share of its pixels, and at least a quarter of the limit.
_SHARE = 1 / 32
_SIDE, _GAP = 128, 16


def sample_scene(reader: SceneReader, values: int = SAMPLE_VALUES) -> Scene:
    """The whole scene if it has at most `values` numbers, else a mosaic of windows parted by NaN.

    The sample depends on the scene alone. A channel is empty in it only if it is in the scene.
    """
    pixels = sample_pixels(reader.shape, reader.planes, values)
    sample = sample_patches(
        lambda window: Patch(reader.read(window).pixels), reader.shape, pixels, scene=reader
    )
    return Scene(sample.pixels, reader.metadata)


def sample_pixels(shape: tuple[int, int], planes: int, values: int = SAMPLE_VALUES) -> int:
    """The size of a scene's sample."""
    least, area = min(values, _MIN_PIXELS), shape[0] * shape[1]
    most = max(values // planes, least)
    return area if area <= most else int(np.clip(area * _SHARE, max(most // 4, least), most))


def sample_patches(
    read: Callable[[Window], Patch],
    shape: tuple[int, int],
    pixels: int,
    gap: int = _GAP,
    expected: np.ndarray | bool = True,
    scene: SceneReader | None = None,
) -> Patch:
    """All that `read` gives if `shape` has at most so many `pixels`, else a mosaic of about that many.

    More windows are sought for an image that has few pixels in the first ones, if it is `expected`. The
    windows are gathered in a few places if the blocks of `scene` are too large to decompress many.
    """
    if shape[0] * shape[1] <= pixels:
        return read(Window.whole(shape))
    side = _SIDE if pixels >= 16 * _SIDE**2 else _SIDE // 2
    count = max(pixels // side**2, 1)

    def count_data(patch: Patch) -> np.ndarray:
        return np.asarray(has_data(patch.pixels).sum(axis=(-2, -1)))

    gathers = scene is not None and scene.is_costly(side, count)
    first = scene.sample_windows(side, count) if scene and gathers else _spread(shape, side, count)
    spread = {window: read(window) for window in first}
    found = np.sum([count_data(patch) for patch in spread.values()], axis=0)
    kept = {window: patch for window, patch in spread.items() if count_data(patch).any()}
    for window in chain(_spread(shape, side, 16 * count), covering_windows(shape, side, side)):
        lacking = (found < pixels // 8) & ((found == 0) | (len(kept) < 2 * count)) & expected
        if gathers:  # Less will do, where each window costs so much.
            lacking &= found < 4 * side**2
        if not lacking.any() or len(kept) >= 3 * count + 16:
            break
        if window not in spread and window not in kept and count_data(patch := read(window))[lacking].any():
            kept[window], found = patch, found + count_data(patch)
    pixel_parts, *rasters = zip(*(kept or spread).values(), strict=True)
    return Patch(
        _mosaic(pixel_parts, side, gap, np.nan),
        *(_mosaic(x, side, gap, x[0].max()) if isinstance(x[0], np.ndarray) else x[0] for x in rasters),
    )


def _spread(shape: tuple[int, int], side: int, count: int) -> list[Window]:
    """Windows at multiples of their side, so that each lies in one block of a compressed file."""
    windows = spread_windows(shape, side, count)
    return list(
        dict.fromkeys(w._replace(row=w.row // side * side, column=w.column // side * side) for w in windows)
    )


def _mosaic(parts: tuple[np.ndarray, ...], side: int, gap: int, fill: float) -> np.ndarray:
    first, step = parts[0], side + gap
    columns = isqrt(len(parts) - 1) + 1
    size = (-(-len(parts) // columns) * step - gap, columns * step - gap)
    axis = first.ndim - (4 if np.iscomplexobj(first) else 2)
    mosaic = np.full(first.shape[:axis] + size + first.shape[axis + 2 :], fill, first.dtype)
    for index, part in enumerate(parts):
        row, column = divmod(index, columns)
        Window(row * step, column * step, *part.shape[axis : axis + 2]).crop(mosaic)[...] = part
    return mosaic
