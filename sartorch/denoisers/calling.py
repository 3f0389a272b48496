"""The one way in which solvers call a denoiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Denoiser = Callable[[Tensor, Any], Tensor]


def denoise(denoiser: Denoiser, images: Tensor, sigma: Tensor, otherwise: Any = None) -> Tensor:
    """Denoise ``(N, C, H, W)`` at ``sigma`` ``(N,)``, which goes as ``(N, 1, 1, 1)`` and so broadcasts.

    deepinv's own models get ``(N,)``, the one shape that they all take. A denoiser that fails is tried
    with ``otherwise`` as its sigma: the form that this caller passed in version 0.1.
    """
    shaped = sigma if _is_from_deepinv(denoiser) else sigma.reshape(-1, *[1] * (images.ndim - 1))
    try:
        return _call(denoiser, images, shaped)
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        if otherwise is None or isinstance(error, torch.OutOfMemoryError):
            raise
        return _call(denoiser, images, otherwise)


def denoise_planes(denoiser: Denoiser, channels: Tensor, sigma: Tensor) -> Tensor:
    """Pass each plane of ``(B, C, H, W)`` as a grey image of its own, with its image's ``sigma`` ``(B,)``."""
    sigmas = sigma[:, None].expand(channels.shape[:2]).flatten()
    return denoise(denoiser, channels.flatten(0, 1)[:, None], sigmas).reshape(channels.shape)


def _call(denoiser: Denoiser, images: Tensor, sigma: Any) -> Tensor:
    precision = _precision(denoiser, images)
    result = denoiser(images.to(precision), sigma.to(precision) if isinstance(sigma, Tensor) else sigma)
    if not isinstance(result, Tensor) or result.shape != images.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"the denoiser returned {found} for a tensor of shape {tuple(images.shape)}")
    return result.to(images.dtype)


def _precision(denoiser: Denoiser, images: Tensor) -> torch.dtype:
    """That of a network's weights, unless it says that it takes ``any_precision``."""
    if isinstance(denoiser, nn.Module) and not getattr(denoiser, "any_precision", False):
        for parameter in denoiser.parameters():
            if parameter.ndim > 1 and parameter.is_floating_point():
                return parameter.dtype
    return images.dtype


def _is_from_deepinv(denoiser: Denoiser) -> bool:
    return type(denoiser).__module__.startswith("deepinv.")
