"""deepinv's DnCNN and DRUNet, made fit for log channels: any size, any level and any noise strength."""

from collections.abc import Sequence

import torch
from deepinv import models
from torch import Tensor, nn
from torch.nn import functional

from sartorch.denoisers.layout import use_channels_last
from sartorch.speckle.smoothing import gaussian_blur

# The strength of the noise as the networks see it.
_NOISE = 0.25


class _NoisePredictor(nn.Module):
    """``denoiser(x, sigma)`` on ``(B, C, H, W)``, plane by plane. It starts as the identity.

    The network sees each plane without its local level and in units of sigma, and predicts the correction.
    """

    alignment = 8
    any_precision = True

    def correction(self, planes: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        unit = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1) / _NOISE
        planes = ((x - gaussian_blur(x, 4.0, radius=8)) / unit).flatten(0, 1)[:, None]
        correction = self.correction(planes.to(next(self.parameters()).dtype))
        return x + unit * correction.reshape(x.shape).to(x.dtype)


class DnCNN(_NoisePredictor):
    """deepinv's DnCNN, untrained. ``resolve("dncnn")`` gives the shipped one."""

    def __init__(self, depth: int = 8, width: int = 24) -> None:
        super().__init__()
        self.depth, self.width = depth, width
        self.network = models.DnCNN(
            1, 1, depth=depth, nf=width, pretrained=None, device=torch.get_default_device()
        )
        for parameter in self.network.out_conv.parameters():
            nn.init.zeros_(parameter)
        use_channels_last(self)

    def correction(self, planes: Tensor) -> Tensor:
        return self.network(planes) - planes


class DRUNet(_NoisePredictor):
    """deepinv's DRUNet, untrained. ``resolve("drunet")`` gives the shipped one."""

    def __init__(self, widths: Sequence[int] = (16, 24, 40, 64), blocks: int = 1) -> None:
        super().__init__()
        self.widths, self.blocks = list(widths), blocks
        self.network = models.DRUNet(1, 1, nc=tuple(widths), nb=blocks, pretrained=None)
        nn.init.zeros_(self.network.m_tail.weight)
        use_channels_last(self)

    def correction(self, planes: Tensor) -> Tensor:
        height, width = planes.shape[2:]
        # At any other size DRUNet splits the image by a rule of its own, or fails.
        extra_rows, extra_columns = (max(-side % 8, 32 - side) for side in (height, width))
        padded = functional.pad(planes, (0, extra_columns, 0, extra_rows))
        return self.network(padded, padded.new_full((len(padded), 1, 1, 1), _NOISE))[..., :height, :width]
