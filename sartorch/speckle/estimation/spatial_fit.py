"""Looks and correlation from the way intensities vary between pixels."""

import torch
from torch import Tensor

from sartorch.speckle.estimation.patches import coarse_scatter, flatness_weights, usable_pixels
from sartorch.speckle.estimation.variogram import (
    MAX_LOOKS,
    fit_variogram,
    looks_of,
    measure_variogram,
    sill_of,
)
from sartorch.speckle.estimation.white_floor import measure_floor


def patch_count(size: int) -> int:
    """How many 32x32 patches of an image of D = ``size`` channels the estimators look at."""
    return max(192 // size, 16)


def fit_speckle(
    blocks: Tensor, mask: Tensor, hint: Tensor | None = None, faint: bool = False
) -> tuple[Tensor, Tensor]:
    """The looks ``(B,)`` and correlation ``(B, 2)`` of blocks of intensities ``(B, C, 16, 16, N)``.

    ``faint`` also finds a correlation under 0.1, which the variogram rounds to none. Without it, the lucky
    peaks of slightly oversampled speckle pass for targets. Weights from 0.1 need it off.
    """
    usable = usable_pixels(blocks, mask)
    blocks, valid = torch.where(usable, blocks, 1), usable.to(blocks.dtype)
    logs = blocks.log()
    variogram, pairs = measure_variogram(*_flattest_blocks(blocks, logs, valid))
    sill, correlation = fit_variogram(variogram, pairs, None if hint is None else sill_of(hint.double()))
    looks = looks_of(sill)

    floor = measure_floor(logs, valid)
    white_looks = inverse_trigamma(floor.variance).clamp(1, MAX_LOOKS)
    # Edges all over a small image can pass for the whole variogram. Speckle is never far below the floor.
    looks = looks.minimum(1.5 * white_looks)
    # The logarithm weakens a small correlation by this factor.
    tilt = floor.tilt.clamp(min=0) * looks * looks.polygamma(1)
    windows = floor.windows * blocks.shape[1]
    raised = correlation
    if faint:
        missed = ramp(tilt * windows.sqrt(), 0.8, 1.3) * ramp(correlation.amax(1), 0.12, 0.06)
        raised = correlation.maximum((missed * tilt.clamp(max=0.1))[:, None])
    # The variogram took texture for correlation if the spectrum levels off all the same, at a floor too
    # high to be quantisation noise, and enough windows say so.
    white = (
        ramp(tilt, 0.16, 0.08)
        * ramp(correlation.amax(1) - tilt, 0.03, 0.1)
        * ramp(looks / white_looks, 0.08, 0.16)
        * ramp(windows, 30, 100)
    )
    return looks.lerp(torch.maximum(looks, white_looks), white), raised * (1 - white[:, None])


def ramp(values: Tensor, zero_at: float, one_at: float) -> Tensor:
    """A threshold without a jump, which rounding noise could otherwise cross."""
    return ((values - zero_at) / (one_at - zero_at)).clamp(0, 1)


def _flattest_blocks(blocks: Tensor, logs: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks that carry nearly all the weight, with their validity and weights."""
    scatter, freedom, pixels = coarse_scatter(logs, valid)
    weights = flatness_weights(scatter, freedom, pixels) * (pixels > 0)
    kept = max(len(weights.mT) // 2, 96)
    if kept >= len(weights.mT):
        return blocks, valid, weights
    weights, index = weights.topk(kept)
    index = index[:, None, None, None].expand(*blocks.shape[:-1], -1)
    # The last block in gets no weight, so that it does not matter which one that is.
    return blocks.gather(4, index), valid.gather(4, index), weights - weights[:, -1:].clamp(max=0.1)


def inverse_trigamma(variance: Tensor) -> Tensor:
    """The looks of speckle whose logarithm has this variance."""
    inverse = variance.clamp(1e-6, 10).reciprocal()
    looks = 0.5 + inverse
    for _ in range(3):
        looks = looks + inverse - looks.polygamma(1).reciprocal()
    return looks
