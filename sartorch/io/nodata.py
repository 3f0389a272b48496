"""Which pixels hold no data: declared values, fill values and solid areas of zeros."""

from collections.abc import Sequence

import numpy as np

from .raster import Band

#: Zeros are fill if they make a square, a run along a row or column, or a run from the edge,
#: of at least this many pixels. Noise that was clipped at zero does not, in practice.
_SQUARE, _RUN, _RUN_FROM_EDGE = 7, 32, 8
#: How far around a window its zeros must be known for the answer not to depend on the window.
MARGIN = _RUN - 1

_CUSTOMARY_FILLS = (-99, -999, -9999, -32767, -32768, -99999)
_HUGE = 1e36


def missing(
    bands: Sequence[Band], stored: Sequence[np.ndarray], is_power: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For bands (h, w) that make one channel or matrix: where they lack data, and are all zero."""
    absent = np.zeros(stored[0].shape, bool)
    zero = np.ones(stored[0].shape, bool)
    for band, plane in zip(bands, stored, strict=True):
        zero &= plane == 0
        if plane.dtype.kind in "fc":
            absent |= ~(np.abs(plane) < np.float32(_HUGE))
        if band.nodata:
            absent |= _equals(plane, band.nodata)
        if is_power and plane.dtype.kind != "u" and (plane <= max(_CUSTOMARY_FILLS)).any():
            # Scaled integers pass through the small ones: -999 may be -9.99 dB.
            fills = _CUSTOMARY_FILLS[2:] if plane.dtype.kind == "i" else _CUSTOMARY_FILLS
            absent |= np.isin(plane, fills)
    # A declared zero counts only in all bands at once: a cross term or a Q may well be zero.
    if any(band.nodata == 0 for band in bands):
        absent |= zero
    return absent, zero


def _equals(plane: np.ndarray, value: float) -> np.ndarray:
    """Equality with a declared value, which a header gives in more digits than float32 has."""
    if plane.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return np.asarray(plane.real == plane.real.dtype.type(value))
    return np.asarray(plane == value)


def solid_zeros(zero: np.ndarray, edges: tuple[bool, bool, bool, bool]) -> np.ndarray:
    """The zeros (h, w) that are fill. `edges`: are top, bottom, left and right the image's own?"""
    if np.count_nonzero(zero) < _RUN_FROM_EDGE:
        return np.zeros_like(zero)
    top, bottom, left, right = ((_RUN - _RUN_FROM_EDGE) * edge for edge in edges)
    height, width = zero.shape
    tall = np.pad(zero, ((top, bottom), (0, 0)), constant_values=True)
    wide = np.pad(zero, ((0, 0), (left, right)), constant_values=True)
    solid = _opening(zero, _SQUARE, _SQUARE)
    if height >= _RUN_FROM_EDGE:
        solid |= _opening(tall, _RUN, 1)[top : top + height]
    if width >= _RUN_FROM_EDGE:
        solid |= _opening(wide, 1, _RUN)[:, left : left + width]
    return solid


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


def zeros_are_dark(planes: Sequence[np.ndarray], solids: Sequence[np.ndarray]) -> bool:
    """Whether solid zeros are the darkest grey of a picture, and not fill.

    The picture fades into dark water, whereas it stops at fill in full brightness.
    """
    values = np.concatenate([plane[plane > 0] for plane in planes])
    levels = np.unique(values).size
    if not 1 < levels <= 256:
        return levels == 1  # With one other level it is a mask, of which zero is one class.
    rims = []
    for plane, solid in zip(planes, solids, strict=True):
        padded = np.pad(solid, 1)
        beside = padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
        rims.append(plane[beside & (plane > 0)])
    rim = np.concatenate(rims)
    return bool(rim.size and np.quantile(rim, 0.25) < 0.2 * np.median(values))
