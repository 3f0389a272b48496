"""The small network that takes the prox's place in unrolled super-resolution."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sartorch.denoisers.layout import use_channels_last


class Sharpener(nn.Module):
    """``denoiser(x, sigma)`` on ``(B, C, H, W)``, plane by plane. It starts as the identity.

    It works on blocks of 2x2 pixels. Its first filters sum to zero and its only bias is sigma's, so the
    result follows any level and any unit of the image.
    """

    alignment = 2

    def __init__(self, depth: int = 4, width: int = 32) -> None:
        super().__init__()
        self.depth, self.width = depth, width
        self.head = nn.Conv2d(4, width, 3)
        self.body = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(depth - 2))
        self.tail = nn.Conv2d(width, 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)
        use_channels_last(self)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        height, width = x.shape[-2:]
        unit = sigma.reshape(-1, 1, 1, 1).to(x.dtype) if isinstance(sigma, Tensor) else sigma
        margins = (2, 2 + width % 2, 2, 2 + height % 2)
        planes = functional.pad((x / unit).flatten(0, 1)[:, None], margins, mode="replicate")
        blocks = functional.pixel_unshuffle(planes, 2).to(self.head.weight.dtype)
        filters = self.head.weight - self.head.weight.mean((1, 2, 3), keepdim=True)
        # The level, far above the noise, cancels here, which takes full precision.
        with torch.autocast(x.device.type, enabled=False):
            features = functional.conv2d(blocks, filters, self.head.bias)
        for layer in self.body:
            features = features + layer(features.relu())
        correction = functional.pixel_shuffle(self.tail(features.relu()), 2)[..., :height, :width]
        return x + unit * correction.reshape(x.shape).to(x.dtype)
