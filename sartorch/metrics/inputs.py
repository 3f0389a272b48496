"""What the figures and pictures accept: whatever ``despeckle`` does, with NaN as nodata."""

from typing import Any

import torch
from torch import Tensor

from sartorch.linalg.packing import dimension
from sartorch.speckle.fields import as_planes
from sartorch.tasks.arrays import to_tensor

Image = Any


def as_image(image: Image) -> tuple[Tensor, Tensor]:
    """The planes ``(B, D*D, H, W)`` of an array or tensor, on the CPU, and its mask ``(B, 1, H, W)``."""
    return as_planes(to_tensor(image, "cpu").detach())


def as_pair(first: Image, second: Image) -> tuple[Tensor, Tensor, Tensor]:
    """Two images of one shape as planes in double precision, and the mask of pixels valid in both."""
    (a, a_mask), (b, b_mask) = as_image(first), as_image(second)
    if a.shape != b.shape:
        raise ValueError(f"the images differ in shape: {_describe(a)} and {_describe(b)}")
    mask = a_mask & b_mask
    if not mask.any():
        raise ValueError("the images have no valid pixel in common")
    return torch.where(mask, a, 0).double(), torch.where(mask, b, 0).double(), mask


def pixels(planes: Tensor, mask: Tensor) -> Tensor:
    """The valid pixels of planes ``(B, C, H, W)``, as an image ``(1, C, 1, N)`` of one row."""
    return planes.transpose(0, 1)[:, mask[:, 0]][None, :, None]


def intensities(planes: Tensor) -> Tensor:
    """The diagonal ``(B, D, H, W)``."""
    return planes[:, : dimension(planes)]


def _describe(planes: Tensor) -> str:
    batch, _, height, width = planes.shape
    return f"{batch} of {height}x{width} pixels with D={dimension(planes)}"
