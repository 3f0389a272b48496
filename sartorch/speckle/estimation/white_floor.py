"""White speckle under texture that leaves no flat area, as in a town.

To a variogram such texture looks like correlated speckle. The spectrum tells them apart: correlated speckle
keeps falling towards the highest frequencies, while white speckle levels off at a floor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SIDE, _STRIDE = 8, 4
_FLAT_SHARE = 0.1
# The power spectrum of a scene made of edges falls with this power of the frequency.
_EDGE_DECAY = 3


class Floor(NamedTuple):
    """What the upper half of the spectrum shows, each ``(B,)``.

    ``variance`` is the floor's height, ``tilt`` the correlation of log intensity that would explain the
    band's slope along the steeper axis, and ``windows`` the number of windows behind both.
    """

    variance: Tensor
    tilt: Tensor
    windows: Tensor


def measure_floor(logs: Tensor, valid: Tensor) -> Floor:
    """The floor of blocks of log intensity ``(B, C, 16, 16, N)``, where ``valid`` is 1.

    As in Ponomarenko's noise estimator, windows are chosen by their low frequencies and measured at their
    high ones, so that the choice hardly biases the measure.
    """
    index = torch.arange(_SIDE, dtype=logs.dtype, device=logs.device)
    angles = index * (math.pi / _SIDE)
    order = (index[:, None] + index).flatten()
    low, high = (order > 0) & (order < _SIDE - 1), (order >= _SIDE - 1).double()
    cosines = (angles[:, None] * (index + 0.5)).cos() * math.sqrt(2 / _SIDE)
    cosines = torch.where(index[:, None] == 0, _SIDE**-0.5, cosines)
    power = _transform(logs, cosines).square_().mean(1)
    whole = _transform(valid.amin(1, keepdim=True), torch.ones_like(cosines[:1]))[:, 0, 0] > _SIDE**2 - 0.5
    weights = _flattest((power * low[:, None]).sum(1).clamp(min=1e-12).log(), whole)
    windows = weights.sum(1).double()
    spectrum = (power * weights[:, None]).sum(2) / windows[:, None].clamp(min=1e-30)
    down, across = (grid.flatten().double() for grid in torch.meshgrid(angles, angles, indexing="ij"))
    level = (spectrum * high).sum(1) / high.sum()
    relative = spectrum / level[:, None].clamp(min=1e-30)
    # Weak correlation r multiplies the spectrum by 1 + 2 r cos(angle) along its axis.
    tilt = _regress(relative.clamp(min=1e-6).log(), [2 * down.cos(), 2 * across.cos()], high)[:, 1:].amax(1)
    edges = down.hypot(across).clamp(min=1) ** -_EDGE_DECAY
    return Floor(level * _regress(relative, [edges], high)[:, 0].clamp(1e-3, 1), tilt, windows)


def _transform(blocks: Tensor, basis: Tensor) -> Tensor:
    """The separable transform ``(B, C, coefficients, windows)`` of every window of every block."""
    spare = blocks.shape[2] - _SIDE
    shifts = range(0, spare + 1, _STRIDE)
    matrix = torch.stack([torch.nn.functional.pad(basis, (s, spare - s)) for s in shifts], 1).flatten(0, 1)
    both = (matrix @ (matrix @ blocks).flatten(3)).unflatten(3, (len(basis), -1))
    return both.unflatten(2, (len(basis), -1)).transpose(3, 4).flatten(4).flatten(2, 3)


def _flattest(roughness: Tensor, whole: Tensor) -> Tensor:
    ordered = torch.where(whole, roughness, 1e3).sort(1).values
    limit = ordered.gather(1, (whole.sum(1, keepdim=True) * _FLAT_SHARE).long())
    return whole * torch.sigmoid(16 * (limit - roughness))


def _regress(values: Tensor, terms: list[Tensor], used: Tensor) -> Tensor:
    """Least-squares coefficients ``(B, 1 + terms)`` of a constant and the terms."""
    design = torch.stack([torch.ones_like(used), *terms]) * used
    return values @ design.T @ torch.linalg.inv_ex(design @ design.T).inverse
