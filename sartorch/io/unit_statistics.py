"""What the values of an image say about its units.

The values are read in turn as intensity, amplitude and dB. Each reading gives a level, and a variance and
a skew of the logarithm of power in small blocks. Products crowd in few places of that space: calibrated
backscatter lies between -30 and 0 dB, digital numbers near 40 dB, and looks are mostly 1 or 4 to 6. The
wrong reading doubles or halves the level and changes the variance fourfold. The skew does not change, but
speckle bounds it: L looks give a variance of 1 / L and a skew of -1 / sqrt(L), and texture raises both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

UNITS = ("intensity", "amplitude", "db")
MOSTLY_NEGATIVE, NO_DATA = "most values are negative", "there is no data"

_BLOCK, _MIN_BLOCKS, _MAX_BLOCKS = 8, 6, 1024
_MAX_BANDS, _MAX_VALUES = 4, 2**13
_MAX_DB = 150
_NEPER = np.log(10) / 10  # in a dB

#: Kinds of images: a weight; the level in dB and its spread; the variance and the spread of its logarithm.
#: The weights and spreads are round figures, chosen on the Sentinel-1 test data.
_KINDS = np.array(
    [
        (0.45, -13.5, 6.0, 0.185, 0.28),  # calibrated, 4 to 6 looks: GRD and RTC
        (0.08, -25, 3.0, 0.24, 0.45),  # the same over water
        (0.05, -16, 5.5, 0.06, 0.50),  # 8 to 20 looks
        (0.04, -17, 7.0, 0.015, 1.40),  # filtered or shrunk
        (0.05, -13, 7.0, 0.55, 0.35),  # 2 or 3 looks
        (0.10, -13, 8.0, 1.35, 0.18),  # one look
        (0.08, 36, 10.0, 1.35, 0.18),  # digital numbers: one look
        (0.06, 44, 7.0, 0.19, 0.45),  # GRD
        (0.03, 44, 7.0, 0.03, 1.30),  # filtered or shrunk
        (0.02, 70, 10.0, 0.30, 0.60),  # those that fill 16 bits
        (0.03, -1, 2.0, 0.25, 0.70),  # divided by their mean
        (0.04, 10, 35.0, 0.30, 1.00),  # any
    ]
)
#: Subtracting thermal noise roughens what is not much brighter than this, in dB.
_FLOOR = -25
#: No radar sees much below this, so that only an arbitrary scale gives less.
_DARKEST = -35


class Evidence(NamedTuple):
    """How well each of `UNITS` fits: a log-likelihood, -inf if it cannot be.

    `is_digital`: the values are whole numbers, or a picture's levels divided by 255.
    """

    fits: np.ndarray
    reason: str
    median: float
    is_digital: bool = False
    is_signed: bool = False


class _Speckle(NamedTuple):
    """Of the logarithm of power, in the blocks that edges and targets disturb least."""

    variance: float
    variance_error: float  # of its logarithm
    skew: float
    skew_error: float
    is_pure: bool  # It is white and even, so that there is no texture.


def units_from_values(samples: Sequence[Sequence[np.ndarray]]) -> Evidence:
    """Judge `samples[band][window]`, each (h, w) with NaN as nodata. All bands share their units."""
    samples = samples[:: -(-len(samples) // _MAX_BANDS)]
    values = np.sort(np.concatenate([finite_values(band) for band in samples]))
    if not values.size or values[0] == values[-1] >= 0:
        return Evidence(np.array([3.0, 0, 0]), "the image is constant" if values.size else NO_DATA, 0)
    low, median, high = (float(values[int(share * values.size)]) for share in (0.001, 0.5, 0.999))
    if low < -0.01 * high:
        return _judge_signed(values, samples, low, median, high)
    positive = values[values > 0]
    step = (
        1.0
        if high >= 1 and _on_lattice(values)
        else 1 / 255
        if 0.1 < high <= 1 and _on_lattice(values * 255)
        else 0.0
    )
    # Rounding distorts the logarithm of the first few levels, and clipping that of the least.
    least = max(float(values[0]), 0) if values[0] == values[values.size // 500 + 1] else 0
    fits = np.zeros(3)
    for band in samples:
        blocks = _blocks(band)
        blocks = blocks[(blocks.min(axis=1) > least) & (blocks.mean(axis=1) > 16 * step)]
        blocks = blocks[np.ptp(blocks, axis=1) > 0]
        if len(blocks) >= _MIN_BLOCKS:
            fits += _fit_blocks(blocks) / len(samples) ** 0.5
    reason = "by the level and the speckle"
    if not fits.any():
        is_clipped = not step and (values <= least).mean() > 0.05
        fits, reason = _fit_level(float(np.median(positive[positive >= least])), is_clipped), "by the level"
    fits[1] -= 0.15  # In doubt: fewer files hold amplitude.
    if not 3 < high < _MAX_DB:
        fits[2] = -np.inf
    if (values < 0).mean() > 0.002:
        fits[1] -= (
            6  # Only resampling leaves a negative amplitude, but noise removal leaves many intensities.
        )
    if (converted := _converted_from(positive)) is not None:
        fits[converted] += 8
        reason = "by the steps between the values"
    return Evidence(fits - fits.max(), reason, median, bool(step) and converted is None)


def finite_values(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Some thousands of the values that are not NaN."""
    values = np.concatenate([window[np.isfinite(window)] for window in windows])
    return values[:: (values.size // _MAX_VALUES) | 1].astype(np.float64)


def _on_lattice(values: np.ndarray, tolerance: float = 2e-3) -> bool:
    """Whether nearly all are whole numbers."""
    return bool((np.abs(values - np.rint(values)) < tolerance).mean() > 0.99)


def _converted_from(positive: np.ndarray) -> int | None:
    """The index in `UNITS` by which the sorted values are whole amplitudes, or tenths of a dB."""
    levels = positive[np.diff(positive, prepend=0) > 0]
    if levels.size < 4 or levels.size > 0.5 * positive.size:
        return None
    tenths = 100 * np.log10(levels)
    readings = [(0, np.sqrt(levels)), (0, tenths), (1, 2 * tenths)]
    readings += [(2, 10 ** (levels / 20))] if 6 < np.median(levels) < 70 and levels[-1] < _MAX_DB else []
    found = (
        index for index, numbers in readings if _on_lattice(numbers, 0.01) and np.diff(numbers).min() < 1.5
    )
    return next(found, None)


def _blocks(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Some of the windows' blocks (N, 64) that have no nodata."""
    found = []
    for window in windows:
        rows, columns = window.shape[0] // _BLOCK, window.shape[1] // _BLOCK
        grid = window[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
        blocks = grid.swapaxes(1, 2).reshape(-1, _BLOCK**2)
        found.append(blocks[np.isfinite(blocks).all(axis=1)])
    blocks = np.concatenate(found)
    return blocks[:: -(-len(blocks) // _MAX_BLOCKS) or 1].astype(np.float64)


def _moments(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the skew of each block that varies."""
    centred = blocks - blocks.mean(axis=1, keepdims=True)
    squares = centred * centred
    variances, cubes = squares.mean(axis=1), (squares * centred).mean(axis=1)
    return variances[variances > 0], cubes[variances > 0] / variances[variances > 0] ** 1.5


def _fit_blocks(blocks: np.ndarray) -> np.ndarray:
    logs = np.log(blocks)
    typical = float(np.exp(np.median(logs.mean(axis=1))))
    level, speckle = 10 * np.log10(typical), _speckle_of(logs)
    squared = speckle._replace(variance=4 * speckle.variance)
    # The factors are the Jacobians of the readings' levels.
    fits = [_density(level, speckle), 2 * _density(2 * level, squared), 0.0]
    if typical < _MAX_DB:
        fits[2] = typical * _NEPER * _density(typical, _speckle_of(blocks * _NEPER))
    return np.asarray(np.log(np.maximum(fits, 1e-300)))


def _speckle_of(logs: np.ndarray) -> _Speckle:
    variances, skews = _moments(logs := logs[np.ptp(logs, axis=1) > 0])
    order = np.argsort(variances)
    tenth, fifth, half = (float(variances[order[len(order) // part]]) for part in (10, 5, 2))
    calm = np.clip(skews[order[: len(order) * 3 // 4]], -2, 1)
    error = np.hypot(calm.std() / len(calm) ** 0.5, 0.015)
    quiet = logs[order[: len(order) // 2]].reshape(-1, _BLOCK, _BLOCK)
    # Steps between neighbours have twice the variance of white noise.
    whiteness = (
        min(np.square(np.diff(quiet, axis=axis)).mean() for axis in (1, 2)) / quiet.var(axis=(1, 2)).mean()
    )
    # The amplitude of even forest passes for many looks, unless a large sample is very even.
    evenness = 1.5 if fifth > 0.14 else 1.33 if len(order) >= 200 else 0
    is_pure = bool(whiteness > 1.96 and half < evenness * tenth)
    return _Speckle(fifth, 0.6 * np.log(half / tenth), float(calm.mean()), float(error), is_pure)


def _density(level: float, speckle: _Speckle) -> float:
    """How common images are with this level of power and this speckle."""
    share, mean, spread, usual, usual_spread = _KINDS.T
    variance, variance_error, skew, error, is_pure = speckle
    is_multilook = usual < 1
    usual = usual * np.where(is_multilook, 1 + 10 ** (min(_FLOOR - level, 5) / 10), 1) ** 0.7
    weights = share * _bell(level, mean, spread)
    weights[:-1] /= 1 + 10 ** min((_DARKEST - level) / 3, 100)
    weights *= _bell(np.log(variance), np.log(usual), np.hypot(usual_spread, variance_error))
    flat = -min(0.84 * variance**0.5, 0.775 * variance**0.37)  # That of pure speckle, as measured here.
    dark = float(np.clip((-20 - level) / 6, 0, 0.6))
    multilook = (
        (0.30 - dark / 4) * _bell(skew, flat, error)
        + (0.50 - dark / 2) * _bell(skew, 0.65 * flat, np.hypot(0.22 * flat, error))  # fields and forest
        + (0.20 - dark / 4) * _bell(skew, 0.3 * flat + 0.2, np.hypot(0.14, error))  # towns
        + dark * _bell(skew, 1.25 * flat, np.hypot(0.08, error))  # water less its thermal noise
    )
    # The speckle of one look outweighs any texture, and none is stronger.
    single_look = (_bell(skew, flat, error) + 2 * _bell(skew, -0.72, np.hypot(0.13, error))) / 3
    real = (weights * np.where(is_multilook, multilook, single_look)).sum()
    # Products are seldom pure, and simulations have any level and any looks.
    simulated = is_pure * 30 * _bell(level, 0, 35) * _bell(skew, flat, error) / (1 + (variance / 1.7) ** 16)
    return float(real / (1 + (variance / 2.8) ** 8) + simulated)


def _bell(value: float, centre: np.ndarray | float, spread: np.ndarray | float) -> np.ndarray:
    """Student's density with 9 degrees of freedom, up to a factor: no one surprise rules a reading out."""
    return np.asarray((1 + ((value - centre) / spread) ** 2 / 9) ** -5 / spread)


def _fit_level(median: float, is_clipped: bool) -> np.ndarray:
    """With no speckle to judge by. An image is clipped only near its noise floor."""
    share, mean, spread = (_KINDS[1:2] if is_clipped else _KINDS).T[:3]
    level = 10 * np.log10(median)
    readings = ((level, 1.0), (2 * level, 2.0), (min(median, 1e6), median * _NEPER))
    return np.log([(share * _bell(x, mean, spread)).sum() * jacobian for x, jacobian in readings])


def _judge_signed(
    values: np.ndarray, samples: Sequence[Sequence[np.ndarray]], low: float, median: float, high: float
) -> Evidence:
    """Clearly negative values are dB, or intensities from which thermal noise was subtracted."""

    def only(units: str, reason: str) -> Evidence:
        return Evidence(np.where(np.array(UNITS) == units, 0, -np.inf), reason, median, is_signed=True)

    spread = float(values[values.size * 9 // 10] - values[values.size // 10])
    # Power that was clipped to a tiny number is far below any other dB.
    could_be_db = values[values.size * 3 // 4] > -_MAX_DB and high < _MAX_DB
    if could_be_db and median < -3.2:
        return only("db", MOSTLY_NEGATIVE)
    # Around its local mean, speckle leans to the bright side in power and to the dark side in dB.
    leans = _moments(np.concatenate([_blocks(band) for band in samples]))[1]
    lean = float(np.median(leans)) if len(leans) >= _MIN_BLOCKS else np.nan
    if could_be_db and spread > 1 and lean < -0.08:
        return only("db", "values of both signs, with the speckle of dB")
    leaning = 0.6 if could_be_db and spread > 3 else 0.3
    if (high > -1.5 * low and lean > leaning) or (spread < 0.5 and high > -0.5 * low and not lean < -0.1):
        return only("intensity", "slightly negative values, as noise removal leaves")
    fits = np.array([0, 0, 0 if could_be_db else -np.inf])
    return Evidence(fits, f"values from {low:.3g} to {high:.3g}", median, is_signed=True)
