"""Speckle for training: random looks, point-spread functions and holes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.linalg import dimension, map_planes, pack, unpack
from sartorch.speckle.simulation import look_weights, simulate
from sartorch.speckle.simulation.textures import fractal, log_uniform, uniform

from .patterns import chance, pick

# Each correlated look costs a transform, and products with more looks than this are rare.
_MOST_CORRELATED_LOOKS = 16


class Speckled(NamedTuple):
    """Noisy planes ``(1, D*D, H, W)``, their looks, and their lag-1 intensity correlation ``(2,)``."""

    planes: Tensor
    looks: float
    correlation: Tensor


def draw_looks(generator: torch.Generator, lowest: float, highest: float) -> float:
    """Mostly few looks, as in real products: a third at the lowest, and a tenth above ten."""
    if chance(generator, 0.33):
        return lowest
    middle = min(max(10, lowest), highest)
    return log_uniform(generator, *((middle, highest) if chance(generator, 0.15) else (lowest, middle)))


def add_speckle(truth: Tensor, looks: float, correlated: bool, generator: torch.Generator) -> Speckled:
    """Speckle planes ``(1, D*D, H, W)``."""
    size, side = dimension(truth), truth.shape[-1]
    if looks > _MOST_CORRELATED_LOOKS and not (correlated and size == 1):
        return Speckled(pack(simulate(unpack(truth), looks, seed=generator)), looks, torch.zeros(2))
    weights = torch.tensor(look_weights(looks))
    noise = torch.randn(size, len(weights), side, side, dtype=torch.complex64, generator=generator)
    correlation = torch.zeros(2)
    if correlated:
        width = uniform(generator, 0.3, 1.15)
        windows = torch.stack(
            [_spectrum(side, width * log_uniform(generator, 0.8, 1.25), generator) for _ in "yx"]
        )
        noise = torch.fft.ifft2(torch.fft.fft2(noise) * windows[0, :, None] * windows[1])
        correlation = torch.fft.ifft(windows.square())[:, 1].abs().square()
    root = unpack(map_planes("sqrt", truth))[0].permute(2, 3, 0, 1)
    vectors = (root[:, :, None] * (noise * weights.sqrt()[:, None, None])).sum(1)
    field = (vectors[:, None] * vectors.conj()).sum(2).permute(2, 3, 0, 1)
    return Speckled(pack(field)[None], looks, correlation)


def draw_mask(side: int, generator: torch.Generator) -> Tensor:
    """Valid pixels ``(side, side)``: a ragged border, holes, or a straight edge."""
    kind = pick(generator, 3)
    if kind == 0:
        axis, angle = torch.arange(side) - side / 2, uniform(generator, 0, 2 * math.pi)
        return axis[:, None] * math.cos(angle) + axis * math.sin(angle) > -uniform(generator, 0, 0.4) * side
    return fractal(1, side, generator, slope=2.0 if kind == 1 else 0.5)[0] > uniform(generator, -2.2, -0.6)


def _spectrum(side: int, width: float, generator: torch.Generator) -> Tensor:
    """The unit-power transfer function of a Gaussian blur, or of an oversampled, Hamming-weighted band."""
    frequency = torch.fft.fftfreq(side)
    if chance(generator, 0.6):
        window = torch.fft.fft((-0.5 * (frequency * side / width) ** 2).exp()).real
    else:
        band, pedestal = min(1.0, 0.52 / width), uniform(generator, 0.54, 0.9)
        window = (pedestal + (1 - pedestal) * (2 * math.pi * frequency / band).cos()) * (
            frequency.abs() <= band / 2
        )
    return window / window.square().mean().sqrt()
