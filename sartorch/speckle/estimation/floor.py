"""The thermal floor N that a processor subtracted, as the shift that makes flat ground gamma again.

A floor shows in two ways: dark ground is noisier than bright, and its values reach zero more often than a
gamma law allows. The likelihood of a shifted gamma law, with a mean per cell and one number of looks, weighs
both. Texture skews values upwards, and so can only lower the estimate.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sartorch.kernels.tracing import known_true, may_hold
from sartorch.speckle.estimation.spatial_fit import ramp
from sartorch.speckle.thermal import mean_below_floor

_CELL, _PART = 8, 2
_MOST_CELLS = 192
# The chance of a pixel that no shifted gamma law explains, such as a stray zero.
_STRAY = 1e-4
# The constant of a clipped pixel is at most this share of the mean power.
_LARGEST_CLIP = 0.02
_OCTAVES = (-8, 6)


def estimate_floor(blocks: Tensor, mask: Tensor, clip: Tensor, looks: Tensor | None) -> Tensor:
    """The floor ``(B,)`` of blocks of intensities ``(B, C, 16, 16, N)`` of typical power 1.

    It is exactly 0 without clear evidence. ``looks`` ``(B,)`` may be rough.
    """
    cells, weights = _flat_cells(_as_cells(blocks), _as_cells(mask.expand_as(blocks)), clip)
    clipped = cells <= clip[:, None, None]
    near_zero = (clipped | (cells < 0.1 * cells.mean(2, keepdim=True))).sum(2)
    evidence = ramp((weights * near_zero).sum(1), 2, 6)
    if known_true(evidence == 0):
        return evidence
    most_looks = cells.new_full((len(cells),), 100.0) if looks is None else 3 * looks
    deviations = cells.std(2).clamp(min=1e-10)
    level, of_floors = (
        _dark_level(deviations, weights),
        _likelihood(cells, clipped, deviations, weights, most_looks),
    )

    def likelihood(octaves: Tensor) -> Tensor:
        return of_floors(level * octaves.exp2())[0]

    coarse = torch.arange(*_OCTAVES, dtype=cells.dtype, device=cells.device).expand(len(cells), -1)
    values = likelihood(coarse)
    fine = _posterior_mean(coarse, values) + torch.linspace(-0.9, 0.9, 10, device=cells.device).to(
        cells.dtype
    )
    finer = likelihood(fine)
    # Correlated speckle holds fewer samples than pixels, so the bar is high.
    gain = finer.amax(1) - values[:, 0]
    evidence = (
        evidence * ramp(gain, 12, 30) * ramp(gain / (weights.sum(1) * _CELL**2).clamp(min=1), 1e-3, 3e-3)
    )
    octave = _posterior_mean(fine, finer)[:, 0]
    floor = evidence * ramp(octave, -5.5, -4.5) * level[:, 0] * octave.exp2()
    if not may_hold(floor > 0):
        return floor
    # Resampling after the clipping leaves values near zero but none below, which holds the likelihood down.
    by_spread = _from_spread(cells, weights) / floor.clamp(min=1e-20)
    floor = floor.lerp(floor * by_spread.clamp(max=8), ramp(by_spread, 1.2, 1.6))
    # Dark texture and a mosaic's noisier part reach towards zero too, but never below it.
    reaches_zero = ramp((weights * (clipped | (cells < 0)).sum(2)).sum(1), 0, 2)
    return floor * reaches_zero.maximum(ramp(by_spread, 0.2, 0.5))


def _from_spread(cells: Tensor, weights: Tensor) -> Tensor:
    """Where the line from the bright cells' noise through the dark cells' meets zero, ``(B,)``.

    It is 0 unless the dark are clearly the noisier at the finest scale, which texture hardly reaches.
    """
    means, steps = cells.mean(2), cells.unflatten(2, (_CELL, _CELL)).diff(dim=2).diff(dim=3)
    logs = torch.stack([means, steps.abs().mean((2, 3))]).clamp(min=1e-20).log()

    def typical(group: Tensor) -> Tensor:
        return ((group * logs).sum(2) / group.sum(1).clamp(min=1e-6)).exp()

    above = ramp(logs[0, :, :, None] - logs[0, :, None], -0.1, 0.1)
    rank = (above * weights[:, None]).sum(2) / weights.sum(1, keepdim=True).clamp(min=1e-6)
    darkest = weights * ramp(rank, 0.3, 0.15)
    dark, faint = typical(darkest)
    brighter = weights * ramp(means / dark[:, None], 3, 6)
    bright, strong = typical(brighter)
    floor = (faint * bright - strong * dark) / (strong - faint).clamp(min=1e-20)
    enough = ramp(darkest.sum(1).minimum(brighter.sum(1)), 3, 8)
    # A floor reaches every dark cell, and texture only some.
    excess = logs[1] - logs[0] - (faint / dark).log()[:, None]
    scatter = ((darkest * excess.square()).sum(1) / darkest.sum(1).clamp(min=1e-6)).sqrt()
    noisier = ramp((faint / dark * bright / strong).log() - scatter, 0.14, 0.26)
    return floor.clamp(min=0) * ramp(strong / faint, 1.5, 2.5) * noisier * enough


def censored_looks(blocks: Tensor, mask: Tensor, clip: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest looks ``(B,)`` under this floor, and the share of flat ground that is clipped.

    A clipped pixel's stand-in has no speckle, so every other estimator would find too many looks.
    """
    cells, weights = _flat_cells(_as_cells(blocks), _as_cells(mask.expand_as(blocks)), clip)
    clipped = cells <= clip[:, None, None]
    likelihood = _likelihood(cells, clipped, cells.std(2).clamp(min=1e-10), weights, 0 * floor + 100, 12)
    share = (weights * clipped.sum(2)).sum(1) / (weights.sum(1) * _CELL**2).clamp(min=1)
    return likelihood(floor[:, None].clamp(min=1e-20))[1][:, 0].clamp(min=1), share * (floor > 0)


