"""Telling by metadata and values what is not backscatter: masks, angles, heights, phases and ratios."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from sartorch import names

from . import nodata
from .probing import Probes
from .raster import Band

CLASSES, PHASE, SMOOTH, SPECKLED = "a map of classes", "a phase", "a smooth field", "speckled"

_MAX_CLASSES = 32
_SIDE = 192
_OTHER_UNITS = {
    *("deg", "degree", "degrees", "degrees_north", "degrees_east", "rad", "radian", "radians", "phase"),
    *("abs_phase", "m", "meter", "meters", "metre", "metres", "coherence", "class", "flag", "flags"),
}


def ancillary_bands(bands: Mapping[int, Band], probes: Probes) -> set[int]:
    """The real bands that are not backscatter. Values count only beside a band that has speckle."""
    real = {index: band for index, band in bands.items() if band.dtype.kind != "c"}
    found = {index for index, band in real.items() if is_labelled_ancillary(band)}
    doubtful = [i for i, band in real.items() if i not in found and not _is_labelled_backscatter(band)]
    if doubtful and len(bands) - len(found) > 1:
        windows = {index: sample_values(band, index, probes) for index, band in real.items()}
        looks = {index: appearance(windows[index]) for index in real if index not in found}
        if len(real) < len(bands) or SPECKLED in looks.values():
            found |= {index for index in doubtful if looks[index] in (CLASSES, PHASE, SMOOTH)}
        if len(looks) == 3 and (last := max(looks)) in doubtful and _is_ratio([windows[i] for i in looks]):
            found.add(last)
    return found


def is_labelled_ancillary(band: Band) -> bool:
    return band.is_coded or band.unit.strip().lower() in _OTHER_UNITS or names.is_ancillary(band.name)


def _is_labelled_backscatter(band: Band) -> bool:
    return names.is_backscatter(band.name) or names.polarisation(band.name) == band.name.upper() != ""


def sample_values(band: Band, index: int, probes: Probes) -> list[np.ndarray]:
    """A few real windows of a band, those that vary most, with NaN as nodata."""
    pieces = [
        stored[index][row : row + _SIDE, column : column + _SIDE]
        for stored in probes.values()
        for row in range(0, stored[index].shape[0], _SIDE)
        for column in range(0, stored[index].shape[1], _SIDE)
    ]
    pieces.sort(key=lambda x: -np.count_nonzero(np.abs(x[::4, 1:].astype(np.float32) - x[::4, :-1]) > 0))
    windows = [band.values(piece, np.dtype(np.float32)) for piece in pieces[:4]]
    for window, piece in zip(windows, pieces, strict=False):
        window[nodata.missing([band], [piece], is_power=True)[0]] = np.nan
    return windows


def appearance(windows: Sequence[np.ndarray]) -> str:
    """CLASSES, PHASE, SMOOTH or SPECKLED; "" if the values are none of these for sure."""
    values = np.concatenate([window[np.isfinite(window)] for window in windows])
    near, far = (nodata.steps(windows, lag) for lag in (1, 8))
    if min(near.size, far.size) < 64 or values.min() == values.max():
        return ""
    if (near == 0).mean() > 0.8 and (values == np.rint(values)).all():
        return CLASSES if np.unique(values).size <= _MAX_CLASSES else ""
    ends = np.array([values.min(), values.max()])
    # Wrapped values crowd up to both ends, where those of power thin out.
    for turn in ([-np.pi, np.pi], [0, 2 * np.pi]):
        if np.abs(ends - turn).max() < 0.02 and (values > turn[1] - 0.3).mean() > 0.002:
            return PHASE
    if not (near.any() and far.any()):
        return ""
    # Steps of zero are fill. Speckle is as rough over one pixel as over eight, and terrain is not.
    varying = np.median(far[far > 0])
    step = np.quantile(near, 1 - 0.5 * (far > 0).mean())
    contrast = step / np.median(np.abs(values[values != 0]))
    if step < 0.25 * varying and contrast < 0.03:
        return SMOOTH
    return SPECKLED if step > 0.3 * varying and contrast > 0.04 else ""


def _is_ratio(bands: Sequence[Sequence[np.ndarray]]) -> bool:
    """Whether the third band is the quotient or the difference of the first two, as in a colour composite."""
    *pair, third = (band[0] for band in bands)
    if not pair[0].shape == pair[1].shape == third.shape:
        return False
    valid = np.isfinite(pair[0] + pair[1] + third) & (pair[0] != 0) & (pair[1] != 0) & (pair[0] != pair[1])
    return valid.sum() >= 64 and any(
        np.isclose(combine(first[valid], second[valid]), third[valid], rtol=1e-3).mean() > 0.95
        for first, second in permutations(pair)
        for combine in (np.divide, np.subtract)
    )
