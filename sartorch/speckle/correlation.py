"""How much speckle neighbouring pixels share."""

from torch import Tensor

from sartorch.speckle.variogram import fit_speckle


def estimate_correlation(planes: Tensor, mask: Tensor, looks: Tensor | None = None) -> Tensor:
    """The speckle's lag-1 intensity correlation ``(B, 2)``: between rows, and between columns.

    ``planes`` is ``(B, D*D, H, W)`` and ``mask`` ``(B, 1, H, W)``. ``looks`` ``(B,)`` is a hint that may be
    rough: it decides only where the image is too small to tell.
    """
    return fit_speckle(planes, mask, looks)[1]
