"""A bounded sample of an image as small blocks, weighted by how flat their surroundings are."""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels.constants import constant

BLOCK = 16
_PATCH = 2 * BLOCK
_CELL = 4
# The flattest share of an image that is used, unless that leaves too few pixels.
_FLAT_SHARE = 0.25
_ENOUGH_PIXELS = 8192
_GOLDEN = (5**0.5 - 1) / 2


def sample_blocks(planes: Tensor, mask: Tensor, patches: int) -> tuple[Tensor, Tensor]:
    """Blocks ``(B, C, 16, 16, N)`` of planes ``(B, C, H, W)``, and their mask ``(B, 1, 16, 16, N)``.

    Each run of four blocks is a 32x32 patch. Of more than ``patches`` patches the fullest are taken, spread
    evenly over the image. The blocks are last so that shifted slices stay contiguous.
    """
    batch, _, height, width = planes.shape
    mask = functional.pad(mask, (0, -width % _PATCH, 0, -height % _PATCH))
    down, across = mask.shape[2] // _PATCH, mask.shape[3] // _PATCH
    chosen = torch.arange(down * across, device=planes.device).expand(batch, -1)
    if down * across > patches:
        counts = mask.view(batch, down, _PATCH, across, _PATCH).sum((2, 4), dtype=torch.int16).flatten(1)
        fullness = (counts * (4 / _PATCH**2)).ceil()
        chosen = (fullness + (chosen.double() * _GOLDEN).frac()).topk(patches).indices
    corners = torch.stack([chosen // across, chosen % across])[:, :, None, None, :, None]
    down_by, across_by = _offsets(chosen)
    rows = down_by[:, None, None].add(corners[0], alpha=_PATCH).flatten(3)
    columns = across_by[:, None].add(corners[1], alpha=_PATCH).flatten(3)

    def take(image: Tensor) -> Tensor:
        index = rows.clamp(max=image.shape[2] - 1) * image.shape[3] + columns.clamp(max=image.shape[3] - 1)
        taken = image.flatten(2).gather(2, index.view(batch, 1, -1).expand(-1, image.shape[1], -1))
        return taken.unflatten(2, index.shape[1:])

    return take(planes), take(mask)


@constant
def _offsets() -> Tensor:
    """``(2, 16, 4)``: the rows and the columns of each quadrant of a patch."""
    quadrant = torch.arange(4)
    return torch.stack([quadrant // 2, quadrant % 2])[:, None] * BLOCK + torch.arange(BLOCK)[:, None]


def usable_pixels(blocks: Tensor, mask: Tensor) -> Tensor:
    """Positive pixels outside saturated or filled areas, which would pass for the flattest of all."""
    steps = (blocks - blocks.roll(1, 2)).abs_() + (blocks - blocks.roll(1, 3)).abs_()
    steps = steps + (blocks - blocks.roll((-1, -1), (2, 3))).abs_()
    return mask & (blocks > 0) & (steps > 1e-5 * blocks)


def coarse_scatter(logs: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of :func:`flatness_weights` for log intensities ``(B, C, 16, 16, N)``, from 4x4 means."""
    counts = _cell_sums(valid)
    means = _cell_sums(logs * valid) / counts.clamp(min=1)
    centre = (means * counts).sum(2, keepdim=True) / counts.sum(2, keepdim=True).clamp(min=1)
    scatter = (counts * (means - centre).square()).sum((1, 2))
    freedom = ((counts > 0).sum(2) - 1).clamp(min=0).sum(1).to(logs.dtype)
    return scatter, freedom, counts.sum(2).mean(1)


def flatness_weights(scatter: Tensor, freedom: Tensor, pixels: Tensor, outlier: float = 2.0) -> Tensor:
    """Weights ``(B, N)`` that favour flat blocks, from each one's scatter, its degrees of freedom and pixels.

    Choosing blocks by their own variance would choose those whose speckle happens to be weak. So a block is
    judged by the other three of its patch, and by itself only where it is ``outlier`` times rougher.
    """
    own = scatter / freedom.clamp(min=1)
    # A block without neighbours falls back on itself.
    around = (_other_three(scatter) + own) / (_other_three(freedom) + 1)
    roughness = torch.maximum(around, own / outlier).clamp(min=1e-12).log()
    total = pixels.sum(1, keepdim=True).clamp(min=1)
    rougher = (roughness[:, :, None] - roughness[:, None]).mul_(8).sigmoid_()
    rank = rougher.mul_(pixels[:, None]).sum(2) / total
    weights = (-(rank / (_ENOUGH_PIXELS / total).clamp(min=_FLAT_SHARE)).square()).exp()
    # A small image uses most of its blocks, but still not those that are several times rougher.
    counted = weights * pixels
    typical = (counted * roughness).sum(1, keepdim=True) / counted.sum(1, keepdim=True).clamp(min=1e-30)
    return weights * torch.sigmoid(4 * (typical + 1 - roughness))


def _cell_sums(blocks: Tensor) -> Tensor:
    return blocks.unflatten(2, (-1, _CELL)).sum(3).unflatten(3, (-1, _CELL)).sum(4).flatten(2, 3)


def _other_three(values: Tensor) -> Tensor:
    patches = values.unflatten(1, (-1, 4))
    return torch.cat([patches, patches], 2).unfold(2, 3, 1)[:, :, 1:5].sum(3).flatten(1)
