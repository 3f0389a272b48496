"""Giving an estimate the local mean power of its data."""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.packing import trace
from sartorch.speckle.smoothing import gaussian_blur

# Wide enough that the speckle in a local mean is small beside the estimate's own error.
_SIGMA = 7.0
_RADIUS = 12
_EXPONENT = 2.0
_LARGEST_GAIN = 2.0


def restore_power(estimate: Tensor, noisy: Tensor, mask: Tensor) -> Tensor:
    """Scale each matrix of planes ``(B, D*D, H, W)`` so that spans sum, locally, to those of the data.

    Smoothing logarithms tends to geometric means, and so dims whatever stands out. Each pixel's missing
    power is shared among its neighbours by the square of their span, which returns it to the bright ones.
    """
    span = trace(estimate)
    claim = torch.where(mask, span, 0) ** _EXPONENT
    missing = torch.where(mask, trace(noisy) - span, 0)
    gain = 1 + claim / span * _spread(missing / (_spread(claim) + 1e-18))
    return estimate * gain.clamp(1 / _LARGEST_GAIN, _LARGEST_GAIN)


def _spread(image: Tensor) -> Tensor:
    """A blur with zeros outside the image: its own adjoint, which is what conserves the sum."""
    return gaussian_blur(functional.pad(image, (1,) * 4), _SIGMA, _RADIUS)[..., 1:-1, 1:-1]
