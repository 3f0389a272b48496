"""The norm of a linear operator."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sartorch.kernels.tracing import constant

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics


def energy(x: Tensor) -> Tensor:
    """The sum of squared moduli ``(B,)`` of each item of a real or complex batch ``(B, ...)``."""
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return parts.square().reshape(len(x), -1).sum(1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Values ``(B,)`` shaped to broadcast over a batch ``(B, ...)``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@torch.no_grad()
def squared_norm(physics: "LinearPhysics", like: Tensor, iterations: int = 30) -> Tensor:
    """The largest eigenvalue ``(B,)`` of ``A^H A`` on inputs such as ``like``, by power iteration.

    The estimate approaches from below. Unlike deepinv's own, it has one value per item, and the same start
    for each, so that no image depends on its batch mates or on torch's seed.
    """
    start = _noise(tuple(like.shape[1:]), like.dtype)
    vector = start.to(like.device).expand_as(like).contiguous()
    length = energy(vector).sqrt()
    for _ in range(iterations):
        unit = vector / per_item(length.clamp(min=torch.finfo(length.dtype).tiny), vector)
        vector = physics.A_adjoint(physics.A(unit))
        length = energy(vector).sqrt()
    return length


@constant
def _noise(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
