"""Fully developed speckle: gamma for intensities, complex Wishart for covariances (MuLoG eq. 35)."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from sartorch.linalg.functions import sqrtm
from sartorch.linalg.packing import as_complex
from sartorch.speckle.fields import covariance

Correlation = float | tuple[float, float]
Seed = int | torch.Generator | None


def make_generator(seed: Seed) -> torch.Generator:
    """A CPU generator, so that a seed gives the same draw on every device. None follows torch's seed."""
    if isinstance(seed, torch.Generator):
        return seed
    return torch.default_generator if seed is None else torch.Generator().manual_seed(seed)


def simulate(truth: Tensor, looks: float, correlation: Correlation = 0.0, seed: Seed = None) -> Tensor:
    """Speckle a real intensity ``(..., H, W)`` or a complex covariance field ``(..., H, W, D, D)``.

    ``correlation`` is the lag-1 intensity correlation, one number or (between rows, between columns).
    White speckle is exactly Wishart at whole looks and at any ``looks > D - 1``. Elsewhere one look gets
    a smaller weight, which gives the mean and the variance of the fractional number.

    >>> noisy = simulate(torch.ones(64, 64), looks=4.4, seed=0)
    """
    if not 0 < looks < math.inf:
        raise ValueError(f"looks must be positive and finite, not {looks}")
    generator, lags = make_generator(seed), _as_pair(correlation)
    root = _root(truth)
    size = root.shape[-1]
    if not any(lags) and looks > size - 1:
        factor = _bartlett_factor(root, looks, generator)
        noisy = (root @ factor) @ (root @ factor).mH if size > 1 else (root * factor).abs().square() + 0j
    else:
        noisy = torch.zeros_like(root)
        for weight in look_weights(looks):
            noisy = noisy + weight * covariance(_draw(root, lags, generator))
    return (noisy + noisy.mH) / 2 if truth.is_complex() else noisy[..., 0, 0].real.contiguous()


def single_look(truth: Tensor, correlation: Correlation = 0.0, seed: Seed = None) -> Tensor:
    """Single-look complex vectors ``(..., H, W, D)`` of a field; ``(..., H, W)`` of an intensity."""
    vectors = _draw(_root(truth), _as_pair(correlation), make_generator(seed))
    return vectors if truth.is_complex() else vectors[..., 0]


def look_weights(looks: float) -> list[float]:
    """Weights of single looks that sum to 1, and whose squares sum to ``1 / looks``."""
    if looks < 1:
        raise ValueError(f"correlated or multi-channel speckle needs looks >= 1, not {looks}")
    whole = math.ceil(looks) - 1
    if whole == 0:
        return [1.0]
    last = (1 - math.sqrt(max(whole * ((whole + 1) / looks - 1), 0))) / (whole + 1)
    return [(1 - last) / whole] * whole + [last]


def _as_pair(correlation: Correlation) -> tuple[float, float]:
    rows, columns = (correlation, correlation) if isinstance(correlation, int | float) else correlation
    if not (0 <= rows < 1 and 0 <= columns < 1):
        raise ValueError(f"correlation must lie in [0, 1), not {correlation}")
    return rows, columns


def _root(truth: Tensor) -> Tensor:
    if truth.ndim < 2 or (truth.is_complex() and (truth.ndim < 4 or truth.shape[-1] != truth.shape[-2])):
        raise ValueError(
            f"truth must be real (..., H, W) or complex (..., H, W, D, D), not {tuple(truth.shape)}"
        )
    if truth.is_complex():
        return sqrtm(truth)
    if (truth < 0).any():
        raise ValueError("truth holds negative intensities; convert dB to linear power first")
    return as_complex(truth.sqrt())[..., None, None]


def _draw(root: Tensor, lags: tuple[float, float], generator: torch.Generator) -> Tensor:
    row_taps, column_taps = _point_spread(lags[0]), _point_spread(lags[1])
    *batch, height, width, size, _ = root.shape
    padded = (*batch, height + len(row_taps) - 1, width + len(column_taps) - 1, size)
    noise = torch.randn(padded, dtype=root.dtype, generator=generator).to(root.device)
    for axis, length, taps in ((-3, height, row_taps), (-2, width, column_taps)):
        noise = torch.stack([tap * noise.narrow(axis, k, length) for k, tap in enumerate(taps)]).sum(0)
    return (root * noise[..., None, :]).sum(-1)


@lru_cache(maxsize=64)
def _point_spread(correlation: float) -> tuple[float, ...]:
    """Gaussian taps of unit energy that give a field this lag-1 intensity correlation."""
    if correlation == 0:
        return (1.0,)
    low, high = 0.05, 1 + math.sqrt(-1 / math.log(correlation))
    for _ in range(40):
        sigma = (low + high) / 2
        radius = math.ceil(3 * sigma)
        taps = [math.exp(-0.5 * (k / sigma) ** 2) for k in range(-radius, radius + 1)]
        energy = sum(tap * tap for tap in taps)
        lag_one = sum(taps[k] * taps[k + 1] for k in range(2 * radius)) / energy
        low, high = (sigma, high) if lag_one**2 < correlation else (low, sigma)
    return tuple(tap / math.sqrt(energy) for tap in taps)


def _bartlett_factor(root: Tensor, looks: float, generator: torch.Generator) -> Tensor:
    """A lower triangular T for which T T^H is a white Wishart matrix with the identity as its mean."""
    shapes = looks - torch.arange(root.shape[-1], dtype=root.real.dtype)
    # torch.distributions.Gamma takes no generator.
    diagonal = torch._standard_gamma(shapes.expand(root.shape[:-1]).contiguous(), generator).sqrt()
    below = torch.randn(root.shape, dtype=root.dtype, generator=generator).tril(-1)
    return (below + torch.diag_embed(diagonal)).to(root.device) / math.sqrt(looks)
