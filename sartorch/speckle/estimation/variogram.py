"""The variogram of speckle, and its separation from the scene's texture.

For two L-look intensities a and b of equal mean and correlation r, the contrast ``(a - b)^2 / (4ab)`` is
``1 - r`` times a variable whose law depends on L alone. Its size against distance therefore rises to a sill
that gives the looks, and what it lacks at one pixel is the correlation. Texture adds a steady slope.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels import inference
from sartorch.kernels.constants import constant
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
    sums = _pair_sums(blocks, valid * (2 * blocks).sqrt().rsqrt(), valid)
    total, pairs, untied = (sums.double() * weights[:, None, None]).sum(3).split(_LAGS, 2)
    variogram = (total / pairs.clamp(min=1e-30)) ** 4
    # Nearest-neighbour resampling copies a share of the pixels. That lowers the mean contrast by the same
    # share, but the mean of roots by its fourth power. Ties from quantisation show at every lag.
    near, far = (1 - untied / pairs[..., :: _LAGS - 1].clamp(min=1e-30)).unbind(2)
    copied = (near - 2 * far).clamp(0, 0.75)[..., None]
    return torch.cat([variogram[..., :1] / (1 - copied) ** 3, variogram[..., 1:]], 2), pairs


def _pair_sums(blocks: Tensor, inverse_root: Tensor, valid: Tensor) -> Tensor:
    """``(B, 2, 2 lags + 2, N)``: the contrasts' roots and the pairs by lag, then untied pairs at two lags."""
    if inference.serves(blocks, valid):
        sums = blocks.new_empty(len(blocks), 2, 2 * _LAGS + 2, blocks.shape[-1])
        inputs = [x.flatten(2, 3) for x in (blocks, inverse_root, valid)]
        inference.launch("pair_sums", inputs, [sums], [blocks.shape[1], _LARGEST_ROOT, _TIE])
        return sums
    parts = torch.stack([blocks, inverse_root, valid])
    near = torch.stack([parts, parts.transpose(3, 4)], 2)
    # Beyond its block a pixel is not valid. The axes are part, B, axis, C, lag, across, N and along.
    shifted = functional.pad(near, (0, 0, 0, 0, 0, _LAGS)).unfold(4, BLOCK, 1)
    near, far = shifted[:, :, :, :, :1], shifted[:, :, :, :, 1:]
    roots = ((near[0] - far[0]).abs().sqrt() * near[1] * far[1]).clamp(max=_LARGEST_ROOT)
    counted = roots, near[2] * far[2], roots[:, :, :, :: _LAGS - 1] > _TIE
    return torch.cat([x.sum((2, 4, 6), dtype=roots.dtype) for x in counted], 2)


def fit_variogram(variogram: Tensor, pairs: Tensor, hint: Tensor | None) -> tuple[Tensor, Tensor]:
    """Fit ``sill * (1 - r ** (lag ** 2)) + slope * lag``, with one sill and each axis's own r and slope.

    The sill and slopes have closed forms. The result is the posterior mean over a grid of both r, which,
    unlike the best node, moves smoothly with the data. Returns the sill ``(B,)`` and r ``(B, 2)``.
    """
    table = _models(variogram)
    grid, prior, shapes = table[:-1, 0], table[:-1, 1], table[:-1, 2:]
    lags = table[-1, 2:]
    level = ((variogram * pairs).sum((1, 2)) / pairs.sum((1, 2)).clamp(min=1e-30)).clamp(min=1e-12)
    precision = pairs / (_PAIR_ERROR**2 + pairs * _MODEL_ERROR**2)
    weighted, sloped = precision * variogram / level[:, None, None], precision * lags
    # Inner products with each axis's slope integrated out, and then their sums on the grid of both r.
    along = sloped @ shapes.T
    slopes = along / ((sloped * lags).sum(2, keepdim=True) + _SLOPE**-2)
    cross = weighted @ shapes.T - slopes * (weighted * lags).sum(2, keepdim=True)
    norm = precision @ shapes.square().T - slopes * along
    cross, norm = (x[:, 0, :, None] + x[:, 1, None, :] for x in (cross, norm + 5e-13))
    sill = (cross / norm).clamp(min=1e-6)
    # Up to a constant.
    misfit = sill * (sill * norm).sub(cross, alpha=2)
    if hint is not None:
        misfit = misfit + ((sill * (level / hint)[:, None, None]).log() / _HINT_ERROR).square()
    posterior = (prior[:, None] + prior).sub(misfit, alpha=0.5).flatten(1).softmax(1).view_as(misfit)
    correlation = (torch.stack([posterior.sum(2), posterior.sum(1)], 1) * grid).sum(2)
    correlation = correlation * pairs[..., 0].clamp(max=1)
    return level * (posterior * sill).sum((1, 2)), correlation


@constant
def _models() -> Tensor:
    """A row for each node of the grid: r, its log prior and its shape by lag. The last row holds the lags."""
    lags = torch.arange(1, _LAGS + 1, dtype=torch.float64)
    grid = torch.linspace(0, MAX_CORRELATION, _GRID, dtype=torch.float64)[:, None]
    # White speckle starts out far likelier than any other node, so that scant data gives about zero.
    prior = (grid == 0).double() * math.log(8 * _GRID)
    nodes = torch.cat([grid, prior, 1 - grid ** lags.square()], 1)
    return torch.cat([nodes, functional.pad(lags, (2, 0))[None]])


def sill_of(looks: Tensor) -> Tensor:
    """The contrast of independent pixels of ``looks`` looks."""
    looks = looks.clamp(min=0.5)
    return (4 * (_ROOT_MOMENT + (looks - 0.25).lgamma() - looks.lgamma())).exp()


def looks_of(sill: Tensor) -> Tensor:
    """The inverse of :func:`sill_of`, between 1 and ``MAX_LOOKS``."""
    # exp(4 * _ROOT_MOMENT) / sill is nearly the looks plus a constant.
    target = math.exp(4 * _ROOT_MOMENT) / sill.clamp(min=1e-12)
    looks = (target + (1 - math.gamma(0.75) ** -4)).clamp(1, MAX_LOOKS)
    for _ in range(3):
        reached = (4 * (looks.lgamma() - (looks - 0.25).lgamma())).exp()
        looks = (looks + target - reached).clamp(1, MAX_LOOKS)
    return looks
