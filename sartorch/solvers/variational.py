"""What the iterative despecklers share."""

import math

from torch import Tensor

from sartorch.prox.total_variation import gradient
from sartorch.solvers.despeckler import Calibration
from sartorch.speckle.estimation.correlation import estimate_correlation


def root_mean_square(planes: Tensor, mask: Tensor | None) -> Tensor:
    """Of each image ``(B,)``, over the pixels in ``mask``, or else over all."""
    if mask is None:
        return planes.flatten(1).norm(dim=1) / math.sqrt(planes[0].numel())
    count = planes.shape[1] * mask.sum((1, 2, 3)).clamp(min=1)
    return (planes * mask).flatten(1).norm(dim=1) / count.sqrt()


def grain(planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
    """The factor ``(B,)`` by which correlated speckle needs more smoothing than white speckle does."""
    correlation = calibration.fitted.get("correlation")
    if correlation is None:
        correlation = estimate_correlation(planes.detach(), mask, calibration.looks.detach())
    # In steps, so that the estimate, which has no gradient, is also constant under small changes.
    return 1 + 0.6 * correlation.mean(1).round(decimals=1).to(planes.dtype)


def valid_gradient(planes: Tensor, mask: Tensor) -> Tensor:
    """Forward differences ``(B, C, 2, H, W)`` between pixels that are both true in ``mask``."""
    linked = mask[:, :, None] & (gradient(mask.to(planes.dtype)) == 0)
    return gradient(planes) * linked
