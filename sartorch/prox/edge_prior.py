"""A penalty on the strength of edges, whatever their direction."""

import torch
from deepinv.optim import Prior
from torch import Tensor
from torch.nn import functional

from sartorch.prox.cauchy_penalty import Scalar

_SHIFTS = (1, 2)
_MARGIN = sum(_SHIFTS)


class OnEdges(Prior):
    """Shrink two levels of undecimated Haar details of ``(B, C, H, W)`` by the prox of an entry-wise prior.

    Unlike in ``OnSubbands``, the three orientations at a place shrink together, by their strength there and
    around it. So a slanted edge is kept as well as an upright one. There is no penalty in closed form.
    """

    def __init__(self, prior: Prior) -> None:
        super().__init__()
        self.prior = prior

    def prox(self, x: Tensor, g_param: object = None, *, gamma: Scalar = 1.0) -> Tensor:
        smooth, levels = functional.pad(x, (_MARGIN,) * 4, mode="replicate")[None], []
        for shift in _SHIFTS:
            bands = _split(_split(smooth, shift, -1), shift, -2) / 2
            smooth = bands[:1]
            levels.append(bands[1:])
        details = torch.stack(levels)
        energy = details.square().mean(1)
        around = energy + energy.roll(1, -1) + energy.roll(-1, -1)
        around = around + around.roll(1, -2) + around.roll(-1, -2)
        strength = (energy.lerp(around / 9, 0.8) + 1e-12).sqrt()
        details = details * (self.prior.prox(strength, gamma=gamma) / strength)[:, None]
        for shift, kept in zip(_SHIFTS[::-1], details.unbind()[::-1], strict=True):
            smooth = _merge(_merge(torch.cat([smooth, kept]), shift, -2), shift, -1) / 8
        return smooth[0, ..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def _split(bands: Tensor, shift: int, axis: int) -> Tensor:
    """Sums, then differences. Plain arithmetic keeps full precision, where a convolution may take TF32."""
    moved = bands.roll(shift, axis)
    return torch.cat([bands + moved, bands - moved])


def _merge(bands: Tensor, shift: int, axis: int) -> Tensor:
    sums, differences = bands.chunk(2)
    return sums + differences + (sums - differences).roll(-shift, axis)
