"""The noise model: I + N is gamma, or C + N is Wishart, with looks that may vary by pixel."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.kernels.tracing import has_values, known_true, may_hold
from sartorch.linalg.packing import dimension
from sartorch.speckle.conditioning import repair, typical_power
from sartorch.speckle.estimation import local
from sartorch.speckle.estimation.floor import censored_looks, clip_level, estimate_floor
from sartorch.speckle.estimation.looks import looks_of_blocks
from sartorch.speckle.estimation.patches import sample_blocks
from sartorch.speckle.estimation.spatial_fit import fit_speckle, patch_count, ramp
from sartorch.speckle.thermal import add_floor


class NoiseEstimate(NamedTuple):
    """Each image's ``looks`` ``(B,)``, lag-1 ``correlation`` ``(B, 2)`` and thermal ``floor`` ``(B,)``.

    Pixels at or below ``clip`` ``(B,)`` stand for negative values; it is -inf if there are none.
    """

    looks: Tensor
    correlation: Tensor
    floor: Tensor
    clip: Tensor


def estimate_noise(
    planes: Tensor, mask: Tensor, looks: Tensor | None = None, floor: Tensor | None = None, patches: int = 0
) -> NoiseEstimate:
    """Estimate what is not given, for planes ``(B, D*D, H, W)`` in any units and a mask ``(B, 1, H, W)``.

    ``looks`` is ``(B,)``, and ``floor`` is ``(B,)`` or a raster like the mask. At most ``patches`` patches of
    32x32 pixels are read. The floor is exactly 0 without clear evidence. Nothing has a gradient.
    """
    size, planes = dimension(planes), planes.detach()
    looks = None if looks is None else looks.detach()
    with torch.autocast(planes.device.type, enabled=False):
        patches = patches or patch_count(size)
        blocks, valid = sample_blocks(planes, mask, patches)
        scale = typical_power(blocks.flatten(2, 3), valid.flatten(2, 3))
        blocks = blocks / scale.view(-1, 1, 1, 1, 1)
        clip = clip_level(blocks, valid) if size == 1 else torch.full_like(scale, -torch.inf)
        if floor is None:
            # Matrices come from complex data, which has no floor unless a power is negative.
            absent = size > 1 and not (has_values(blocks) and bool((blocks[:, :size] < 0).any()))
            level = (
                torch.zeros_like(scale) if absent else estimate_floor(blocks[:, :size], valid, clip, looks)
            )
            if size > 1:
                level = level * (blocks[:, :size] < 0).flatten(1).any(1)
            shift = level.view(-1, 1, 1, 1)
        else:
            shift = floor.detach().view(-1, 1, 1, 1) if floor.ndim == 1 else floor.detach().expand_as(mask)
            shift = shift if floor.ndim == 1 else sample_blocks(shift, mask, patches)[0].flatten(2, 3)
            shift = shift / scale.view(-1, 1, 1, 1)
            level = shift.mean((1, 2, 3))
        hint, censored = torch.full_like(scale, 4) if looks is None else looks, None
        has_floor = not known_true(shift == 0) and (floor is not None or size > 1 or may_hold(level > 0))
        if looks is None and size == 1 and has_floor and not known_true(clip < 0):
            likeliest, share = censored_looks(blocks, valid, clip, level)
            censored = ramp(share, 0.02, 0.08)
            hint = hint.lerp(likeliest, censored)
        if has_floor:
            flat = add_floor(blocks.flatten(2, 3), valid.flatten(2, 3), shift, hint.view(-1, 1, 1, 1), clip)
            blocks = flat.view(blocks.shape)
        found, correlation = fit_speckle(blocks[:, :size], valid, looks, faint=True)
        found = found if censored is None else found.lerp(found.minimum(hint), censored.to(found.dtype))
        looks = looks_of_blocks(blocks, valid, found, correlation) if looks is None else looks
    return NoiseEstimate(looks.to(planes.dtype), correlation.to(planes.dtype), level * scale, clip * scale)


def local_looks(planes: Tensor, mask: Tensor, noise: NoiseEstimate | None = None) -> Tensor:
    """The looks ``(B, 1, H, W)`` of each pixel, once the floor is added back.

    They are exactly the scene's wherever there is no clear evidence of others.
    """
    noise, planes = estimate_noise(planes, mask) if noise is None else noise, planes.detach()
    planes = add_floor(planes, mask, noise.floor.view(-1, 1, 1, 1), noise.looks.view(-1, 1, 1, 1), noise.clip)
    size = dimension(planes)
    cells = local.measure_cells(
        repair(planes / typical_power(planes, mask).view(-1, 1, 1, 1), mask)[:, :size], mask
    )
    reference = local.fit_reference(cells, noise.looks, noise.correlation)
    return local.to_pixels(
        local.looks_by_cell(cells, reference, noise.looks, noise.correlation, size), mask.shape[2:]
    )
