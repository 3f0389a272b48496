"""The equivalent number of looks of an image."""

import torch
from torch import Tensor

from sartorch.linalg.packing import dimension
from sartorch.speckle.estimation.correlation import shared_area
from sartorch.speckle.estimation.patches import sample_blocks
from sartorch.speckle.estimation.purity import purity_looks
from sartorch.speckle.estimation.spatial_fit import fit_speckle, patch_count, ramp
from sartorch.speckle.estimation.variogram import MAX_LOOKS


def estimate_looks(planes: Tensor, mask: Tensor) -> Tensor:
    """The looks ``(B,)`` of planes ``(B, D*D, H, W)`` with a mask ``(B, 1, H, W)``.

    The result lies between 1 and 1000, which stands for an image that shows no speckle. It has no gradient.
    """
    size = dimension(planes)
    with torch.autocast(planes.device.type, enabled=False):
        blocks, valid = sample_blocks(planes.detach(), mask, patch_count(size))
        return looks_of_blocks(blocks, valid, *fit_speckle(blocks[:, :size], valid)).to(planes.dtype)


def looks_of_blocks(blocks: Tensor, valid: Tensor, spatial: Tensor, correlation: Tensor) -> Tensor:
    """The looks of blocks of planes, given those that their intensities show."""
    if blocks.shape[1] == 1:
        return spatial
    # Texture can only lower either estimate. Purity is the more precise, and gives way only where it is
    # clearly the lower, as under fringes.
    pure = purity_looks(blocks, valid, shared_area(correlation)).clamp(1, MAX_LOOKS)
    return pure.lerp(spatial, ramp(spatial / pure, 1.05, 1.15))
