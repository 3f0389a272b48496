"""Bands, such as VV and VH, guide each other: the ground changes in both, under independent speckle."""

import torch
from torch import Tensor

from sartorch.speckle.estimation.spatial_fit import ramp

_PULL = 0.3
# Log ratios that differ by much more than this are a change in one band alone.
_REACH = 0.3


def kinship(changes: Tensor) -> Tensor:
    """How alike ``(C, C)`` the bands change, from 0 to 1, given log ratios ``(T, C, N)`` that may be NaN."""
    changes = changes.transpose(0, 1).flatten(1).clamp(-1, 1)
    valid, changes = changes.isfinite().to(changes.dtype), changes.nan_to_num(0)
    energy = changes.square() @ valid.T
    correlation = changes @ changes.T / (energy * energy.T + 1e-12).sqrt()
    chance = 3 * (valid @ valid.T + 1).rsqrt()
    return ramp(correlation - chance, 0.05, 0.3) * (1 - torch.eye(len(changes), device=changes.device))


def pull_together(ratios: Tensor, mask: Tensor, kin: Tensor) -> Tensor:
    """Move each band's log ratio ``(T, C, 1, H, W)`` towards its kin's, where they nearly agree."""
    kin = kin / kin.sum(1, keepdim=True).clamp(min=1)
    pulled = ratios
    for band, share in enumerate(kin.T):
        gap = (ratios[:, band, None] - ratios) * mask[:, band, None]
        pulled = pulled + _PULL * share.view(-1, 1, 1, 1) * gap * (-0.5 * (gap / _REACH).square()).exp()
    return pulled
