"""Denoisers made for photographs in [0, 1], put onto log channels, which are unbounded with unit noise."""

import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from sartorch.speckle.smoothing import mirror

# The noise level at which each network is called: the only one that DnCNN knows, and mid-range for DRUNet.
_PUBLISHED = {"dncnn": ("DnCNN", 2 / 255), "drunet": ("DRUNet", 15 / 255)}


class Rescaled(nn.Module):
    """Scales each plane so that its noise is ``level``, centres it on 0.5, denoises, and scales back.

    The map is the same for every tile and image. Log channels are centred already, and at the default
    level [0, 1] spans 17 standard deviations of the noise.

    Args:
        denoiser: any ``denoiser(x, sigma)`` for grey images.
        level: the noise level that it is called with.
        smallest: images are padded to at least this side, and to a multiple of ``multiple``.
    """

    def __init__(
        self,
        denoiser: Callable[[Tensor, Any], Tensor],
        level: float = 15 / 255,
        smallest: int = 1,
        multiple: int = 1,
    ) -> None:
        super().__init__()
        if not level > 0:
            raise ValueError(f"the noise level must be positive, not {level}")
        self.denoiser, self.level, self.smallest, self.multiple = denoiser, level, smallest, multiple

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        height, width = x.shape[2:]
        gain = self.level / torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        rows, columns = (max(-side % self.multiple, self.smallest - side) for side in (height, width))
        # Mirrored, since a repeated row of noise would look like stripes.
        margin = max(rows, columns)
        planes = mirror((x * gain + 0.5).flatten(0, 1)[:, None], margin)
        planes = planes[..., margin : margin + height + rows, margin : margin + width + columns].contiguous()
        result = self.denoiser(planes.to(next(self.parameters(), x).dtype), self.level)
        return (result[..., :height, :width].reshape(x.shape).to(x.dtype) - 0.5) / gain


def bm3d() -> Rescaled:
    """deepinv's BM3D in native torch, on log channels. It is slow, and has no gradient."""
    from deepinv.models import BM3D

    network = BM3D(use_legacy=False)

    def in_single_precision(x: Tensor, sigma: float) -> Tensor:
        return network(x.detach().float(), sigma)

    return Rescaled(in_single_precision, 25 / 255, smallest=48)


def published(architecture: str, weights: str | os.PathLike[str] = "download") -> Rescaled:
    """deepinv's full-size grey ``dncnn`` or ``drunet``, with weights from a file or downloaded by deepinv."""
    from deepinv import models

    if architecture not in _PUBLISHED:
        raise ValueError(f"unknown architecture {architecture!r}; choose from {', '.join(_PUBLISHED)}")
    name, level = _PUBLISHED[architecture]
    network = getattr(models, name)(1, 1, pretrained="download" if weights == "download" else None)
    if weights != "download":
        try:
            safe = Path(weights).suffix == ".safetensors"
            network.load_state_dict(
                load_file(weights) if safe else torch.load(weights, "cpu", weights_only=True)
            )
        except (pickle.UnpicklingError, SafetensorError, RuntimeError, TypeError, EOFError):
            raise ValueError(f"{weights} does not hold plain weights of deepinv's grey {name}") from None
    return Rescaled(network.eval(), level, smallest=32, multiple=8)
