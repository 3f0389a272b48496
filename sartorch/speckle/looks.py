"""The equivalent number of looks of an image."""

from torch import Tensor

from sartorch.speckle.variogram import fit_speckle


def estimate_looks(planes: Tensor, mask: Tensor) -> Tensor:
    """The looks ``(B,)``, at least 1, of planes ``(B, D*D, H, W)`` with a mask ``(B, 1, H, W)``."""
    return fit_speckle(planes, mask)[0]
