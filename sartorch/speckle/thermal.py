"""A thermal floor N that was subtracted, so that I + N is gamma: putting it back, and taking it off again."""

import math

import torch
from torch import Tensor

from sartorch.kernels.tracing import known_true
from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, identity, pack, trace, unpack
from sartorch.speckle.smoothing import masked_blur

# Power this far below the floor, as a share of it, cannot be told from none.
FAINTEST = 0.015


def add_floor(planes: Tensor, mask: Tensor, floor: Tensor, looks: Tensor, clip: Tensor | None) -> Tensor:
    """Planes ``(B, D*D, H, W)`` as they were before ``floor`` ``(B, 1, H or 1, W or 1)`` was subtracted.

    ``clip`` ``(B,)`` is the constant that stands for every negative intensity, or -inf. Such a pixel
    becomes the mean of the gamma law below the floor, which depends a little on how many are clipped.
    """
    shifted = planes + floor * identity(planes)
    if clip is None or dimension(planes) > 1 or known_true(clip < 0):
        return shifted
    clipped = (planes <= clip.view(-1, 1, 1, 1)) & (floor > 0)
    share = masked_blur(clipped.to(planes.dtype), mask, 4.0, radius=8)
    return torch.where(clipped, mean_below_floor(share, looks) * floor, shifted)


def mean_below_floor(share: Tensor, looks: Tensor) -> Tensor:
    """The mean of the lowest ``share`` of a gamma law, over its upper end. A fit, good to about 3%."""
    at_zero, fall = looks / (looks + 1), torch.rsub(looks.clamp(min=1) ** -2, 0.25, alpha=0.075)
    return at_zero.addcmul(at_zero * fall, share**0.6, value=-1)


def remove_floor(planes: Tensor, floor: Tensor) -> Tensor:
    """Subtract the floor from an estimate, whose eigenvalues level off just above zero."""
    rest, softness = planes - floor * identity(planes), FAINTEST * floor
    if dimension(planes) == 1:
        root = torch.hypot(rest, 2 * softness)
        # The second form has no cancellation where the estimate lies below the floor.
        return torch.where(rest >= 0, (rest + root) / 2, 2 * softness.square() / (root + rest.abs()))
    matrices = unpack(rest)
    root = map_planes("sqrt", pack(matrices @ matrices) + 4 * softness.square() * identity(planes))
    return torch.where(floor > 0, (rest + root) / 2, planes)


def deviation_db(deviation: Tensor, planes: Tensor, floor: Tensor | None) -> Tensor:
    """From the deviation of an estimate's log span to that of the result, in dB, which a floor magnifies."""
    if floor is not None:
        deviation = deviation + (deviation * (trace(planes) / trace(remove_floor(planes, floor)) - 1)).asinh()
    return deviation * (10 / math.log(10))
