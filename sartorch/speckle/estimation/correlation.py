"""How much speckle neighbouring pixels share."""

import torch
from torch import Tensor

from sartorch.linalg.packing import dimension
from sartorch.speckle.estimation.patches import sample_blocks
from sartorch.speckle.estimation.spatial_fit import fit_speckle, patch_count


def estimate_correlation(planes: Tensor, mask: Tensor, looks: Tensor | None = None) -> Tensor:
    """The speckle's lag-1 intensity correlation ``(B, 2)``: between rows, and between columns.

    ``planes`` is ``(B, D*D, H, W)`` and ``mask`` ``(B, 1, H, W)``. ``looks`` ``(B,)`` is a hint that may be
    rough: it decides only where the image is too small to tell. The result lies between 0 and 0.9, and has
    no gradient. One under 0.1 may come out as 0; ``estimate_noise`` finds those too.
    """
    size = dimension(planes)
    with torch.autocast(planes.device.type, enabled=False):
        blocks, valid = sample_blocks(planes.detach()[:, :size], mask, patch_count(size))
        return fit_speckle(blocks, valid, None if looks is None else looks.detach())[1].to(planes.dtype)


def shared_area(correlation: Tensor) -> Tensor:
    """The pixels ``(B,)`` of a wide area that are worth one sample, at a correlation ``(B, 2)``."""
    lags = torch.arange(1, 9, dtype=correlation.dtype, device=correlation.device)
    return (1 + 2 * (correlation[..., None] ** lags.square()).sum(-1)).prod(-1)
