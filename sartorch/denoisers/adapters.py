"""Denoisers made for photographs in [0, 1], put onto log channels, which are unbounded with unit noise."""

import os
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from sartorch import checks
from sartorch.denoisers.calling import Denoiser, denoise
from sartorch.denoisers.checkpoints import load_plain_weights
from sartorch.kernels.tracing import is_transformed
from sartorch.speckle.smoothing import mirror

# The noise level at which each network is called: the only one that DnCNN knows, and mid-range for DRUNet.
_PUBLISHED = {"dncnn": ("DnCNN", 2 / 255), "drunet": ("DRUNet", 15 / 255)}
_BM3D_LEVEL = 25 / 255


class Rescaled(nn.Module):
    """Scales each plane so that its noise is ``level``, centres it on 0.5, denoises, and scales back.

    The map is the same for every tile and image. Log channels are centred already, and at the default
    level [0, 1] spans 17 standard deviations of the noise.

    Args:
        denoiser: any ``denoiser(x, sigma)`` for grey images.
        level: the noise level that it is called with.
        smallest: images are padded to at least this side, and to a multiple of ``multiple``.
    """

    any_precision = True

    def __init__(
        self,
        denoiser: Denoiser,
        level: float = 15 / 255,
        smallest: int = 1,
        multiple: int = 1,
    ) -> None:
        super().__init__()
        checks.positive("the noise level", level)
        self.denoiser, self.level, self.smallest, self.multiple = denoiser, level, smallest, multiple

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        height, width = x.shape[2:]
        gain = self.level / torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        rows, columns = (max(-side % self.multiple, self.smallest - side) for side in (height, width))
        # Mirrored, since a repeated row of noise would look like stripes.
        margin = max(rows, columns)
        planes = mirror((x * gain + 0.5).flatten(0, 1)[:, None], margin)
        planes = planes[..., margin : margin + height + rows, margin : margin + width + columns].contiguous()
        result = denoise(self.denoiser, planes, planes.new_full((len(planes),), self.level), self.level)
        return (result[..., :height, :width].reshape(x.shape) - 0.5) / gain


class BM3D(Rescaled):
    """deepinv's BM3D in native torch, on log channels. It is slow, and has no gradient."""

    is_differentiable = False

    def __init__(self) -> None:
        super().__init__(_bm3d_in_single_precision, _BM3D_LEVEL, smallest=48)


class Published(Rescaled):
    """deepinv's full-size grey ``dncnn`` or ``drunet``, untrained."""

    def __init__(self, network: str) -> None:
        from deepinv import models

        name, level = _PUBLISHED[checks.one_of("architecture", network, _PUBLISHED)]
        model = getattr(models, name)(1, 1, pretrained=None, device=torch.get_default_device())
        super().__init__(model, level, smallest=32, multiple=8)
        self.network = network


def bm3d() -> Rescaled:
    """:class:`BM3D`."""
    return BM3D()


def published(architecture: str, weights: str | os.PathLike[str] = "download") -> Rescaled:
    """deepinv's full-size grey ``dncnn`` or ``drunet``, with weights from a file or downloaded by deepinv."""
    adapter = Published(architecture)
    network: Any = adapter.denoiser
    if weights == "download":
        adapter.denoiser = type(network)(1, 1, pretrained="download")
    else:
        load_plain_weights(weights, network)
    return adapter.eval()


@cache
def _bm3d() -> nn.Module:
    from deepinv import models

    return models.BM3D(use_legacy=False)


def _bm3d_in_single_precision(x: Tensor, sigma: Tensor) -> Tensor:
    if is_transformed():
        raise ValueError("bm3d has no derivative and cannot be mapped; choose tv, dncnn or drunet")
    return _bm3d()(x.detach().float(), _BM3D_LEVEL)
