"""Looks and correlation of a series, from ratios between dates, in which the scene's texture cancels."""

import torch
from torch import Tensor

from sartorch.speckle.correlation import estimate_correlation
from sartorch.speckle.looks import estimate_looks
from sartorch.speckle.patches import BLOCK, coarse_scatter, flatness_weights, sample_blocks
from sartorch.speckle.spatial_fit import inverse_trigamma, patch_count
from sartorch.speckle.variogram import MAX_CORRELATION, MAX_LOOKS
from sartorch.tasks.change.series import Series

Pair = tuple[float, float]

_MOST_DATE_PAIRS = 6
# Speckle of correlation 0.8 has lost all but 0.4% of it at this distance.
_FAR_LAG = 5
_FEWEST_PIXEL_PAIRS = 64
# A correlation within this many standard errors of zero counts as none.
_SIGNIFICANT = 3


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


def window_area(side: Tensor, correlation: Pair) -> Tensor:
    """The pixels that are worth one independent sample, in the mean of a square window of this side."""
    lags = torch.arange(1, 9, dtype=side.dtype, device=side.device)
    overlap = (1 - lags / side[..., None].clamp(min=1)).clamp(min=0)
    rows, columns = (1 + 2 * (overlap * value ** lags.square()).sum(-1) for value in correlation)
    return rows * columns


def _squared_differences(series: Series) -> tuple[Tensor, Tensor]:
    """Their weighted sums and counts ``(4,)``: near along both axes, then far along both."""
    dates, channels = series.intensities.shape[:2]
    first = (
        torch.linspace(0, dates - 2, min(dates - 1, _MOST_DATE_PAIRS)).round().long().to(series.mask.device)
    )
    both = torch.cat([series.intensities[first], series.intensities[first + 1]], 1).detach()
    patches = max(2 * patch_count(channels) // len(first), 16)
    sampled = sample_blocks(both, series.mask[first] & series.mask[first + 1], patches)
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
