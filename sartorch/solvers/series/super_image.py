"""The mean over dates that guides them all: without what one date alone shows, and without seams."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.kernels.tracing import known_true
from sartorch.linalg.packing import trace
from sartorch.speckle.estimation.spatial_fit import ramp
from sartorch.speckle.smoothing import gaussian_blur, masked_blur

# In standard deviations of the other dates.
_OUTLIER = 3.5
_FEATHER = 4.0


class Dates(NamedTuple):
    """Some dates as ``(dates, bands, ., H, W)``, over their gains. ``lasting`` is a share of the noise."""

    planes: Tensor
    mask: Tensor
    looks: Tensor
    lasting: Tensor
    floor: Tensor | None


class SuperImage(NamedTuple):
    """As ``(bands, ., H, W)``."""

    planes: Tensor
    mask: Tensor
    looks: Tensor
    floor: Tensor | None


def super_image(runs: Callable[[], Iterable[Dates]]) -> SuperImage:
    """The weighted mean of the dates, which are visited twice and never held together."""
    moments: Tensor | int = 0
    for dates in runs():
        level, valid = _level(dates), dates.mask.to(dates.planes.dtype)
        moments = moments + torch.stack([valid, valid * level, valid * level.square()]).sum(1)
    assert isinstance(moments, Tensor)
    sums: list[Tensor | int] = [0] * 5
    for dates in runs():
        weight = dates.looks * _feathered(dates) * _typicality(_level(dates), dates.looks, moments)
        passing, lasting = (1 - dates.lasting) / dates.looks, dates.lasting / dates.looks
        terms = [weight, weight * dates.planes, weight.square() * passing, weight * lasting]
        terms += [] if dates.floor is None else [weight * dates.floor]
        sums = [total + term.sum(0) for total, term in zip(sums, terms, strict=False)]
    total, planes, passing, lasting, *floor = (torch.as_tensor(value) for value in sums)
    mask = moments[0] > 0
    total = torch.where(mask, total, 1)
    # The looks are kept smooth, since weights that follow the speckle would show it to the network again.
    variance = masked_blur(passing / total.square() + lasting / total, mask, 1.5, radius=3)
    return SuperImage(planes / total, mask, 1 / variance.clamp(min=1e-3), floor[0] / total if floor else None)


def _level(dates: Dates) -> Tensor:
    span = masked_blur(trace(dates.planes).flatten(0, 1), dates.mask.flatten(0, 1), 0.7, radius=1)
    return span.clamp(min=1e-12).log().view(dates.mask.shape)


def _typicality(level: Tensor, looks: Tensor, moments: Tensor) -> Tensor:
    """1, or less where a date stands out from all the others. A change that many dates share stays in."""
    count, first, second = moments
    others = (count - 1).clamp(min=1)
    mean = (first - level) / others
    # Few dates say little of their spread, so speckle's own counts as three more.
    squares = ((second - level.square()) - others * mean.square()).clamp(min=0)
    deviation = ((squares + 3 * (0.3 / looks + 0.01)) / (others + 2) * (1 + 1 / others)).sqrt()
    bright = (-2 * (level - mean - _OUTLIER * deviation).clamp(0, 10)).exp()
    dark = ramp((mean - level) / deviation, _OUTLIER + 3, _OUTLIER + 1).clamp(min=0.02)
    return torch.where(count > 1, bright * torch.where(count > 3, dark, 1), 1)


def _feathered(dates: Dates) -> Tensor | float:
    """Weights that fade towards the edge of each date's footprint."""
    if known_true(dates.mask):
        return 1.0
    valid = dates.mask.to(dates.planes.dtype)
    inside = gaussian_blur(valid.flatten(0, 1), _FEATHER, radius=8).view(valid.shape)
    return valid * ramp(inside, 0.5, 1.0).clamp(min=0.02)
