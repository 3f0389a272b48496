"""The window filters that SAR toolboxes offer: the boxcar and the refined Lee filter."""

from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels.tracing import is_plain_call
from sartorch.linalg.packing import trace
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.speckle.conditioning import FILL_RADIUS
from sartorch.speckle.smoothing import box_sum

# The (row, column) normals of the four edge directions. Each has two sides, which makes eight windows.
_NORMALS = ((0, 1), (1, 0), (1, 1), (1, -1))
# Contrasts this close, relative to the local power, count as a tie, so that rounding picks no window.
_TIE = 1e-4


class Boxcar(Despeckler):
    """The mean of the valid pixels in a square window of odd side ``window``.

    >>> smooth = Boxcar(5)(torch.rand(32, 32), looks=1)
    """

    uses_looks = False

    def __init__(self, window: int = 5) -> None:
        super().__init__()
        self.window = checks.whole("window", window, odd=True)
        self.halo = FILL_RADIUS + window // 2

    def prepare(
        self,
        data: Tensor,
        looks: float | Tensor | None,
        calibration: Calibration | None,
        known: dict[str, Tensor] | None = None,
        noise: float | Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Calibration]:
        # A mean needs no looks, so none are estimated.
        return super().prepare(data, 1.0 if looks is None else looks, calibration, known, noise)

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        count = box_sum(mask.to(planes.dtype), self.window)
        return torch.where(mask, box_sum(planes * mask, self.window) / count.clamp(min=1), planes)


class RefinedLee(Despeckler):
    """The polarimetric refined Lee filter of Lee, Grunes and de Grandi, for any D.

    The span picks, at each pixel, one of eight half windows that lie along an edge. With the span's mean
    ``m`` and variance ``v`` in that window, and the window's mean matrix ``M``, the result is

        M + b (C - M),    b = max(0, v - m^2 / L) / ((1 + 1 / L) v).

    All entries share one window and one weight, so no channel leaks into another.
    """

    def __init__(self, window: int = 7) -> None:
        super().__init__()
        self.window = checks.whole("window", window, least=3, odd=True)
        self.halo = FILL_RADIUS + window // 2

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        span = trace(planes)
        valid = mask.to(planes.dtype)
        normal = _edge_normal(span.detach(), valid, self.window)
        sums = _half_window_sum(torch.cat([valid, span.square(), planes], 1) * valid, normal, self.window)
        count, sums = sums[:, :1].clamp(min=1), sums[:, 1:]
        mean = torch.where(mask, sums[:, 1:] / count, planes)
        squared_mean = trace(mean).square()
        speckle = 1 / calibration.looks.view(-1, 1, 1, 1)
        variation = torch.maximum(sums[:, :1] / (count * squared_mean) - 1, speckle)
        return torch.lerp(mean, planes, (1 - speckle / variation) / (1 + speckle))


def _shifts(planes: Tensor, radius: int, stride: int = 1) -> dict[tuple[int, int], Tensor]:
    """Views of the planes at each (row, column) offset within ``radius`` strides, zero beyond the edge."""
    height, width = planes.shape[-2:]
    padded = functional.pad(planes, (radius * stride,) * 4)
    return {
        (row, column): padded.narrow(-2, (radius + row) * stride, height).narrow(
            -1, (radius + column) * stride, width
        )
        for row, column in product(range(-radius, radius + 1), repeat=2)
    }


def _edge_normal(span: Tensor, valid: Tensor, window: int) -> Tensor:
    """The (row, column) direction ``(B, 2, H, W)`` from the strongest edge into the pixel's own side."""
    side = 2 * ((window - 1) // 4) + 1
    stride = (window - side) // 2
    # Padding first lets a block that straddles the image's edge keep its valid pixels.
    sums = box_sum(functional.pad(torch.cat([span * valid, valid], 1), (stride,) * 4), side)
    inside = (..., slice(stride, -stride), slice(stride, -stride))
    blocks = {offset: block[inside].chunk(2, 1) for offset, block in _shifts(sums, 1, stride).items()}
    centre = (blocks[0, 0][0] / blocks[0, 0][1].clamp(min=1)).clamp(min=torch.finfo(span.dtype).tiny)
    contrast = {
        offset: torch.where(count > 0, total / count / centre - 1, 0)
        for offset, (total, count) in blocks.items()
    }

    def distance(row: int, column: int) -> Tensor:
        return torch.where(blocks[row, column][1] > 0, contrast[row, column].abs(), torch.inf)

    strongest = torch.full_like(span, -1)
    normal = span.new_zeros(len(span), 2, *span.shape[-2:])
    for row, column in _NORMALS:
        across = {offset: max(-1, min(1, offset[0] * row + offset[1] * column)) for offset in contrast}
        strength = torch.stack([sign * contrast[offset] for offset, sign in across.items() if sign]).sum(0)
        inward = torch.where(distance(row, column) <= distance(-row, -column) + _TIE, 1, -1)
        stronger = strength.abs() > strongest + _TIE
        normal = torch.where(stronger, torch.cat([inward * row, inward * column], 1), normal)
        strongest = torch.where(stronger, strength.abs(), strongest)
    return normal


def _half_window_sum(planes: Tensor, normal: Tensor, window: int) -> Tensor:
    total, add = torch.zeros_like(planes), Tensor.addcmul_ if is_plain_call() else torch.addcmul
    for (row, column), shifted in _shifts(planes, window // 2).items():
        inside = row * normal[:, :1] + column * normal[:, 1:] >= 0
        total = add(total, shifted, inside.to(planes.dtype))
    return total
