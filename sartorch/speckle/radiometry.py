"""Giving an estimate the local mean power of its data."""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels.tracing import known_true
from sartorch.linalg.packing import trace
from sartorch.speckle.smoothing import block_means, gaussian_blur

# Wide enough that the speckle in a local mean is small beside the estimate's own error.
_SIGMA = 7.0
_RADIUS = 12
_WIDER = (3.0, 4)  # in blocks
_EXPONENT = 2.0
_LARGEST_GAIN = 2.0
# The fast network halves a point that is 60 dB above its clutter.
_LARGEST_WIDER_GAIN = 4.0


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


def restore_wider_power(estimate: Tensor, noisy: Tensor, mask: Tensor) -> Tensor:
    """:func:`restore_power` over a wider window, on blocks of 4x4 pixels.

    Oversampled speckle has so few samples in the narrow window that its mean would show as blotches.
    """
    (height, width), span = mask.shape[2:], trace(estimate)
    terms = torch.cat([trace(noisy) - span, span**_EXPONENT], 1)
    terms = terms if known_true(mask) else torch.where(mask, terms, 0)
    missing, claim = block_means(functional.pad(terms, (0, -width % 4, 0, -height % 4)), 4).split(1, 1)
    rate = _spread(missing / (_spread(claim, *_WIDER) + 1e-18), *_WIDER)
    # The adjoint of the blocks' means. Interpolation would hand a bright point a rate meant for others.
    rate = functional.interpolate(rate, scale_factor=4, mode="nearest")[..., :height, :width]
    return estimate * (1 + span ** (_EXPONENT - 1) * rate).clamp(1 / _LARGEST_GAIN, _LARGEST_WIDER_GAIN)


def _spread(image: Tensor, sigma: float = _SIGMA, radius: int = _RADIUS) -> Tensor:
    """A blur with zeros outside the image: its own adjoint, which is what conserves the sum."""
    return gaussian_blur(functional.pad(image, (1,) * 4), sigma, radius)[..., 1:-1, 1:-1]
