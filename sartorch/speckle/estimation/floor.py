"""The thermal floor N that a processor subtracted, as the shift that makes flat ground gamma again.

A floor shows in two ways: dark ground is noisier than bright, and its values reach zero more often than a
gamma law allows. The likelihood of a shifted gamma law, with a mean per cell and one number of looks, weighs
both. Texture skews values upwards, and so can only lower the estimate.
"""

import torch
from torch import Tensor

from sartorch.speckle.estimation.spatial_fit import ramp
from sartorch.speckle.fields import known_true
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
    level = _dark_level(cells, weights)

    def likelihood(octaves: Tensor) -> Tensor:
        return _likelihood(cells, clipped, weights, level * octaves.exp2(), most_looks)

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
    return evidence * ramp(octave, -5.5, -4.5) * level[:, 0] * octave.exp2()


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


def _dark_level(cells: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation ``(B, 1)`` in the darker cells, near which a floor that matters must lie."""
    inverse = (weights / cells.std(2).clamp(min=1e-10)).sum(1, keepdim=True)
    return (weights.sum(1, keepdim=True) + 1e-6) / (inverse + 1e-6)


def _likelihood(
    cells: Tensor, clipped: Tensor, weights: Tensor, floors: Tensor, most_looks: Tensor
) -> Tensor:
    """The log-likelihood ``(B, G)`` of each floor, at its best looks and means. Clipping is censoring."""
    floors, weights, pixels = floors[..., None], weights[:, None], cells.shape[2]
    shifted = cells[:, None] + floors[..., None]
    seen = ((shifted > 0) & ~clipped[:, None]).to(cells.dtype)
    logs = (shifted.clamp(min=1e-30).log() * seen).sum(3).double()
    total, count = (shifted * seen).sum(3).double(), seen.sum(3).double()
    hidden = clipped.sum(2)[:, None].double()
    used, most = (count + hidden).clamp(min=1), most_looks.double().view(-1, 1, 1)
    floors, looks, has_hidden = floors.double(), torch.full_like(most, 4.0), not known_true(hidden == 0)
    for _ in range(3 if has_hidden else 1):
        below = mean_below_floor(hidden / used, looks)
        mean = ((total + hidden * below * floors) / used).clamp(min=1e-30)
        hidden_logs = hidden * ((below * floors).log() - 0.4 * (1 / below - 1).square())
        gap = (weights * (used * mean.log() - logs - hidden_logs)).sum(2, keepdim=True)
        gap = (gap / (weights * used).sum(2, keepdim=True).clamp(min=1e-9)).clamp(min=1e-6)
        # Minka's approximation to the root of log L - digamma L = gap.
        looks = ((3 - gap + ((gap - 3).square() + 24 * gap).sqrt()) / (12 * gap)).clamp(min=0.9).minimum(most)
    rate = looks / mean
    value = count * (looks * rate.log() - looks.lgamma()) + (looks - 1) * logs - rate * total
    # A stray has a density too, or a floor could gain by leaving pixels out.
    value = value + (pixels - count - hidden) * (_STRAY / cells.std(2).clamp(min=1e-10)[:, None]).log()
    if has_hidden:
        value = value + hidden * (torch.special.gammainc(looks.expand_as(rate), rate * floors) + _STRAY).log()
    return (weights * value).sum(2).to(cells.dtype)


def _posterior_mean(octaves: Tensor, likelihood: Tensor) -> Tensor:
    """Tempered, so that it moves smoothly between nodes."""
    ranked = likelihood.topk(3).values
    temperature = ((ranked[:, :1] - ranked[:, 2:]) / 3).clamp(min=3)
    return ((likelihood / temperature).softmax(1) * octaves).sum(1, keepdim=True)