def _as_cells(blocks: Tensor) -> Tensor:
    """``(B, cells, 8, 8)``."""
    split = blocks.unflatten(3, (-1, _CELL)).unflatten(2, (-1, _CELL))
    return split.permute(0, 1, 6, 2, 4, 3, 5).reshape(len(blocks), -1, _CELL, _CELL)


def clip_level(blocks: Tensor, mask: Tensor) -> Tensor:
    """Zero or a tiny constant ``(B,)`` if it stands for negative values, else -inf. A few may be lower."""
    values = torch.where(mask, blocks, torch.inf)
    tied = torch.where(values[:, :, 1:] == values[:, :, :-1], values[:, :, 1:], torch.inf)
    lowest, values = tied.flatten(1).amin(1, keepdim=True), values.flatten(1)
    if known_true(lowest.isinf()):
        return -lowest[:, 0]
    mean = torch.where(mask, blocks, torch.nan).flatten(1).nanmean(1)
    is_clip = (values == lowest).sum(1) > 8 + (values < lowest).sum(1)
    is_clip = is_clip & (values.amin(1) >= 0) & (lowest[:, 0] < _LARGEST_CLIP * mean)
    return torch.where(is_clip, lowest[:, 0] * 1.001, -torch.inf)


def _flat_cells(cells: Tensor, valid: Tensor, clip: Tensor) -> tuple[Tensor, Tensor]:
    """The flattest cells ``(B, K, 64)``, dark and bright, and their weights ``(B, K)``.

    Flatness is the variance between a cell's quarters over that within them, which no shift alters.
    """
    parts = cells.unflatten(3, (_PART, -1)).unflatten(2, (_PART, -1))
    between = parts.mean((3, 5)).flatten(2)
    between = (between - between.mean(2, keepdim=True)).square().mean(2)
    cells = cells.flatten(2)
    mean = cells.mean(2)
    spread = (cells - mean[..., None]).square().mean(2)
    usable = valid.flatten(2).all(2) & (spread > 1e-6 * mean.square()) & (spread > 1e-20)
    usable &= (cells <= clip[:, None, None]).sum(2) < 0.85 * _CELL**2
    usable &= (cells == cells.amax(2, keepdim=True)).sum(2) < 4
    share = torch.where(usable, between / spread.clamp(min=1e-30), 1)
    typical = torch.where(usable, share, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0)
    weights = ramp(share / typical.clamp(0.04, 0.3), 2.0, 1.0) * usable
    if cells.shape[1] <= _MOST_CELLS:
        return torch.where(usable[..., None], cells, 1), weights
    # The darkest third says most, and every so-manyth of the rest keeps the looks honest.
    order = torch.where(weights > 0, mean, torch.inf).argsort(dim=1, stable=True)
    steps = torch.linspace(0, 1, _MOST_CELLS, device=cells.device)
    count = (weights > 0).sum(1, keepdim=True)
    ranks = (
        torch.arange(_MOST_CELLS, device=cells.device)
        + (steps**2 * (count - _MOST_CELLS).clamp(min=0)).long()
    )
    chosen = order.gather(1, ranks)
    cells, weights = cells.gather(1, chosen[..., None].expand(-1, -1, _CELL**2)), weights.gather(1, chosen)
    return torch.where(weights[..., None] > 0, cells, 1), weights


