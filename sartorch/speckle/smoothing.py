"""Local averages of planes."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def gaussian_blur(planes: Tensor, sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """Blur planes ``(B, C, H, W)``, repeating the edge pixels.

    ``sigma`` is a number, or one per image ``(B,)`` together with a ``radius``.
    """
    if radius is None:
        radius = max(1, math.ceil(3 * sigma))
    offsets = torch.arange(-radius, radius + 1, dtype=planes.dtype, device=planes.device)
    width = sigma.reshape(-1, 1) if isinstance(sigma, Tensor) else sigma
    taps = (-0.5 * (offsets[None] / width).square()).softmax(-1)[:, :, None, None, None].unbind(1)
    # Shifted sums keep full precision, which convolutions do not under autocast or TF32.
    result = functional.pad(planes, (radius,) * 4, mode="replicate")
    for axis in (-2, -1):
        source, length = result, planes.shape[axis]
        result = source.narrow(axis, 0, length) * taps[0]
        for shift in range(1, len(taps)):
            result.addcmul_(source.narrow(axis, shift, length), taps[shift])
    return result


def masked_blur(planes: Tensor, mask: Tensor, sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """The Gaussian mean of the pixels in ``mask`` ``(B, 1, H, W)``. It fades to 0 where none is in reach."""
    weight = mask.to(planes.dtype)
    return gaussian_blur(planes * weight, sigma, radius) / gaussian_blur(weight, sigma, radius).clamp(
        min=1e-4
    )


def mirror(x: Tensor, margin: int) -> Tensor:
    """Images ``(..., H, W)`` with a mirrored margin, which may be wider than they are."""
    for axis in (-2, -1):
        length = x.shape[axis]
        folded = torch.arange(-margin, length + margin, device=x.device) % (2 * length)
        x = x.index_select(axis, torch.minimum(folded, 2 * length - 1 - folded))
    return x


def box_sum(planes: Tensor, side: int) -> Tensor:
    """Sums over a centred square, cut at the image's edge. Running sums would lose dark pixels to bright."""
    result = functional.pad(planes, (side // 2,) * 4)
    for axis in (-2, -1):
        source, length = result, planes.shape[axis]
        result = source.narrow(axis, 0, length).clone()
        for shift in range(1, side):
            result += source.narrow(axis, shift, length)
    return result
