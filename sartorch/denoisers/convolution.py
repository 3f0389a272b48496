"""The 3x3 convolutions that take most of the default network's time, on a fused kernel for the CPU."""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels import FusedOp, backend_name
from sartorch.kernels.tracing import is_plain_call

# The other builds are no faster than torch's own convolution, or have not been timed against it.
_FAST_BUILDS = ("avx512", "avx2")


def _reference(inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
    images, weights, addend = inputs
    result = functional.conv2d(images.permute(0, 3, 1, 2), weights.permute(3, 2, 0, 1), padding=1)
    return [result.permute(0, 2, 3, 1) + addend]


_WINOGRAD = FusedOp("convolution", _reference, dimensions=[1])


def convolve_and_add(features: Tensor, weights: Tensor, addend: Tensor) -> Tensor:
    """Convolve ``(N, C, H, W)`` with ``(C, C, 3, 3)``, and add ``(N, C, H, W)`` or ``(N, C, 1, 1)``."""
    if _kernel_serves(features, weights, addend):
        return winograd(features, weights, addend)
    return functional.conv2d(features, weights, padding=1).add_(addend)


def winograd(features: Tensor, weights: Tensor, addend: Tensor) -> Tensor:
    """:func:`convolve_and_add` on the kernel, for single precision and a multiple of 16 channels."""
    count, channels, height, width = features.shape
    has_pixels = addend.shape == features.shape
    if channels % 16 or weights.shape != (channels, channels, 3, 3):
        raise ValueError(f"cannot convolve {channels} channels with weights {tuple(weights.shape)}")
    addend = addend.expand(count, channels, *((height, width) if has_pixels else (1, 1)))
    inputs = [features.permute(0, 2, 3, 1), weights.permute(2, 3, 1, 0), addend.permute(0, 2, 3, 1)]
    return _WINOGRAD(inputs, 1, [height, has_pixels])[0].permute(0, 3, 1, 2)


def _kernel_serves(features: Tensor, *others: Tensor) -> bool:
    tensors = (features, *others)
    trains = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return (
        is_plain_call()
        and all(tensor.is_cpu and tensor.dtype == torch.float32 for tensor in tensors)
        and features.shape[1] % 16 == 0
        and not (trains or torch.is_autocast_enabled("cpu"))
        and backend_name() in _FAST_BUILDS
    )
