"""The variogram of speckle, and its separation from the scene's texture.

For two L-look intensities a and b of equal mean and correlation r, the contrast ``(a - b)^2 / (4ab)`` is
``1 - r`` times a variable whose law depends on L alone. Its size against distance therefore rises to a sill
that gives the looks, and what it lacks at one pixel is the correlation. Texture adds a steady slope.
"""

import math

import torch
from torch import Tensor

from sartorch.speckle.estimation.patches import BLOCK

MAX_LOOKS = 1000.0
MAX_CORRELATION = 0.9
_LAGS = 6
# Bounds the pull of point targets and clipped pixels. Single-look speckle exceeds it in 1 pair of 2600.
_LARGEST_ROOT = 6.0
_TIE = 3e-3
_GRID = 61
# Standard deviations, relative to the variogram: of one pair's contrast, of the model, of the slope.
_PAIR_ERROR, _MODEL_ERROR, _SLOPE = 2.5, 0.01, 0.1
_HINT_ERROR = 0.5
_ROOT_MOMENT = math.lgamma(0.75) - math.lgamma(0.5)


def measure_variogram(blocks: Tensor, valid: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The contrast ``(B, 2, lags)`` along both axes, and the number of pairs behind each value.

    ``blocks`` ``(B, C, 16, 16, N)`` are positive intensities, which count where ``valid`` is 1, with
    ``weights`` ``(B, N)``. Contrasts are averaged as fourth roots, as in Cressie and Hawkins' variogram.
    """
    inverse_root = valid * (2 * blocks).sqrt().rsqrt()
    sums, counts, distinct = [], [], []
    for axis in (2, 3):
        for lag in range(1, _LAGS + 1):
            roots = torch.sub(*_shifted(blocks, axis, lag)).abs_().sqrt_()
            for factor in _shifted(inverse_root, axis, lag):
                roots.mul_(factor)
            sums.append(roots.clamp_(max=_LARGEST_ROOT).sum((1, 2, 3)))
            counts.append(torch.mul(*_shifted(valid, axis, lag)).sum((1, 2, 3)))
            if lag in (1, _LAGS):
                distinct.append((roots > _TIE).sum((1, 2, 3), dtype=roots.dtype))
    total, pairs, untied = (
        (torch.stack(values, 1).double() * weights[:, None]).sum(2).unflatten(1, (2, -1))
        for values in (sums, counts, distinct)
    )
    variogram = (total / pairs.clamp(min=1e-30)) ** 4
    # Nearest-neighbour resampling copies a share of the pixels. That lowers the mean contrast by the same
    # share, but the mean of roots by its fourth power. Ties from quantisation show at every lag.
    near, far = (1 - untied / pairs[..., :: _LAGS - 1].clamp(min=1e-30)).unbind(2)
    copied = (near - 2 * far).clamp(0, 0.75)[..., None]
    return torch.cat([variogram[..., :1] / (1 - copied) ** 3, variogram[..., 1:]], 2), pairs


def fit_variogram(variogram: Tensor, pairs: Tensor, hint: Tensor | None) -> tuple[Tensor, Tensor]:
    """Fit ``sill * (1 - r ** (lag ** 2)) + slope * lag``, with one sill and each axis's own r and slope.

    The sill and slopes have closed forms. The result is the posterior mean over a grid of both r, which,
    unlike the best node, moves smoothly with the data. Returns the sill ``(B,)`` and r ``(B, 2)``.
    """
    lags = torch.arange(1, _LAGS + 1, dtype=variogram.dtype, device=variogram.device)
    grid = torch.linspace(0, MAX_CORRELATION, _GRID, dtype=variogram.dtype, device=variogram.device)
    level = ((variogram * pairs).sum((1, 2)) / pairs.sum((1, 2)).clamp(min=1e-30)).clamp(min=1e-12)
    measured = (variogram / level[:, None, None])[:, :, None]
    shapes = 1 - grid[:, None] ** lags.square()
    precision = (pairs / (_PAIR_ERROR**2 + pairs * _MODEL_ERROR**2))[:, :, None]

    def product(first: Tensor, second: Tensor) -> Tensor:
        """The inner product with the slopes integrated out, on the grid ``(B, rows' r, columns' r)``."""
        along = (precision * first * lags).sum(3) * (precision * second * lags).sum(3)
        value = (precision * first * second).sum(3) - along / ((precision * lags**2).sum(3) + _SLOPE**-2)
        return value[:, 0, :, None] + value[:, 1, None, :]

    cross, norm = product(measured, shapes), product(shapes, shapes) + 1e-12
    sill = (cross / norm).clamp(min=1e-6)
    misfit = product(measured, measured) - sill * (2 * cross - sill * norm)
    if hint is not None:
        misfit = misfit + ((sill * (level / hint)[:, None, None]).log() / _HINT_ERROR).square()
    # White speckle starts out far likelier than any other node, so that scant data gives about zero.
    prior = (grid == 0) * math.log(8 * _GRID)
    posterior = (prior[:, None] + prior - misfit / 2).flatten(1).softmax(1).view_as(misfit)
    correlation = (torch.stack([posterior.sum(2), posterior.sum(1)], 1) * grid).sum(2)
    correlation = correlation * pairs[..., 0].clamp(max=1)
    return level * (posterior * sill).sum((1, 2)), correlation


def sill_of(looks: Tensor) -> Tensor:
    """The contrast of independent pixels of ``looks`` looks."""
    looks = looks.clamp(min=0.5)
    return (4 * (_ROOT_MOMENT + (looks - 0.25).lgamma() - looks.lgamma())).exp()


def looks_of(sill: Tensor) -> Tensor:
    """The inverse of :func:`sill_of`, between 1 and ``MAX_LOOKS``."""
    looks = torch.ones_like(sill)
    for _ in range(6):
        # 1 / sill is nearly linear in the looks, with this slope.
        step = (1 / sill.clamp(min=1e-12) - 1 / sill_of(looks)) * math.exp(4 * _ROOT_MOMENT)
        looks = (looks + step).clamp(1, MAX_LOOKS)
    return looks


def _shifted(blocks: Tensor, axis: int, lag: int) -> tuple[Tensor, Tensor]:
    return blocks.narrow(axis, 0, BLOCK - lag), blocks.narrow(axis, lag, BLOCK - lag)
