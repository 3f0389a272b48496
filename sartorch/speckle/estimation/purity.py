"""Looks from the shape of each matrix, which no texture of power disturbs.

Whiten a Wishart matrix by its mean and divide it by its trace. The result's squared norm, its purity, has
the mean ``(L + D) / (DL + 1)``: 1 for a single look, and ``1 / D`` without speckle.
"""

import torch
from torch import Tensor

from sartorch.kernels.constants import constant
from sartorch.linalg.packing import dimension, identity, pack, unpack
from sartorch.speckle.estimation.patches import flatness_weights, usable_pixels


def purity_looks(blocks: Tensor, mask: Tensor, shared_area: Tensor) -> Tensor:
    """The looks ``(B,)`` of blocks of planes ``(B, D*D, 16, 16, N)``, or 0 where they cannot be told.

    ``shared_area`` ``(B,)`` is the number of pixels that make one independent sample.
    """
    planes = blocks.flatten(2, 3).permute(0, 3, 1, 2).contiguous()
    size = dimension(planes[..., None])
    valid = usable_pixels(blocks[:, :size].sum(1, keepdim=True), mask).flatten(1, 3).mT.to(blocks.dtype)
    valid = valid.contiguous()
    planes = planes * valid[:, :, None]
    white = _whitening(planes.sum(3)).to(planes.dtype) @ planes
    white = white / white[:, :, :size].sum(2, keepdim=True).clamp(min=1e-30)
    squares = white.clamp(-1, 1).square().sum(3)
    pixels = valid.sum(2)
    # A block's own mean has absorbed one sample's worth of its speckle.
    freedom = (pixels - shared_area[:, None]).clamp(min=0).double()
    whole = (squares.sum(2) - pixels / size).clamp(min=0) * (freedom > 0)
    diagonal = (squares[:, :, :size].sum(2) - pixels / size).clamp(min=0) * (freedom > 0)
    weights = flatness_weights(whole, freedom.to(whole.dtype), pixels)
    samples = (weights * freedom).sum(1)

    def looks(excess: Tensor, entries: int) -> Tensor:
        return ((entries - 1) / size * samples / (weights * excess).sum(1).clamp(min=1e-30) - 1) / size

    # Products that zero some cross terms look too smooth as a whole, but not on the diagonal.
    return torch.minimum(looks(whole, size * size), looks(diagonal, size)).clamp(min=0)


def _whitening(sums: Tensor) -> Tensor:
    """The matrices ``(B, N, D*D, D*D)`` that whiten planes whose sums are ``(B, N, D*D)``."""
    sums = sums.double()[..., None, None]
    size = dimension(sums)
    sums = sums / sums[:, :, :size].sum(2, keepdim=True).clamp(min=1e-300)
    factor, failed = torch.linalg.cholesky_ex(unpack(sums + 1e-5 * identity(sums))[:, :, 0, 0])
    eye = torch.eye(size, dtype=factor.dtype, device=factor.device)
    factor = torch.where(failed[..., None, None] > 0, eye, factor)
    inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
    images = torch.einsum("bnij,ujk,bnlk->bnuil", inverse, _units(factor, size), inverse.conj())
    return pack(images[:, :, None])[:, :, :, 0]


@constant
def _units(size: int) -> Tensor:
    """The matrix ``(D*D, D, D)`` that each plane stands for."""
    return unpack(torch.eye(size * size, dtype=torch.float64)[:, None])[0]