def _dark_level(deviations: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation ``(B, 1)`` in the darker cells, near which a floor that matters must lie."""
    inverse = (weights / deviations).sum(1, keepdim=True)
    return (weights.sum(1, keepdim=True) + 1e-6) / (inverse + 1e-6)


def _likelihood(
    cells: Tensor, clipped: Tensor, deviations: Tensor, weights: Tensor, most_looks: Tensor, rounds: int = 3
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """From floors ``(B, G)`` to the log-likelihood of each, and its best looks. Clipping censors."""
    hidden, weights = clipped.sum(2, dtype=torch.float64)[:, None], weights.double()[:, None]
    most, has_hidden = most_looks.double().view(-1, 1, 1), not known_true(hidden == 0)
    start, unclipped = torch.full_like(most, 4.0), cells.shape[2] - hidden
    # A stray has a density too, or a floor could gain by leaving pixels out.
    of_stray = (_STRAY / deviations).log()[:, None]
    shown = cells.masked_fill(clipped, -torch.inf)[:, None]

    def likelihood(floors: Tensor) -> tuple[Tensor, Tensor]:
        shifted = (shown + floors[..., None, None]).clamp(min=0)
        seen = shifted.sign()
        sums = [shifted.sum(3), seen.sum(3), (shifted.clamp(min=1e-30).log() * seen).sum(3)]
        total, count, logs = torch.stack(sums).double()
        floors, looks, used = floors.double()[..., None], start, (count + hidden).clamp(min=1)
        share, known_mean, known_logs = hidden / used, total / used, logs / used
        parts = weights * used
        parts = parts / parts.sum(2, keepdim=True).clamp(min=1e-9)
        for _ in range(rounds if has_hidden else 1):
            mean, mean_log = known_mean, known_logs
            if has_hidden:
                below = mean_below_floor(share, looks)
                level, lack = below * floors, below.reciprocal() - 1
                mean = mean.addcmul(share, level)
                mean_log = mean_log.addcmul(share, level.log().addcmul(lack, lack, value=-0.4))
            mean = mean.clamp(min=1e-30)
            gap = (parts * (mean.log() - mean_log)).sum(2, keepdim=True).clamp(min=1e-6)
            looks = _looks_of_gap(gap).clamp(min=0.9).minimum(most)
        rate = looks / mean
        value = (count * (looks * rate.log() - looks.lgamma())).addcmul(looks - 1, logs)
        value = value.addcmul(rate, total, value=-1).addcmul(unclipped - count, of_stray)
        if has_hidden:
            below_floor = torch.special.gammainc(looks.expand_as(rate), rate * floors)
            value = value.addcmul(hidden, (below_floor + _STRAY).log())
        return (weights * value).sum(2).to(cells.dtype), looks[..., 0].to(cells.dtype)

    return likelihood


def _looks_of_gap(gap: Tensor) -> Tensor:
    """Minka's approximation to the root of log L - digamma L = gap."""
    inverse = gap.reciprocal()
    half = torch.rsub(inverse, -1 / 12, alpha=-0.25)
    return half + half.square().add(inverse, alpha=1 / 6).sqrt()


def _posterior_mean(octaves: Tensor, likelihood: Tensor) -> Tensor:
    """Tempered, so that it moves smoothly between nodes."""
    ranked = likelihood.topk(3).values
    temperature = ((ranked[:, :1] - ranked[:, 2:]) / 3).clamp(min=3)
    return ((likelihood / temperature).softmax(1) * octaves).sum(1, keepdim=True)
