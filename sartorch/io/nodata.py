"""Which pixels hold no data: declared values, customary ones, and solid areas of any one value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .raster import Band

Edges = tuple[bool, bool, bool, bool]  # top, bottom, left, right

#: A value is fill where it makes a square, a run along a row or column, or a run from the edge, of at
#: least this many pixels. Where noise was clipped to the same value, chance makes those too, and
#: only the second set counts.
_SHAPES, _SHAPES_AMONG_CLIPPED = (7, 32, 8), (16, 64, 48)
#: Fill also takes in the pixels of its value that lie this near, such as the tips of a ragged border.
_REACH = 4

_CUSTOMARY_FILLS = (-99, -999, -9999, -32767, -32768, -99999)
_HUGE = 1e36


class Fill(NamedTuple):
    """A stored value that is nodata where it is solid. If `is_clipped`, it is also scattered in the data."""

    value: float
    is_clipped: bool = False

    @property
    def margin(self) -> int:
        """How far around a window the values must be known for the answer not to depend on the window."""
        return _SHAPES_AMONG_CLIPPED[1] if self.is_clipped else _SHAPES[1] + _REACH

    def covers(self, equal: np.ndarray, edges: Edges) -> np.ndarray:
        """Which of the pixels (h, w) that have this value are nodata."""
        solid = solid_zeros(equal, edges, self.is_clipped)
        for _ in range(_REACH if not self.is_clipped and solid.any() else 0):
            solid = grown(solid) & equal
        return solid


def missing(
    bands: Sequence[Band], stored: Sequence[np.ndarray], is_power: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For bands (h, w) that make one channel or matrix: where they lack data, and are all zero."""
    absent, zero = np.zeros(stored[0].shape, bool), all_equal(stored, 0)
    for band, plane in zip(bands, stored, strict=True):
        if band.nodata and not np.isnan(band.nodata):
            absent |= _equals(plane, band.nodata)
        if plane.dtype.kind == "u" or not plane.size:
            continue
        # Most windows have none of these values, which their extremes tell at little cost.
        parts = np.ascontiguousarray(plane).view(plane.real.dtype)
        low, high = float(parts.min()), float(parts.max())
        if not -_HUGE < low <= high < _HUGE:
            absent |= ~(np.abs(plane) < np.float32(_HUGE))
            low = float(np.fmin.reduce(parts, axis=None))
        if is_power and low <= max(_CUSTOMARY_FILLS):
            # Scaled integers pass through the small ones: -999 may be -9.99 dB.
            for fill in _CUSTOMARY_FILLS[2:] if plane.dtype.kind == "i" else _CUSTOMARY_FILLS:
                absent |= fill >= low and plane == fill
    # A declared zero counts only in all bands at once: a cross term or a Q may well be zero.
    if any(band.nodata == 0 for band in bands):
        absent |= zero
    return absent, zero


def all_equal(planes: Sequence[np.ndarray], value: float) -> np.ndarray:
    equal = np.asarray(planes[0] == value)
    for plane in planes[1:] if equal.any() else ():
        equal &= plane == value
    return equal


def _equals(plane: np.ndarray, value: float) -> np.ndarray:
    """Equality with a declared value, which a header gives in more digits than float32 has."""
    if plane.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return np.asarray(plane.real == plane.real.dtype.type(value))
    return np.asarray(plane == value)


def solid_zeros(zero: np.ndarray, edges: Edges, is_clipped: bool = False) -> np.ndarray:
    """The set pixels (h, w) that make a shape of fill. `edges`: which sides are the image's own."""
    square, run, from_edge = _SHAPES_AMONG_CLIPPED if is_clipped else _SHAPES
    if np.count_nonzero(zero) < from_edge or zero.all():
        return zero & (zero.size >= from_edge and zero.all())
    top, bottom, left, right = ((run - from_edge) * edge for edge in edges)
    height, width = zero.shape
    tall = np.pad(zero, ((top, bottom), (0, 0)), constant_values=True)
    wide = np.pad(zero, ((0, 0), (left, right)), constant_values=True)
    solid = _opening(zero, square, square)
    if height >= from_edge:
        solid |= _opening(tall, run, 1)[top : top + height]
    if width >= from_edge:
        solid |= _opening(wide, 1, run)[:, left : left + width]
    return solid


def grown(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, 1)
    return np.asarray(mask | padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:])


def _opening(mask: np.ndarray, height: int, width: int) -> np.ndarray:
    """The union of all rectangles of this size that fit in `mask`."""
    if mask.shape[0] < height or mask.shape[1] < width:
        return np.zeros_like(mask)
    corners = _all_of_run(_all_of_run(mask, height).T, width).T
    outside = ~np.pad(corners, ((height - 1,) * 2, (width - 1,) * 2))
    return ~_all_of_run(_all_of_run(outside, height).T, width).T


def _all_of_run(mask: np.ndarray, length: int) -> np.ndarray:
    """Row i of the result: whether rows i to i + length - 1 are all set."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        mask = mask[:-step] & mask[step:]
        covered += step
    return mask


def steps(windows: Sequence[np.ndarray], lag: int) -> np.ndarray:
    """The sizes of the differences between pixels `lag` apart along a row, where both are finite."""
    with np.errstate(invalid="ignore"):
        sizes = np.concatenate([np.abs(window[:, lag:] - window[:, :-lag]).ravel() for window in windows])
    return np.asarray(sizes[np.isfinite(sizes)])
