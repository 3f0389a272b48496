"""Changing the basis of each matrix of a field by a Hermitian matrix of its own."""

from torch import Tensor

from sartorch.linalg.packing import dimension, pack, unpack


def congruence(factor: Tensor, planes: Tensor) -> Tensor:
    """``F A F`` for Hermitian F and A, both as planes ``(..., D*D, H, W)`` that broadcast."""
    if dimension(planes) == 1:
        return factor.square() * planes
    outer = unpack(factor)
    return pack(outer @ unpack(planes) @ outer)
