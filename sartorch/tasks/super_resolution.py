"""Single-image super-resolution (Karakus and Achim, eq. 5)."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.operators.blur import BlurDecimate
from sartorch.operators.norm import squared_norm
from sartorch.prox.subband_prior import OnSubbands
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.speckle.fields import as_planes
from sartorch.speckle.simulation import Seed, make_generator
from sartorch.speckle.smoothing import gaussian_blur
from sartorch.tasks.arrays import Device, like_input, to_tensor
from sartorch.tasks.penalties import Penalty, choose_prior, wants_gradient

_WEIGHTS = {
    "subbands": {"cauchy": 0.5, "l1": 0.03, "tv": 0.02},
    "pixels": {"cauchy": 0.1, "l1": 0.003, "tv": 0.02, "gmc": 0.003},
}
_MARGINS = {"subbands": 16.0, "pixels": 300.0}
# In fine pixels. Tiles bound the memory, and are faster than a whole scene.
_TILE, _HALO = 384, 24
# Ringing may not take a pixel below this share of the darkest input pixel around it.
_FLOOR = 0.25


def super_resolve(
    data: Any,
    factor: int = 2,
    *,
    blur: float = 2.0,
    kernel_size: int = 5,
    bsnr: float = 30.0,
    grid: str = "centres",
    penalty: Penalty = "cauchy",
    strength: float = 1.0,
    domain: str = "subbands",
    iterations: int = 40,
    device: Device = None,
) -> Any:
    """Undo a Gaussian blur and a decimation: real images ``(..., H, W)`` to ``(..., factor H, factor W)``.

    NumPy in, NumPy out; tensor in, tensor out. NaN is nodata, and an image with no negative pixel gets none.

    Args:
        data: amplitudes or intensities, in which the blur is taken to be linear.
        factor: the gain in pixels along each axis.
        blur: the Gaussian's standard deviation, in output pixels.
        kernel_size: its odd width, in output pixels.
        bsnr: the ratio of each image's variance to that of its noise, in dB. Lower is smoother.
        grid: ``centres`` puts input pixel (i, j) on output pixel (factor i, factor j), as the paper's
            decimation does. ``footprint`` makes both images cover the same ground.
        penalty: ``cauchy``, ``l1``, ``tv`` or, on pixels, ``gmc``. Or a deepinv prior or a denoiser, which
            sees the image divided by the noise's deviation.
        strength: a factor on the weight of a named penalty.
        domain: whether ``cauchy`` and ``l1`` act on wavelet ``subbands`` or, as in the paper, on ``pixels``.
        iterations: of accelerated forward-backward.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.

    >>> super_resolve(torch.rand(16, 16)).shape
    torch.Size([32, 32])
    """
    if domain not in _WEIGHTS:
        raise ValueError(f"unknown domain {domain!r}; choose from {', '.join(_WEIGHTS)}")
    if not math.isfinite(bsnr):
        raise ValueError(f"bsnr must be a finite number of dB, not {bsnr}")
    prior = choose_prior(penalty, strength, _WEIGHTS[domain], _MARGINS[domain])
    if domain == "subbands" and penalty in ("cauchy", "l1"):
        prior = OnSubbands(prior)
    physics = BlurDecimate(factor, blur, kernel_size, grid)
    tensor = _real_images(data, device)
    solver = ForwardBackward(prior, iterations, tolerance=0, accelerate=True).to(tensor.device)

    with torch.set_grad_enabled(wants_gradient(tensor)):
        images, masks = as_planes(tensor)
        pairs = zip(images.split(1), masks.split(1), strict=True)
        fine = torch.cat([_restore(image, mask, physics, solver, bsnr) for image, mask in pairs])
    precision = tensor.dtype if tensor.is_floating_point() else fine.dtype
    return like_input(fine.reshape(*tensor.shape[:-2], *fine.shape[-2:]).to(precision), data)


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
    images = _real_images(data, None)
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


def _real_images(data: Any, device: Device) -> Tensor:
    tensor = to_tensor(data, device)
    if tensor.is_complex():
        raise ValueError(
            "super-resolution takes real images; pass the amplitude or intensity of complex data"
        )
    return tensor


def _restore(
    image: Tensor, mask: Tensor, physics: BlurDecimate, solver: ForwardBackward, bsnr: float
) -> Tensor:
    """One image ``(1, 1, H, W)``, tile by tile, in units of its noise."""
    factor, (height, width) = physics.factor, image.shape[-2:]
    fine = image.new_full((1, 1, height * factor, width * factor), torch.nan)
    values = image[mask].double()
    if not len(values):
        return fine
    # The floor keeps a flat image's level within single precision of its noise.
    spread = torch.maximum(values.std(correction=0), 1e-3 * values.abs().max())
    noise = (torch.where(spread > 0, spread, 1) * 10 ** (-bsnr / 20)).to(image.dtype)
    positive = bool((values >= 0).all())

    physics.mask = None
    probe = image.new_empty(1, 1, factor * min(height, 32), factor * min(width, 32))
    norm = squared_norm(physics, probe).sqrt()
    side, halo = max(_TILE // factor, 1), math.ceil((_HALO + len(physics.taps)) / factor)
    for top, left in itertools.product(range(0, height, side), range(0, width, side)):
        above, before = min(top, halo), min(left, halo)
        window = (..., slice(top - above, top + side + halo), slice(left - before, left + side + halo))
        physics.mask = mask[window]
        if physics.mask.any():
            tile = _restore_tile(image[window] / noise, physics.mask, physics, solver, norm, positive) * noise
            core = tile[
                ..., above * factor : (above + side) * factor, before * factor : (before + side) * factor
            ]
            fine[..., top * factor : (top + side) * factor, left * factor : (left + side) * factor] = core
    return fine


def _restore_tile(
    y: Tensor, mask: Tensor, physics: BlurDecimate, solver: ForwardBackward, norm: Tensor, positive: bool
) -> Tensor:
    total, count = gaussian_blur(torch.cat([y, mask.to(y.dtype)], 1), 2.0).chunk(2, 1)
    filled = torch.where(mask, y, (total + 1e-6 * y[mask].mean()) / (count + 1e-6))
    x = solver(y, physics, start=bicubic(filled, physics), norm=norm)
    if positive:
        darkest = -functional.max_pool2d(-filled, 3, stride=1, padding=1)
        x = torch.maximum(x, _FLOOR * _enlarge(darkest, physics.factor))
    return torch.where(_enlarge(mask, physics.factor), x, torch.nan)


def _enlarge(images: Tensor, factor: int) -> Tensor:
    return images.repeat_interleave(factor, -2).repeat_interleave(factor, -1)
