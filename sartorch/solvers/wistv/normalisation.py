"""Two ways to bring covariances to one level, which WisTV needs since its TV acts on linear power."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, identity, pack, trace, unpack
from sartorch.solvers.despeckler import Calibration
from sartorch.solvers.split_bregman import SplitBregman, default_weight
from sartorch.speckle.smoothing import masked_blur

_RADIUS = 8
_SPAN_SOLVER = SplitBregman(iterations=15, tolerance=0)


class Normalised(NamedTuple):
    """The normalised planes, the first ``Phi Phi^H``, and the map of a result back to the data's units."""

    data: Tensor
    start: Tensor
    undo: Callable[[Tensor], Tensor]


def sigmoid_slope(planes: Tensor, mask: Tensor) -> Tensor:
    """The paper's t ``(B,)``, not rounded, which takes the mean power to 1/2."""
    mean = (_power(planes) * mask).sum((1, 2, 3)) / mask.sum((1, 2, 3)).clamp(min=1)
    return math.log(3) / torch.where(mean > 0, mean, 1)


def by_sigmoid(planes: Tensor, slope: Tensor) -> Normalised:
    """Eqs. 3 and 4: squash each pixel's own, noisy, power below 1."""
    power = _power(planes)
    gain = (slope.view(-1, 1, 1, 1) * power / 2).tanh() / power
    return Normalised(planes * gain, planes * gain, lambda result: result / gain)


def by_pilot(planes: Tensor, mask: Tensor, looks: Tensor, grain: Tensor, delta: float) -> Normalised:
    """Whiten each pixel by a first estimate, which keeps the Wishart law and brings the truth near I.

    The estimate's power is the despeckled span, and its shape a Gaussian mean. ``grain`` is ``(B,)``.
    """
    size = dimension(planes)
    width = 3 * grain * (size / (3 * looks)) ** 0.35
    power = _despeckled_power(planes, mask, looks, grain)
    local = _local_mean(planes / power, mask, width)
    half_log = map_planes("log", local * (power / _power(local))) / 2
    data = _congruence(map_planes("exp", -half_log), planes)
    # A factor of rank one would stay so; the identity's share keeps every direction alive.
    start = (1 - delta) * _local_mean(data, mask, width / 2).lerp(identity(data), 0.05)

    def undo(result: Tensor) -> Tensor:
        return _with_power_of(planes, _congruence(map_planes("exp", half_log), result), mask)

    return Normalised(data, start, undo)


def _power(planes: Tensor) -> Tensor:
    return trace(planes) / dimension(planes)


def _local_mean(planes: Tensor, mask: Tensor, width: float | Tensor) -> Tensor:
    # A frame of nodata, or the blur would repeat the edge pixels and keep their speckle.
    framed, valid = (functional.pad(x, (1, 1, 1, 1)) for x in (planes, mask))
    return torch.where(mask, masked_blur(framed, valid, width, _RADIUS)[..., 1:-1, 1:-1], planes)


def _congruence(outer: Tensor, inner: Tensor) -> Tensor:
    matrices = unpack(outer)
    return pack(matrices @ unpack(inner) @ matrices)


def _despeckled_power(planes: Tensor, mask: Tensor, looks: Tensor, grain: Tensor) -> Tensor:
    # The span has between L and D L looks, as the channels are more or less alike.
    span_looks = looks * math.sqrt(dimension(planes))
    calibration = Calibration(
        span_looks, torch.ones_like(looks), {"weight": grain * default_weight(span_looks)}
    )
    return _SPAN_SOLVER.restore(_power(planes), mask, calibration)


def _with_power_of(observed: Tensor, estimate: Tensor, mask: Tensor) -> Tensor:
    """Give back the local mean power that TV shaves off peaks, and mostly to the peaks."""
    power = _power(estimate)
    wanted, found, square = _local_mean(torch.cat([_power(observed), power, power**2], 1), mask, 3.0).chunk(
        3, 1
    )
    share = (power * found / square).clamp(max=1.5)
    return estimate * (wanted / found) ** share
