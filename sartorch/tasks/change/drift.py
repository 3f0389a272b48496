"""How unchanged ground wanders in a long series, beyond its speckle.

Rain, frost and wind shift a whole scene from date to date, and some fields more than others. Over many dates
a test against speckle alone is sure to notice, and marks everything.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.tasks.change.series import Series
from sartorch.tasks.change.speckle import midpoint_median

#: From this many dates on, a pixel's median date tells its usual level.
LONG_SERIES = 6
DB = 10 / math.log(10)
# Rain brightens dry ground by up to 8 dB, and frost darkens a forest by 3. A deeper fall may be a flood.
_HIGHEST_RISE_DB, _DEEPEST_FALL_DB, _COMMON_SHIFTS = 9.0, 5.0, 6.0
_SITES, _FEWEST_SITES = 4096, 64
_BIN_DB, _BINS, _LEAST_WIDTH_DB = 0.1, 601, 0.3
# A peak of this share of the highest can be the unchanged part of a scene that mostly changed.
_LEAST_PEAK = 0.15
# Bare soil follows the weather about three times as far as a scene does. The cap keeps floods and ships.
_UNEVEN_RESPONSE, _MOST_MIN_CHANGE_DB = 2.0, 4.0
#: Weather averages out over many dates, so a change that lasts counts from this share of the smallest size.
LASTING_SHARE = 0.5


class Drift(NamedTuple):
    """Each date's scene-wide gain ``(T, C)``, and the smallest change that stands out, both in dB."""

    gains: Tensor
    min_change: float


@torch.no_grad()
def measure_drift(series: Series, window: int, generator: torch.Generator) -> Drift:
    """The drift of bands of intensity, from windows at random sites."""
    places = (series.mask.sum(0).flatten() >= LONG_SERIES).nonzero()[:, 0]
    gains = torch.zeros(series.planes.shape[:2])
    if len(places) < _FEWEST_SITES:
        return Drift(gains, 0.0)
    places = places[torch.randperm(len(places), generator=generator)[:_SITES].to(places.device)]
    means, pixels = (part.cpu() for part in series.windows_at(window, places))
    levels = (DB * means.log()).where(pixels.T[:, None] > 0, torch.nan).float()
    # The usual level, and the scatter around it, are better known once the gains are out.
    for _ in range(2):
        usual = midpoint_median(levels - gains[..., None])
        width = max(float((levels - gains[..., None] - usual).abs().nanmedian()) * 0.75, _LEAST_WIDTH_DB)
        gains = torch.tensor([[_shift(band, width) for band in date] for date in levels - usual])
    # Where large shifts are the rule, as at sea, they are weather too.
    common = _COMMON_SHIFTS * gains.abs().median(0).values
    weather = (gains >= -common.clamp(min=_DEEPEST_FALL_DB)) & (gains <= common.clamp(min=_HIGHEST_RISE_DB))
    gains = gains * weather
    return Drift(gains, round(min(_UNEVEN_RESPONSE * float(gains.abs().max()), _MOST_MIN_CHANGE_DB), 1))


def change_sizes(powers: Tensor, pixels: Tensor, date: int | None) -> Tensor:
    """By how many dB ``(N, T)`` each date differs from those before it, in the channel where that is most.

    ``powers`` are ``(T, C, N)``, of ``pixels`` ``(N, T)``. A given ``date`` is set against all the
    others, and alone has a size.
    """
    weights = pixels.T[:, None]
    totals = powers * weights
    if date is None:
        others, counts = (x.cumsum(0).roll(1, 0) for x in (totals, weights))
        counts[0] = 0
    else:
        chosen = (torch.arange(len(powers), device=powers.device) == date)[:, None, None]
        others, counts = ((x * ~chosen).sum(0) * chosen for x in (totals, weights))
    sizes = DB * (powers * counts / others).log().abs().amax(1)
    return sizes.where((weights * counts > 0)[:, 0], 0).T


def lasting_change(powers: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The size in dB ``(N,)`` of each pixel's clearest step in level, and the first date after it.

    The arguments are those of :func:`change_sizes`. A step without a long series on either side has size 0.
    """
    present = pixels.T[:, None] > 0
    totals, before = (DB * powers.where(present, 1).log()).cumsum(0), present.cumsum(0)
    after = before[-1] - before
    steps = ((totals[-1] - totals) / after.clamp(min=1) - totals / before.clamp(min=1)).abs().amax(1)[:-1]
    before, after = before[:-1, 0], after[:-1, 0]
    last = (steps.square() * before * after * present[1:, 0]).argmax(0, keepdim=True)
    return (steps * (torch.minimum(before, after) >= LONG_SERIES)).gather(0, last)[0], last[0] + 1


def _shift(offsets: Tensor, width: float) -> float:
    """The peak of the offsets' density that is nearest to 0 dB."""
    offsets = offsets[offsets.isfinite()]
    if len(offsets) < _FEWEST_SITES:
        return 0.0
    grid = (torch.arange(_BINS) - _BINS // 2) * _BIN_DB
    counts = offsets.histc(_BINS, -_BINS * _BIN_DB / 2, _BINS * _BIN_DB / 2)
    density = (-0.5 * ((grid[:, None] - grid) / width).square()).exp() @ counts
    peaks = (density >= density.roll(1)) & (density >= density.roll(-1))
    peaks &= density >= _LEAST_PEAK * density.max()
    shift = grid[peaks][grid[peaks].abs().argmin()]
    # A wide kernel then centres it more precisely than a bin.
    for _ in range(3):
        weights = (-0.5 * ((offsets - shift) / (2 * width)).square()).exp()
        shift = (weights * offsets).sum() / weights.sum().clamp(min=1e-30)
    return float(shift)
