"""Making real data fit the model: positive power and a bounded condition number at every pixel."""

import torch
from torch import Tensor

from sartorch.kernels.fused import FusedOp
from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, identity, pack, trace, unpack
from sartorch.speckle.fields import known_true
from sartorch.speckle.smoothing import masked_blur

# Single precision keeps three digits of an eigenvalue this far below the largest.
CONDITION_NUMBER = 1e4
# A result above this could round to an indefinite matrix in single precision.
RESULT_CONDITION_NUMBER = 1e5
FILL_RADIUS = 4
# The power of a pixel at or below zero, as a share of its neighbours' geometric mean.
_DARK_LEVEL = 0.1
# What such a pixel counts for in that mean, as a share of the scene's level.
_EMPTY_LEVEL = 0.01


def condition(planes: Tensor, number: float = CONDITION_NUMBER) -> Tensor:
    """MuLoG's Algorithm 5 on planes ``(B, D*D, H, W)`` of positive trace.

    Eigenvalues are mapped affinely, so that the largest stays and the smallest is at least ``1 / number``
    of it. That also repairs indefinite matrices. Others pass unchanged.
    """
    if number <= 1:
        raise ValueError(f"the condition number must exceed 1, not {number}")
    size = dimension(planes)
    return planes if size == 1 else _CONDITION([planes], size, [number])[0]


def condition_field(field: Tensor, number: float = CONDITION_NUMBER) -> Tensor:
    """:func:`condition` on a field ``(..., H, W, D, D)``."""
    planes = pack(field)
    return unpack(condition(planes.reshape(-1, *planes.shape[-3:]), number)).reshape(field.shape)


def typical_power(planes: Tensor, mask: Tensor) -> Tensor:
    """The geometric mean ``(B,)`` of the positive power per channel, and 1 for an image with none."""
    power = trace(planes) / dimension(planes)
    positive = mask & (power > 0)
    logs = torch.where(positive, power, 1).log().sum((1, 2, 3), dtype=torch.float64)
    return (logs / positive.sum((1, 2, 3)).clamp(min=1)).exp().to(planes.dtype)


def repair(planes: Tensor, mask: Tensor) -> Tensor:
    """Positive definite planes ``(B, D*D, H, W)`` from any whose typical power is 1.

    A pixel of zero or negative power becomes dark, not missing. One outside the mask gets the level of
    its valid neighbours, only so that it is finite: solvers give it no weight.
    """
    power = trace(planes) / dimension(planes)
    usable = mask & (power > 1e-12)
    if known_true(usable):
        return condition(planes)
    logs = torch.where(usable, power / _EMPTY_LEVEL, 1).log()
    level = _EMPTY_LEVEL * masked_blur(logs, mask, 2.0, FILL_RADIUS).exp()
    stand_in = torch.where(mask, _DARK_LEVEL * level, level) * identity(planes)
    return condition(torch.where(usable, planes, stand_in))


def _condition_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    (planes,), (number,) = inputs, settings
    values = eigh(unpack(planes))[0]
    smallest, largest = values[:, None, ..., 0], values[:, None, ..., -1]
    floor = largest / number
    too_small = smallest < floor
    # An affine map of the eigenvalues is the same map of the matrix, which needs no eigenvectors.
    slope = (largest - floor) / torch.where(too_small, largest - smallest, 1)
    mapped = slope * planes + (floor - slope * smallest) * identity(planes)
    return [torch.where(too_small, mapped, planes)]


_CONDITION = FusedOp("condition", _condition_in_torch, dimensions=range(2, 7))
