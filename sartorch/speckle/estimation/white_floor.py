"""White speckle under texture that leaves no flat area, as in a town.

To a variogram such texture looks like correlated speckle. The spectrum tells them apart: correlated speckle
keeps falling towards the highest frequencies, while white speckle levels off at a floor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels.constants import constant
from sartorch.speckle.estimation.patches import BLOCK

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
    power = _transform(logs, _cosines(logs)).square().mean(1)
    whole = _transform(valid.amin(1, keepdim=True), _sums(logs))[:, 0, 0] > _SIDE**2 - 0.5
    weights = _flattest((power * _low_band(logs)[:, None]).sum(1).clamp(min=1e-12).log(), whole)
    windows = weights.sum(1).double()
    spectrum = (power * weights[:, None]).sum(2) / windows[:, None].clamp(min=1e-30)
    by_level, by_tilts, by_floor = _fits(spectrum).split([1, 2, 1], 1)
    level = spectrum @ by_level
    relative = spectrum / level.clamp(min=1e-30)
    tilt = (relative.clamp(min=1e-6).log() @ by_tilts).amax(1)
    return Floor((level * (relative @ by_floor).clamp(1e-3, 1))[:, 0], tilt, windows)


def _transform(blocks: Tensor, basis: Tensor) -> Tensor:
    """The separable transform ``(B, C, coefficients, windows)`` of every window of every block."""
    matrix = basis.flatten(0, 1)
    both = (matrix @ (matrix @ blocks).flatten(3)).unflatten(3, (len(basis), -1))
    return both.unflatten(2, (len(basis), -1)).transpose(3, 4).flatten(4).flatten(2, 3)


def _flattest(roughness: Tensor, whole: Tensor) -> Tensor:
    ordered = torch.where(whole, roughness, 1e3).sort(1).values
    limit = ordered.gather(1, (whole.sum(1, keepdim=True) * _FLAT_SHARE).long())
    return whole * torch.sigmoid(16 * (limit - roughness))


def _at_every_shift(basis: Tensor) -> Tensor:
    """A window's basis ``(K, 8)`` at each of its places in a block, ``(K, places, 16)``."""
    spare = BLOCK - _SIDE
    return torch.stack([functional.pad(basis, (s, spare - s)) for s in range(0, spare + 1, _STRIDE)], 1)


@constant
def _cosines() -> Tensor:
    index = torch.arange(_SIDE, dtype=torch.float64)
    cosines = (index[:, None] * (index + 0.5) * (math.pi / _SIDE)).cos() * math.sqrt(2 / _SIDE)
    return _at_every_shift(torch.where(index[:, None] == 0, _SIDE**-0.5, cosines))


@constant
def _sums() -> Tensor:
    return _at_every_shift(torch.ones(1, _SIDE))


def _frequencies() -> tuple[Tensor, Tensor]:
    index = torch.arange(_SIDE**2, dtype=torch.float64)
    return index // _SIDE, index % _SIDE


@constant
def _low_band() -> Tensor:
    order = torch.add(*_frequencies())
    return (order > 0) & (order < _SIDE - 1)


@constant
def _fits() -> Tensor:
    """Least-squares weights ``(64, 4)`` on the high band: of its mean, its two tilts, and its floor."""
    high = (torch.add(*_frequencies()) >= _SIDE - 1).double()
    down, across = (index * (math.pi / _SIDE) for index in _frequencies())

    def regress(*terms: Tensor) -> Tensor:
        design = torch.stack([torch.ones_like(high), *terms]) * high
        return design.T @ torch.linalg.inv_ex(design @ design.T).inverse

    # Weak correlation r multiplies the spectrum by 1 + 2 r cos(angle) along its axis.
    tilts = regress(2 * down.cos(), 2 * across.cos())[:, 1:]
    edges = down.hypot(across).clamp(min=1) ** -_EDGE_DECAY
    return torch.cat([regress(), tilts, regress(edges)[:, :1]], 1)
