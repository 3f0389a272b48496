"""How much speckle changes between dates, and how much the ground keeps.

One date cannot tell speckle from fine texture. Ratios of dates have no texture, but lack the speckle that dry
ground keeps for weeks, which no mean over dates removes. What one date shows beyond the ratios is therefore
texture or lasting speckle, and counts as speckle as far as close dates are more alike than distant ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.speckle.estimation.correlation import shared_area
from sartorch.speckle.estimation.spatial_fit import inverse_trigamma, ramp
from sartorch.speckle.smoothing import block_means

_CELL = 8
_MOST_PAIRS = 12
_PER_DECAY = 3.0


class Persistence(NamedTuple):
    """Of each date and band: the ``looks`` ``(T, C)``, the ``lasting`` share, the ``correlation``."""

    looks: Tensor
    lasting: Tensor
    correlation: Tensor


def pairs_of(dates: int) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """Pairs of neighbouring dates, and of dates half the series apart."""
    step, half = -(-dates // _MOST_PAIRS), (dates + 1) // 2
    near = [(t, t + 1) for t in range(0, dates - 1, step)]
    return near, [(t, (t + half) % dates) for t in range(0, dates if dates % 2 else half, step)]


def measure_ratio(first: Tensor, second: Tensor, mask: Tensor) -> Tensor:
    """``(C, 4)`` for the log powers ``(C, D, H, W)`` of two dates.

    They are sums over the calmer cells: of 1, of one date's variance, and of its two lag-1 covariances.
    """
    padding = (0, -mask.shape[3] % _CELL, 0, -mask.shape[2] % _CELL)
    ratio, whole = (torch.nn.functional.pad(x, padding) for x in (first - second, mask.to(first.dtype)))
    ratio = ratio - torch.nn.functional.interpolate(block_means(ratio, _CELL), scale_factor=_CELL)
    cells = ratio.unflatten(3, (-1, _CELL)).unflatten(2, (-1, _CELL))
    variance = block_means(ratio.square(), _CELL).mean(1) / 2
    steps = torch.stack([cells.diff(dim=axis).square().mean((1, 3, 5)) / 4 for axis in (3, 5)], 1)
    variance, steps, whole = (
        variance.flatten(1),
        steps.flatten(2),
        block_means(whole, _CELL).flatten(1) > 0.999,
    )
    # The edge of a change inflates the variance far more than the steps between neighbours.
    roughness = torch.where(whole, variance / steps.mean(1).clamp(min=1e-12), torch.nan)
    typical = roughness.nanmedian(1, keepdim=True).values
    weight = ramp((roughness + 1e-6) / (typical + 1e-6), 1.9, 1.4).nan_to_num(0)
    return (
        torch.cat([torch.ones_like(steps[:, :1]), variance[:, None], variance[:, None] - steps], 1)
        * weight[:, None]
    ).sum(2)


def fit_persistence(
    near: Tensor, far: Tensor, looks: Tensor, correlation: Tensor, given: bool
) -> Persistence:
    """From sums of :func:`measure_ratio`, and each date's own ``looks`` ``(T, C)`` and ``correlation``."""
    own = looks.polygamma(1)
    typical, spatial = own.median(0).values, correlation.median(0).values
    both = near + far
    within = both[:, 1] / both[:, 0].clamp(min=1e-9)
    steps = (both[:, 1:2] - both[:, 2:]) / both[:, :1].clamp(min=1e-9)
    # A cell's own mean has absorbed some of its speckle.
    absorbed = torch.ones_like(within)
    for _ in range(3):
        of_logs = (1 - steps / (within * absorbed)[:, None].clamp(min=1e-12)).clamp(0, 0.9)
        absorbed = 1 / (1 - shared_area(of_logs).clamp(max=24) / _CELL**2)
    is_measured = ramp(both[:, 0], 2, 8)
    passing = typical.lerp(absorbed * far[:, 1] / far[:, 0].clamp(min=1e-9), is_measured).minimum(typical)
    share = passing / typical
    decay = 1 - (near[:, 1] * far[:, 0] + 1e-9) / (far[:, 1] * near[:, 0] + 1e-9)
    believed = (_PER_DECAY * (decay - 0.01)).clamp(0, 0.5).maximum(ramp(share, 0.45, 0.05))
    lasting = believed * (typical - passing)
    variance = (own * ((passing + lasting) / typical)).clamp(min=1e-4)
    found = looks if given else (looks * inverse_trigamma(variance) / inverse_trigamma(own)).clamp(1, 1000)
    # The logarithm weakens a correlation.
    middle = found.median(0).values
    temporal = 1 - (1 - of_logs) ** ((middle * middle.polygamma(1)) ** 0.85)[:, None]
    trusted = (is_measured * ramp(share, 0.1, 0.3))[:, None]
    lasting = lasting / (passing + lasting).clamp(min=1e-12)
    return Persistence(
        found, lasting.expand_as(found), spatial.lerp(temporal, trusted).expand_as(correlation)
    )
