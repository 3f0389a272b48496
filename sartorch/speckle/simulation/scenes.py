"""Noise-free scenes for demonstrations, tests and experiments."""

import math

import torch
from torch import Tensor

from sartorch.speckle.conditioning import condition_field
from sartorch.speckle.simulation.sampling import Seed, make_generator
from sartorch.speckle.simulation.textures import Size, as_size, fractal, parcels

# Pauli amplitudes of water, bare soil, two crops, forest, and two kinds of building.
_LAND_COVER = [
    (0.05, 0.04, 0.20),
    (0.20, 0.12, 0.55),
    (0.55, 0.30, 0.22),
    (0.16, 0.36, 0.42),
    (0.28, 0.60, 0.14),
    (0.95, 0.28, 0.50),
    (0.70, 0.75, 0.95),
]


def landscape(size: Size = 256, seed: Seed = 0) -> Tensor:
    """A procedural RGB image ``(H, W, 3)`` in [0, 1], of fields, roads and buildings beside water."""
    generator = make_generator(seed)
    height, width = as_size(size)
    count = max(height * width // 300, 6)
    cover = torch.tensor(_LAND_COVER)
    colours = cover[torch.randint(1, len(cover), (count + 1,), generator=generator)]
    colours = colours * (0.6 + 0.4 * torch.rand(count + 1, 1, generator=generator))
    land = colours[parcels(count, size, generator, smallest=4, largest=70)]
    relief, shading = fractal(2, size, generator, slope=2.2)[..., None]
    return (torch.where(relief < -0.9, cover[0], land) * (0.1 * shading).exp()).clamp(max=1)


def polsar_scene(rgb: Tensor) -> Tensor:
    """The (HH, HV, VV) covariances ``(..., H, W, 3, 3)`` of MuLoG's eq. 34 for an image ``(..., H, W, 3)``.

    The image is in [0, 1], or 8-bit. HH and VV have coherence 1/sqrt(2), as the paper's text says and its
    equation does not. Eigenvalues are floored, since the equation is singular where G = R or B = 0.
    """
    rgb = torch.as_tensor(rgb)
    if rgb.ndim < 3 or rgb.shape[-1] != 3:
        raise ValueError(f"expected an RGB image (..., H, W, 3), not shape {tuple(rgb.shape)}")
    red, green, blue = (rgb if rgb.is_floating_point() else rgb / 255).unbind(-1)
    cross = (green**2 - red**2) / 4 * (0.5 + 0.5j)
    zero = torch.zeros_like(cross)
    hh, hv, vv = zero + (green + red) ** 2 / 4, zero + blue**2, zero + (green - red) ** 2 / 4
    field = torch.stack([hh, zero, cross, zero, hv, zero, cross.conj(), zero, vv], -1).unflatten(-1, (3, 3))
    return condition_field(field + 1e-4 * torch.eye(3, device=rgb.device), 1e3)


def insar_scene(size: Size = 256, seed: Seed = 0) -> Tensor:
    """An interferometric pair's covariances ``(H, W, 2, 2)``: terrain fringes, coherence by land cover."""
    generator = make_generator(seed)
    rgb = landscape(size, generator)
    return rgb.square().mean(-1)[..., None, None] * _pair_coherence(rgb, generator)


def polinsar_scene(size: Size = 256, seed: Seed = 0) -> Tensor:
    """A polarimetric pair's covariances ``(H, W, 6, 6)``: three channels of one pass, then the other."""
    generator = make_generator(seed)
    rgb = landscape(size, generator)
    return kronecker(_pair_coherence(rgb, generator), polsar_scene(rgb))


def coherence_matrix(coherence: Tensor, phase: Tensor) -> Tensor:
    """The matrices ``(H, W, 2, 2)`` with unit diagonal and ``coherence * exp(i phase)`` above it."""
    cross = torch.polar(coherence, phase)
    one = torch.ones_like(cross)
    return torch.stack([one, cross, cross.conj(), one], -1).unflatten(-1, (2, 2))


def kronecker(outer: Tensor, inner: Tensor) -> Tensor:
    """The Kronecker product, pixel by pixel, of two fields ``(H, W, M, M)`` and ``(H, W, N, N)``."""
    blocks = outer[..., :, None, :, None] * inner[..., None, :, None, :]
    return blocks.flatten(-4, -3).flatten(-2, -1)


def _pair_coherence(rgb: Tensor, generator: torch.Generator) -> Tensor:
    height, width, _ = rgb.shape
    terrain = fractal(1, (height, width), generator, slope=3.0)[0]
    coherence = 0.2 + 0.75 * (3 * rgb.mean(-1)).tanh() * (1 - 0.5 * rgb[..., 1] ** 2)
    return coherence_matrix(coherence, terrain * math.pi * max(height, width) / 160)
