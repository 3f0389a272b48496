"""Random spatial patterns, the raw material of procedural scenes."""

import math

import torch
from torch import Tensor

Size = int | tuple[int, int]


def as_size(size: Size) -> tuple[int, int]:
    """One side, or (rows, columns), as (rows, columns)."""
    height, width = (size, size) if isinstance(size, int) else size
    if min(height, width) < 1:
        raise ValueError(f"size must be positive, not {size}")
    return height, width


def uniform(generator: torch.Generator, low: float = 0.0, high: float = 1.0) -> float:
    """One number drawn evenly between ``low`` and ``high``."""
    return low + (high - low) * float(torch.rand((), generator=generator))


def log_uniform(generator: torch.Generator, low: float, high: float) -> float:
    """One number whose logarithm is drawn evenly."""
    return math.exp(uniform(generator, math.log(low), math.log(high)))


def fractal(count: int, size: Size, generator: torch.Generator, slope: float, grain: float = 0.0) -> Tensor:
    """Gaussian fields ``(count, H, W)`` of unit variance, with amplitude spectrum ``frequency ** -slope``.

    ``grain`` is the width in pixels of a further Gaussian blur.
    """
    height, width = (max(side, 8) for side in as_size(size))
    frequency = torch.fft.fftfreq(height)[:, None].hypot(torch.fft.rfftfreq(width))
    gain = (frequency + 1 / max(height, width)) ** -slope * (-2 * (math.pi * grain * frequency) ** 2).exp()
    noise = torch.randn(count, height, width, generator=generator)
    fields = torch.fft.irfft2(torch.fft.rfft2(noise) * gain, s=(height, width))
    fields = (fields - fields.mean((1, 2), keepdim=True)) / fields.std((1, 2), keepdim=True)
    height, width = as_size(size)
    return fields[:, :height, :width]


def parcels(count: int, size: Size, generator: torch.Generator, smallest: float, largest: float) -> Tensor:
    """Labels ``(H, W)`` from 0 to ``count`` of overlapping rectangles, ellipses and strips (dead leaves).

    Half-widths run from ``smallest`` to ``largest`` pixels, and most shapes share one direction, as fields
    and buildings do. Smaller shapes tend to lie on top.
    """
    height, width = as_size(size)
    labels = torch.zeros(height, width, dtype=torch.long)
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    direction = uniform(generator, 0, math.pi)
    draws = torch.rand(count, 6, generator=generator).tolist()
    for label, (y, x, extent, aspect, kind, turn) in enumerate(draws, 1):
        rank = (label - 1) / count
        radius = (largest**-1.5 + rank * (0.3 + 0.7 * extent) * smallest**-1.5) ** (-1 / 1.5)
        along, across = (
            (radius * 12, 0.5 + aspect * 1.5) if kind < 0.04 else (radius, radius * (0.3 + aspect))
        )
        angle = direction if turn < 0.6 else turn * 50
        y, x, reach = y * height, x * width, along + across
        window = (
            slice(max(int(y - reach), 0), int(y + reach) + 1),
            slice(max(int(x - reach), 0), int(x + reach) + 1),
        )
        down, right = rows[window[0]] - y, columns[window[1]] - x
        u = (down * math.cos(angle) + right * math.sin(angle)).abs() / along
        v = (right * math.cos(angle) - down * math.sin(angle)).abs() / across
        labels[window].masked_fill_((u.hypot(v) if kind > 0.75 else u.maximum(v)) < 1, label)
    return labels
