"""Looks and correlation of a series, from ratios between dates, in which the scene's texture cancels."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.estimation.looks import estimate_looks
from sartorch.speckle.estimation.patches import BLOCK, coarse_scatter, flatness_weights, sample_blocks
from sartorch.speckle.estimation.spatial_fit import inverse_trigamma, patch_count, ramp
from sartorch.speckle.estimation.variogram import MAX_CORRELATION, MAX_LOOKS
from sartorch.speckle.noise import estimate_noise
from sartorch.speckle.smoothing import box_sum
from sartorch.tasks.change.series import Series

Pair = tuple[float, float]

_MOST_DATE_PAIRS = 6
# Speckle of correlation 0.8 has lost all but 0.4% of it at this distance.
_FAR_LAG = 5
_FEWEST_PIXEL_PAIRS = 64
# A correlation within this many standard errors of zero counts as none.
_SIGNIFICANT = 3
_GREY_LEVELS = 256
_LOCAL_SIDE, _LOCAL_LAG, _LEAST_LOCAL_ERROR = 21, 3, 0.05
LOCAL_REACH = _LOCAL_SIDE // 2 + _LOCAL_LAG


def measure_speckle(series: Series) -> tuple[float, Pair]:
    """The looks, and the lag-1 intensity correlation between rows and between columns.

    The log ratio of two dates has the variance ``2 trigamma(L)``. It is measured from differences between
    pixels, so that a change over a wide area cancels too, in the blocks where the ratio is flattest.
    """
    squares, pairs = (tensor.cpu().double() for tensor in _squared_differences(series))
    if pairs.min() < _FEWEST_PIXEL_PAIRS:
        return _from_single_dates(series)
    variance = (squares[2:].sum() / pairs[2:].sum() / 4).clamp(min=1e-12)
    looks = inverse_trigamma(variance).clamp(1, MAX_LOOKS)
    shared = 1 - squares[:2] / pairs[:2] / 4 / variance
    shared = shared * (shared > _SIGNIFICANT * 1.5 / pairs[:2].sqrt()) * (looks < MAX_LOOKS)
    rows, columns = _intensity_correlation(shared, looks).tolist()
    return float(looks), (rows, columns)


def measure_floor(series: Series) -> tuple[float, ...]:
    """The thermal floor that was subtracted from each band, or from the matrices; 0 without evidence.

    Only the dates vote on which it left negative or clipped pixels. Elsewhere it passes for fewer looks.
    """
    step = -(-len(series.planes) // _MOST_DATE_PAIRS)
    planes, mask = series.planes[::step].detach(), series.mask[::step]
    floors = []
    for band in [planes] if series.is_matrix else planes.split(1, 1):
        if len(band.flatten()[:: band.numel() // 2**14 | 1].unique()) <= _GREY_LEVELS:
            floors.append(0.0)  # A picture, whose zeros come from rounding.
            continue
        found = estimate_noise(band, mask)
        shows = ((band[:, : series.size] <= 0) & mask).flatten(1).any(1) | found.clip.isfinite()
        floors.append(
            float(found.floor.where(shows & (found.floor > 0), torch.nan).nanmedian().nan_to_num(0))
        )
    return tuple(floors)


def local_looks(series: Series, looks: float, correlation: Pair) -> Tensor:
    """The looks ``(H, W)`` around each pixel: the scene's, unless the dates there clearly say otherwise.

    It looks ``LOCAL_REACH`` pixels far. Texture and change can only add to the variance that speckle has.
    Texture cancels in a ratio of dates, and change is absent from each date alone, so the least is taken.
    """
    before, after, mask = _date_pairs(series)
    before, after = (date.where(mask, 1).log() for date in (before, after))
    area = float(window_area(torch.tensor(float(_LOCAL_SIDE)), correlation))
    (of_ratio, count), *alone = (
        _local_variance(x, mask, correlation) for x in (before - after, before, after)
    )
    # The margin keeps chance from making one of the dates the least.
    margin = 1 + 2 * (4 * area / count.clamp(min=1)).sqrt()
    variance = midpoint_median(torch.fmin(of_ratio / 2, margin * torch.fmin(alone[0][0], alone[1][0])))
    departure = (inverse_trigamma(variance).clamp(1, MAX_LOOKS) / looks).log().nan_to_num(0)
    error = (4 * area / count.sum(0).clamp(min=1)).sqrt().clamp(min=_LEAST_LOCAL_ERROR)
    return looks * (departure * ramp(departure.abs() / error, 3, 5)).exp()


def midpoint_median(values: Tensor) -> Tensor:
    """The median over the first axis, without NaN. Of an even count, torch's is too low."""
    return (values.nanmedian(0).values - (-values).nanmedian(0).values) / 2


