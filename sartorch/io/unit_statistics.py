"""What the values of an image say about its units.

The logarithm of L-look intensity has the cumulants k_n = polygamma(n - 1, L), and that of amplitude has
k_n / 2^n. So, whatever L and the scale are:

                    intensity     amplitude
    k2              up to 1.64    up to 0.41
    -k3 / k2^2      0.9 to 1      1.8 to 2      ("skew")
    k4 / k2^3       1.5 to 2      6 to 8        ("tails")

Texture raises k2 and the tails, and lowers the skew. A real multi-look amplitude can therefore pass
for an intensity on skew alone, and often neither can be ruled out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOSTLY_NEGATIVE = "most values are negative"

_BLOCK = 8
_MIN_BLOCKS = 8
_MAX_DB = 150
_DB_VARIANCE = 80  # That of one look is 31, and texture adds to it.
_BELOW_NOISE_FLOOR = 0.02  # As an amplitude, -34 dB.
_LINEAR = ("intensity", "amplitude")


class Evidence(NamedTuple):
    """The units that the values allow; `likely` if they make one of several much more probable."""

    possible: tuple[str, ...]
    reason: str
    likely: str | None = None
    grey_levels: bool = False
    doubtful: bool = False  # There are signs that it is not plain power.


class _Speckle(NamedTuple):
    variance: float
    skew: float
    skew_error: float
    tails: float
    structure: float  # the share of a block's variance that lies between its quarters


def units_from_values(samples: Sequence[Sequence[np.ndarray]]) -> Evidence:
    """Judge `samples[band][window]`, each (h, w) with NaN as nodata. All bands share their units."""
    windows = [window for band in samples for window in band]
    values = np.concatenate([window[np.isfinite(window)] for window in windows])
    if not values.size:
        return Evidence((*_LINEAR, "db"), "there is no data", "intensity")
    values = values[:: max(values.size // 2**18, 1)].astype(np.float64)
    low, median, high = np.quantile(values, [0.001, 0.5, 0.999])
    if low == high and low >= 0:
        return Evidence((*_LINEAR, "db"), "the image is constant", "intensity")
    blocks = np.concatenate([_blocks(window) for window in windows])
    if low < -0.01 * high:
        return _judge_signed(values, blocks, low, median, high)
    levels = values * 255
    grey_levels = bool(high <= 1 and (np.abs(levels - np.rint(levels)) < 1e-3).mean() > 0.99)
    step = 1 / 255 if grey_levels else float((values == np.rint(values)).all())
    # Rounding distorts the logarithm of the first few levels.
    speckle = _measure(blocks[(blocks.min(axis=(1, 2)) > 0) & (blocks.mean(axis=(1, 2)) > 16 * step)])
    evidence = _judge_positive(speckle, float(np.median(values[values > 0])), could_be_db=3 < high < _MAX_DB)
    if low < 0 and len(evidence.possible) > 1 and not evidence.likely and (values < 0).mean() > 0.005:
        return Evidence(evidence.possible, "slightly negative values, as noise removal leaves", "intensity")
    return evidence._replace(grey_levels=grey_levels)


def _judge_signed(values: np.ndarray, blocks: np.ndarray, low: float, median: float, high: float) -> Evidence:
    """Clearly negative values are dB, or intensities from which thermal noise was subtracted."""
    spread = float(np.subtract(*np.quantile(values, [0.9, 0.1])))
    could_be_db = low > -_MAX_DB and high < _MAX_DB
    if could_be_db and median < -3.2:
        return Evidence(("db",), MOSTLY_NEGATIVE)
    # Around its local mean, speckle leans to the bright side in power and to the dark side in dB.
    centred = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    variances = (centred**2).mean(axis=(1, 2))
    leans = (centred**3).mean(axis=(1, 2))[variances > 0] / variances[variances > 0] ** 1.5
    lean = float(np.median(leans)) if len(leans) >= _MIN_BLOCKS else np.nan
    if could_be_db and spread > 1 and lean < -0.08:
        return Evidence(("db",), "values of both signs, with the speckle of dB")
    leaning = 0.6 if could_be_db and spread > 3 else 0.3
    if high > -1.5 * low and (lean > leaning or (spread < 0.5 and not lean < 0)):
        return Evidence(("intensity",), "slightly negative values, as noise removal leaves")
    possible = (*_LINEAR, "db") if could_be_db else _LINEAR
    return Evidence(possible, f"values from {low:.3g} to {high:.3g}", doubtful=True)


def _judge_positive(speckle: _Speckle | None, median: float, could_be_db: bool) -> Evidence:
    possible = (*_LINEAR, "db") if could_be_db else _LINEAR
    if speckle is None and 0 < median < _BELOW_NOISE_FLOOR:
        return Evidence(possible, "the level is that of calibrated intensity", "intensity")
    if speckle is None:
        return Evidence(possible, "too little speckle to judge by")
    variance, skew, error, tails, structure = speckle
    if variance > 0.9:
        return Evidence(("intensity",), "the speckle is too strong for amplitude")
    if (
        could_be_db
        and median > 8
        and variance * median**2 < _DB_VARIANCE
        and not (abs(skew - 1.5) + 2 * error < 1.5 and tails < 10)
    ):
        likely = "db" if skew - 3 * error > 3 else None
        return Evidence(possible, "the values may be uncalibrated dB", likely, doubtful=True)
    if 0.004 < variance < 0.6 and skew - 2 * error > 1.3 and skew < 2.6:
        return Evidence(possible, "the speckle is that of amplitude", "amplitude")
    # The single-look amplitude of a town has the cumulants of a two-look intensity, but more structure.
    could_be_town = variance > 0.5 and structure > 0.09
    if 0.65 < skew < 1.3 and skew + 3 * error < 1.6 and tails < 3 and not could_be_town:
        return Evidence(possible, "the speckle is that of intensity", "intensity")
    # As amplitude, this would be a dark scene of under two looks, or one below any noise floor.
    if skew < 1.2 and (
        (median < 0.15 and variance > 0.24 and not could_be_town) or median < _BELOW_NOISE_FLOOR
    ):
        return Evidence(possible, "the level and speckle are those of calibrated intensity", "intensity")
    return Evidence(possible, "the values would fit both intensity and amplitude")


def _blocks(window: np.ndarray) -> np.ndarray:
    """The window's blocks (N, 8, 8) that have no nodata."""
    rows, columns = window.shape[0] // _BLOCK, window.shape[1] // _BLOCK
    grid = window[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    blocks = grid.swapaxes(1, 2).reshape(-1, _BLOCK, _BLOCK)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    return blocks[:: max(len(blocks) // 8192, 1)].astype(np.float64)


def _measure(blocks: np.ndarray) -> _Speckle | None:
    """The log-cumulants of positive blocks, over those with the least structure."""
    logs = np.log(blocks)
    logs = (logs - logs.mean(axis=(1, 2), keepdims=True))[np.ptp(logs, axis=(1, 2)) > 0]
    if len(logs) < _MIN_BLOCKS:
        return None
    half, n = _BLOCK // 2, _BLOCK**2
    structure = logs.reshape(-1, 2, half, 2, half).mean(axis=(2, 4)).var(axis=(1, 2)) / logs.var(axis=(1, 2))
    typical = float(np.median(structure))
    logs = logs[structure <= max(typical, 0.1)].reshape(-1, n)
    m2, m3, m4 = ((logs**power).mean(axis=1) for power in (2, 3, 4))
    usual = m2 < 2.5 * np.median(m2)
    m2, m3, m4 = m2[usual], m3[usual], m4[usual]
    # Fisher's unbiased k-statistics.
    k2 = float(m2.mean()) * n / (n - 1)
    k3 = m3 * n**2 / ((n - 1) * (n - 2))
    k4 = ((n + 1) * m4 - 3 * (n - 1) * m2**2) * n**2 / ((n - 1) * (n - 2) * (n - 3))
    error = float(k3.std()) / len(k3) ** 0.5
    return _Speckle(k2, -float(k3.mean()) / k2**2, error / k2**2, float(k4.mean()) / k2**3, typical)
