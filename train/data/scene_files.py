"""Crops of the user's own SAR scenes."""

import numpy as np
import torch
from torch import Tensor

from sartorch import io
from sartorch.linalg import dimension
from sartorch.speckle.conditioning import repair, typical_power
from sartorch.speckle.fields import as_planes

from .patterns import pick, random_crop

_TRIES = 200


def scene_planes(scene: io.Scene) -> Tensor:
    """A scene as planes ``(bands, D*D, H, W)`` in the covariance basis, with NaN as nodata."""
    pixels = scene.in_basis("C").pixels
    planes, mask = as_planes(torch.from_numpy(np.ascontiguousarray(pixels)))
    return torch.where(mask, planes, torch.nan).float()


def valid_crop(images: list[Tensor], side: int, generator: torch.Generator, share: float) -> Tensor:
    """A crop of one of the images ``(..., H, W)`` in which at least this share of the values is finite."""
    images = [image for image in images if min(image.shape[-2:]) >= side]
    for _ in range(_TRIES if images else 0):
        crop = random_crop(images[pick(generator, len(images))], side, generator)
        if crop.isfinite().float().mean() >= share:
            return crop
    raise ValueError(f"the scenes hold no {side}x{side} window with enough valid pixels; use a smaller side")


class SceneCrops:
    """Clean scenes, from a file, a folder or a glob, held in memory."""

    def __init__(self, source: str, units: str | None = None) -> None:
        self.images = [
            image for path in io.find_scenes(source) for image in scene_planes(io.read(path, units))
        ]

    def truth(self, size: int, side: int, generator: torch.Generator) -> Tensor:
        """Planes ``(1, D*D, side, side)`` without nodata. For D = 1, every channel of every scene serves."""
        if size == 1:
            images = [plane[None] for image in self.images for plane in image[: dimension(image)]]
        else:
            images = [image for image in self.images if dimension(image) == size]
        if not images:
            raise ValueError(f"no scene holds {size}x{size} matrices; set data.batches to match the scenes")
        planes = valid_crop(images, side, generator, share=1)[None]
        mask = torch.ones_like(planes[:, :1], dtype=torch.bool)
        return repair(planes / typical_power(planes, mask), mask)
