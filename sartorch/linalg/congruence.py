"""Changing the basis of each matrix of a field by a Hermitian matrix of its own."""

from torch import Tensor

from sartorch.kernels import inference
from sartorch.linalg.packing import dimension, pack, unpack


def congruence(factor: Tensor, planes: Tensor) -> Tensor:
    """``F A F`` for Hermitian F and A, both as planes ``(..., D*D, H, W)`` that broadcast."""
    if dimension(planes) == 1:
        return factor.square() * planes
    # Products of tiny complex matrices are slow in torch.
    if (
        dimension(planes) <= 4
        and factor.shape == planes.shape[-factor.ndim :]
        and inference.serves(planes, factor)
    ):
        result = planes.new_empty(planes.shape)
        images = [x.reshape(-1, *planes.shape[-3:]) for x in (planes, factor)]
        inference.launch("congruence", images, [result], [dimension(planes), len(images[1])])
        return result
    outer = unpack(factor)
    return pack(outer @ unpack(planes) @ outer)
