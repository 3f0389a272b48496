"""Local averages of planes."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels import inference
from sartorch.kernels.constants import constant
from sartorch.kernels.tracing import known_true

# Up to this radius a GPU holds all the shifted copies at once, to save launches.
_LARGEST_UNFOLDED = 8


def gaussian_blur(planes: Tensor, sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """Blur planes ``(B, C, H, W)``, repeating the edge pixels.

    ``sigma`` is a number, or one per image ``(B,)`` together with a ``radius``.
    """
    if radius is None:
        radius = max(1, math.ceil(3 * sigma))
    if isinstance(sigma, Tensor):
        offsets = torch.arange(-radius, radius + 1, dtype=planes.dtype, device=planes.device)
        taps = (-0.5 * (offsets / sigma.reshape(-1, 1)).square()).softmax(-1)
    else:
        taps = _taps(planes, sigma, radius)
    if not isinstance(sigma, Tensor) and inference.serves(planes):
        result = planes.new_empty(planes.shape)
        inference.launch("blur", [planes.reshape(-1, 1, *planes.shape[-2:]), taps], [result], [radius])
        return result
    # Sums keep full precision, which convolutions do not under autocast or TF32.
    result, each = functional.pad(planes, (radius,) * 4, mode="replicate"), taps[:, None, None, None]
    for axis in (-2, -1):
        source, length = result, planes.shape[axis]
        if not planes.is_cpu and radius <= _LARGEST_UNFOLDED:
            result = (source.unfold(axis, 2 * radius + 1, 1) * each).sum(-1)
            continue
        result = source.narrow(axis, 0, length) * each[..., 0]
        for shift in range(1, 2 * radius + 1):
            result = result.addcmul(source.narrow(axis, shift, length), each[..., shift])
    return result


@constant
def _taps(sigma: float, radius: int) -> Tensor:
    return (-0.5 * (torch.arange(-radius, radius + 1, dtype=torch.float64)[None] / sigma).square()).softmax(
        -1
    )


def masked_blur(planes: Tensor, mask: Tensor, sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """The Gaussian mean of the pixels in ``mask`` ``(B, 1, H, W)``. It fades to 0 where none is in reach."""
    if known_true(mask):
        return gaussian_blur(planes, sigma, radius)
    weight = mask.to(planes.dtype)
    if planes.is_cpu:
        sums, total = (gaussian_blur(x, sigma, radius) for x in (planes * weight, weight))
    else:
        both = torch.cat([planes * weight, weight.expand_as(planes[:, :1])], 1)
        sums, total = gaussian_blur(both, sigma, radius).split(planes.shape[1], 1)
    return sums / total.clamp(min=1e-4)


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


def block_means(planes: Tensor, side: int) -> Tensor:
    """Means over blocks of planes ``(..., H, W)`` whose sides are multiples of ``side``, a power of 2."""
    if inference.serves(planes):
        result = planes.new_empty(*planes.shape[:-2], planes.shape[-2] // side, planes.shape[-1] // side)
        inference.launch("block_means", [planes.reshape(-1, 1, *planes.shape[-2:])], [result], [side])
        return result
    if not planes.is_cpu:
        return functional.avg_pool2d(planes, side)
    # Several times faster than pooling, which visits each block on its own.
    rows = planes.unflatten(-2, (-1, side)).sum(-2)
    return sum((rows[..., k::side] for k in range(1, side)), rows[..., ::side]) / side**2
