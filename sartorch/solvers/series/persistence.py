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
# Lasting speckle per unit of the variance that is gained between close and distant dates.
_PER_DECAY = 2.5
# What a date's own estimate of its looks counts for, beside a pair's.
_PRIOR = 0.02


class Persistence(NamedTuple):
    """Of each date and band: the ``looks`` ``(T, C)``, the ``lasting`` share, the ``correlation``."""

    looks: Tensor
    lasting: Tensor
    correlation: Tensor


def pairs_of(dates: int) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """Pairs of neighbouring dates, and of dates half the series apart."""
    half = (dates + 1) // 2
    far = [(t, (t + half) % dates) for t in range(dates if dates % 2 else half)]
    return [(t, t + 1) for t in range(dates - 1)], far if dates > 1 else []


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
    """From :func:`measure_ratio` of each pair, ``(pairs, C, 4)``, and from each date ``(T, C)`` alone."""
    own = looks.polygamma(1)
    alone, both = own.mean(0), near.sum(0) + far.sum(0)
    within, steps = _variance(both), (both[:, 1:2] - both[:, 2:]) / both[:, :1].clamp(min=1e-9)
    # A cell's own mean has absorbed some of its speckle.
    absorbed = torch.ones_like(within)
    for _ in range(3):
        of_logs = (1 - steps / (within * absorbed)[:, None].clamp(min=1e-12)).clamp(0, 0.9)
        absorbed = 1 / (1 - shared_area(of_logs).clamp(max=24) / _CELL**2)
    close, distant = (absorbed * _variance(pairs.sum(0) + 1e-3 * both) for pairs in (near, far))
    is_measured = ramp(both[:, 0], 2, 8)
    passing = alone.lerp(0.3 * close + 0.7 * distant, is_measured).minimum(1.2 * alone)
    chance = 0.8 * distant * (shared_area(of_logs) / both[:, 0].clamp(min=1)).sqrt()
    # No product has this little speckle unless its dates are copies of each other.
    are_copies = ramp(passing, 0.02, 0.005) * ramp(passing / alone, 0.3, 0.1)
    unexplained = (alone - passing).clamp(min=0)
    lasting = (
        (_PER_DECAY * (distant - close - chance))
        .clamp(min=0)
        .minimum(unexplained)
        .lerp(unexplained, are_copies)
    )
    trusted = is_measured * (1 - are_copies)
    if not given:
        relative = (own / alone).lerp(_relative_variance(near, far, own / alone), trusted)
        looks = inverse_trigamma(relative * (passing + lasting)).clamp(1, 1000)
    # The logarithm weakens a correlation.
    middle = looks.median(0).values
    temporal = 1 - (1 - of_logs) ** ((middle * middle.polygamma(1)) ** 0.85)[:, None]
    correlation = correlation.median(0).values.lerp(temporal, trusted[:, None]).expand_as(correlation)
    return Persistence(looks, (lasting / (passing + lasting).clamp(min=1e-12)).expand_as(looks), correlation)


def _variance(sums: Tensor) -> Tensor:
    return sums[..., 1] / sums[..., 0].clamp(min=1e-9)


def _relative_variance(near: Tensor, far: Tensor, prior: Tensor) -> Tensor:
    """Each date's variance over the mean, ``(T, C)``, by least squares: a pair has the mean of its two."""
    eye = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    pairs = [pair for kind in pairs_of(len(prior)) for pair in kind]
    if not pairs:
        return prior
    design = torch.stack([eye[first] + eye[second] for first, second in pairs]) / 2
    ratios = torch.cat([_variance(sums) / _variance(sums.sum(0)).clamp(min=1e-12) for sums in (near, far)])
    cells = torch.cat([near, far])[..., 0]
    weighted = design.T * (cells / (cells + 50)).T[:, None]
    known = (weighted @ ratios.T[..., None])[..., 0] + _PRIOR * prior.T
    return torch.linalg.solve_ex(weighted @ design + _PRIOR * eye, known).result.T.clamp(min=0.05)
