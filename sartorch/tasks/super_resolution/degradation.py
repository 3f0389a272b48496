"""The paper's degradation, and the interpolation that super-resolution must beat."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.operators.blur import BlurDecimate
from sartorch.speckle.simulation import Seed, make_generator
from sartorch.tasks.arrays import Device, like_input, to_tensor


def degrade(
    data: Any,
    factor: int = 2,
    *,
    blur: float = 2.0,
    kernel_size: int = 5,
    bsnr: float = 30.0,
    seed: Seed = None,
) -> Any:
    """Blur, decimate and add white noise to images ``(..., H, W)``. The defaults are the paper's."""
    images = real_images(data, None)
    images = images if images.is_floating_point() else images.float()
    coarse = BlurDecimate(factor, blur, kernel_size).A(images)
    noise = torch.randn(coarse.shape, dtype=coarse.dtype, generator=make_generator(seed)).to(coarse.device)
    variance = (coarse - coarse.nanmean((-2, -1), True)).square().nanmean((-2, -1), True)
    return like_input(coarse + noise * variance.sqrt() * 10 ** (-bsnr / 20), data)


def bicubic(images: Tensor, physics: BlurDecimate) -> Tensor:
    """Interpolate ``(B, C, H, W)`` to the fine grid of ``physics``, with the samples where it takes them."""
    rows, columns = (
        ((torch.arange(n * physics.factor).to(images) - physics.centre) / physics.factor + 0.5) * 2 / n - 1
        for n in images.shape[-2:]
    )
    places = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).expand(len(images), -1, -1, -1)
    return functional.grid_sample(images, places, "bicubic", "border", align_corners=False)


def real_images(data: Any, device: Device) -> Tensor:
    tensor = to_tensor(data, device)
    if tensor.is_complex():
        raise ValueError(
            "super-resolution takes real images; pass the amplitude or intensity of complex data"
        )
    return tensor
