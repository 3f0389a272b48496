"""What the total-variation despecklers share."""

from torch import Tensor

from sartorch.prox.total_variation import gradient
from sartorch.solvers.despeckler import Calibration
from sartorch.speckle.estimation.correlation import estimate_correlation


def check_positive(name: str, value: float | None) -> None:
    """Refuse a setting that is given, and is not positive and finite."""
    if value is not None and not 0 < value < float("inf"):
        raise ValueError(f"{name} must be positive and finite, not {value}")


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
