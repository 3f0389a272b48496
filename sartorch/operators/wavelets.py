"""Wavelet synthesis as a linear operator, for penalties on sub-bands."""

import math

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from sartorch.operators.wavelet_frame import WaveletFrame


class WaveletSynthesis(LinearPhysics):
    """From coefficients ``(B, C, N)`` to real images ``(B, C, H, W)`` of the given ``size``.

    The frame is tight: ``A(A_adjoint(x)) == x``. To penalise the coefficients of an unknown image, solve
    with ``deepinv.physics.compose(WaveletSynthesis(size), physics)``.
    """

    def __init__(
        self, size: tuple[int, int], wavelet: str = "haar", levels: int = 3, undecimated: bool = False
    ) -> None:
        super().__init__()
        self.size, self.frame = size, WaveletFrame(wavelet, levels, undecimated)
        self.shapes = [band.shape[2:] for band in self.frame.analyse(torch.zeros(1, 1, *size))]

    def A(self, x: Tensor) -> Tensor:
        parts = x.split([shape.numel() for shape in self.shapes], -1)
        bands = [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return self.frame.synthesise([band * _root_of_shifts(band) for band in bands], self.size)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([band.flatten(2) / _root_of_shifts(band) for band in self.frame.analyse(y)], -1)


def _root_of_shifts(band: Tensor) -> float:
    return math.sqrt(band.shape[3])