def window_area(side: Tensor, correlation: Pair) -> Tensor:
    """The pixels that are worth one independent sample, in the mean of a square window of this side."""
    lags = torch.arange(1, 9, dtype=side.dtype, device=side.device)
    overlap = (1 - lags / side[..., None].clamp(min=1)).clamp(min=0)
    rows, columns = (1 + 2 * (overlap * value ** lags.square()).sum(-1) for value in correlation)
    return rows * columns


def _local_variance(logs: Tensor, mask: Tensor, correlation: Pair) -> tuple[Tensor, Tensor]:
    """The variance ``(N, H, W)`` of ``(N, C, H, W)`` around each pixel or NaN, and its pairs of pixels."""
    lag = _LOCAL_LAG if max(correlation) > 0.1 else 1
    total, count = torch.zeros_like(logs[:, :1]), torch.zeros_like(logs[:, :1])
    for axis, value, margins in ((2, correlation[0], (0, 0, lag, -lag)), (3, correlation[1], (lag, -lag))):
        if logs.shape[axis] > lag:
            steps = (logs - functional.pad(logs, margins)).abs()
            # Saturated, filled or copied areas have no speckle.
            counted = mask & functional.pad(mask, margins) & (steps > 1e-4)
            total += (steps * counted).sum(1, keepdim=True) / math.sqrt(1 - value ** (lag * lag))
            count += counted.sum(1, keepdim=True)
    total, count = box_sum(total, _LOCAL_SIDE)[:, 0], box_sum(count, _LOCAL_SIDE)[:, 0]
    # A step is nearly Gaussian, with twice a pixel's variance.
    return ((total / count).square() * (math.pi / 4)).where(count >= _FEWEST_PIXEL_PAIRS, torch.nan), count


def _date_pairs(series: Series) -> tuple[Tensor, Tensor, Tensor]:
    """The intensities of pairs of dates, and their mask.

    They lie half the series apart: dry ground keeps its speckle for weeks, and it cancels between neighbours.
    """
    dates = len(series.planes)
    lag = dates // 2
    step = -(-(dates - lag) // _MOST_DATE_PAIRS)
    first, second = slice(0, dates - lag, step), slice(lag, dates, step)
    intensities = series.intensities.detach()
    return intensities[first], intensities[second], series.mask[first] & series.mask[second]


def _squared_differences(series: Series) -> tuple[Tensor, Tensor]:
    """Their weighted sums and counts ``(4,)``: near along both axes, then far along both."""
    before, after, mask = _date_pairs(series)
    patches = max(2 * patch_count(before.shape[1]) // len(before), 16)
    sampled = sample_blocks(torch.cat([before, after], 1), mask, patches)
    # The blocks of all pairs compete, so that a pair with much change gives way to the others.
    blocks, mask = (part.movedim(0, 3).flatten(3)[None] for part in sampled)
    before, after = blocks.chunk(2, 1)
    usable = mask & (before > 0) & (after > 0)
    ratio = torch.where(usable, before.log() - after.log(), 0)
    # Saturated, filled or copied areas have a ratio without speckle.
    valid = (usable & ((ratio - ratio.roll(1, 2)).abs() + (ratio - ratio.roll(1, 3)).abs() > 1e-4)).to(
        ratio.dtype
    )
    # A threshold would feel the slight bias that comes of dropping mildly rough blocks.
    weights = flatness_weights(*coarse_scatter(ratio, valid), outlier=4.0)
    squares, pairs = [], []
    for lag in (1, _FAR_LAG):
        for axis in (2, 3):
            here, there = ([x.narrow(axis, start, BLOCK - lag) for x in (ratio, valid)] for start in (0, lag))
            counted = here[1] * there[1] * weights[:, None, None, None]
            squares.append(((here[0] - there[0]).square() * counted).sum())
            pairs.append(counted.sum())
    return torch.stack(squares), torch.stack(pairs)


def _intensity_correlation(log_correlation: Tensor, looks: Tensor) -> Tensor:
    """Invert ``cov(log a, log b) = sum_n r^n B(n, L) / n``, which holds for the bivariate gamma law."""
    grid = torch.linspace(0, MAX_CORRELATION, 181, dtype=torch.float64)
    n = torch.arange(1, 100, dtype=torch.float64)
    terms = (n.lgamma() + looks.lgamma() - (n + looks).lgamma()).exp() / n
    curve = (grid[:, None] ** n * terms).sum(1) / looks.polygamma(1)
    return grid[(curve - log_correlation[:, None]).abs().argmin(1)]


def _from_single_dates(series: Series) -> tuple[float, Pair]:
    """For a series too small or too sparse for ratios: the estimates of its fullest date."""
    date = int(series.mask.sum((1, 2, 3)).argmax())
    planes, mask = series.planes[date, None, : series.size**2], series.mask[date, None]
    rows, columns = estimate_correlation(planes, mask)[0].tolist()
    return float(estimate_looks(planes, mask)), (rows, columns)
