"""The sea around a ship, as contrast against its local level."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# A wider window is averaged down to this side, which keeps the sums along lines and bounds the work.
LARGEST_SIDE = 256
MAD_TO_DEVIATION = 1.4826
_BLOCKS, _BLOCKS_IN_LEVEL = 32, 11
_CLIP = 4.0
# A pixel this many times the sea's level, and far outside its spread, is a vessel or a sidelobe.
_HARD_TARGET = 4.0


@dataclass(frozen=True)
class SeaWindow:
    """A square of ``contrast`` ``(S, S)``, zero where not ``valid``, and where it lies in the image.

    ``centre`` is a row and a column of the image, and ``scale`` the image pixels in one of the window's.
    """

    contrast: Tensor
    valid: Tensor
    centre: tuple[float, float]
    scale: float

    @property
    def side(self) -> int:
        return len(self.contrast)

    def line_coordinates(self, bearing: float, offset: float) -> tuple[Tensor, Tensor]:
        """Each pixel's distance ``(S, S)`` along a line of the Radon transform, and to its right."""
        return line_coordinates(self.contrast, (self.side - 1) / 2, (self.side - 1) / 2, bearing, offset)

    def point(self, bearing: float, offset: float, along: float) -> tuple[float, float]:
        """The image's row and column at a distance ``along`` such a line."""
        sine, cosine = math.sin(math.radians(bearing)), math.cos(math.radians(bearing))
        down, right = offset * sine - along * cosine, offset * cosine + along * sine
        return self.centre[0] + down * self.scale, self.centre[1] + right * self.scale


def line_coordinates(
    image: Tensor, row: float, column: float, bearing: float, offset: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Distances ``(H, W)`` along a bearing from a point, and right of the line at ``offset`` from it."""
    down, right = (torch.arange(n).to(image) - at for n, at in zip(image.shape, (row, column), strict=True))
    sine, cosine = math.sin(math.radians(bearing)), math.cos(math.radians(bearing))
    return right * sine - down[:, None] * cosine, right * cosine + down[:, None] * sine - offset


def sea_window(image: Tensor, ship: tuple[float, float], radius: int, ship_radius: float) -> SeaWindow:
    """Cut out the disc around ``ship`` from an image ``(H, W)``, and mask the ship and other hard targets."""
    top, left = (round(at + 0.5) - radius for at in ship)
    inside = image[max(top, 0) : top + 2 * radius, max(left, 0) : left + 2 * radius].double()
    before, above = max(-left, 0), max(-top, 0)
    margins = (before, 2 * radius - before - inside.shape[1], above, 2 * radius - above - inside.shape[0])
    square = functional.pad(inside, margins, value=math.nan)
    side = min(2 * radius, LARGEST_SIDE)
    values, scale = _shrink(square, side), 2 * radius / side

    contrast = (values / _sea_level(values) - 1).float()
    distance = torch.hypot(*line_coordinates(contrast, (side - 1) / 2, (side - 1) / 2, 0))
    valid = contrast.isfinite() & (distance > ship_radius / scale) & (distance <= side / 2)
    if valid.sum() < side**2 / 20:
        raise ValueError(
            "there is too little sea around the ship: nearly all of it is nodata, zero or masked"
        )
    # Where most pixels are equal, as in a drawing, the median deviation is zero.
    spread = (MAD_TO_DEVIATION * contrast[valid].abs().median()).clamp(min=0.05)
    hard = valid & (contrast > _HARD_TARGET - 1) & (contrast > 2 * _CLIP * spread)
    valid &= functional.max_pool2d(hard[None].float(), 3, 1, 1)[0] == 0
    contrast = contrast.clamp(-_CLIP * spread, _CLIP * spread)
    return SeaWindow(torch.where(valid, contrast, 0), valid, (top + radius - 0.5, left + radius - 0.5), scale)


def _shrink(square: Tensor, side: int) -> Tensor:
    """Averages ``(side, side)`` of the finite pixels, and NaN where there are none."""
    finite = square.isfinite()
    stack = torch.stack([torch.where(finite, square, 0), finite.to(square.dtype)])
    total, count = functional.adaptive_avg_pool2d(stack, side)
    return total / count


def _sea_level(values: Tensor) -> Tensor:
    """A moving median of block means, which follows the wind and the incidence but not a wake."""
    margin = _BLOCKS_IN_LEVEL // 2
    blocks = functional.pad(_shrink(values, _BLOCKS), (margin,) * 4, value=math.nan)
    level = functional.unfold(blocks[None], _BLOCKS_IN_LEVEL).nanmedian(0).values.view(1, 1, _BLOCKS, _BLOCKS)
    level = functional.interpolate(level, values.shape, mode="bilinear")[0, 0]
    return torch.where(level > 0, level, math.nan)
