"""One stage's U-Net, in torch."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from sartorch.kernels.tracing import is_transformed

EMBEDDING = 32
#: The share of the last stage's features that a stage starts from.
INHERITED = 0.7


class GatedBlock(nn.Module):
    """A residual block whose gate also hears the power channel and the mean activity of all channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.bias = nn.Linear(EMBEDDING, width)
        self.shared = nn.Linear(2 * width, width)

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        hidden = self.first(features).permute(0, 2, 3, 1).unflatten(0, embedding.shape[:2])
        hidden = hidden + self.bias(embedding)[:, :, None, None]
        shared = self.shared(torch.cat([hidden.abs().mean(1), hidden[:, 0]], -1))
        hidden = hidden * (hidden + shared[:, None]).sigmoid()
        return features + self.second(hidden.flatten(0, 1).permute(0, 3, 1, 2))


class Stage(nn.Module):
    """One U-Net. Later stages inherit fine features, so they need no fine ``opening`` block."""

    def __init__(self, widths: Sequence[int], views: int, outputs: int, opening: bool) -> None:
        super().__init__()
        self.head = nn.Conv2d(views, widths[0], 4, stride=2, padding=1)
        self.opening = GatedBlock(widths[0]) if opening else None
        self.side = nn.ModuleList(nn.Conv2d(views, width, 3, padding=1) for width in widths[1:])
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1, bias=False) for a, b in pairwise(widths))
        self.encode = nn.ModuleList(GatedBlock(width) for width in widths[1:])
        self.decode = nn.ModuleList(GatedBlock(width) for width in widths[:-1])
        self.tail = nn.Conv2d(widths[0], 4 * outputs, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self, views: list[Tensor], embedding: Tensor, inherited: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs ``(N, outputs, H, W)``, and the features at each scale."""
        levels: list[Tensor] = []
        for level, (layer, block) in enumerate(
            zip([self.head, *self.side], [self.opening, *self.encode], strict=True)
        ):
            features = _look(layer, views[level])
            if level:
                features = features + self.down[level - 1](levels[-1])
            if inherited:
                features = features.add(inherited[level], alpha=INHERITED)
            levels.append(features if block is None else block(features, embedding))
        for level in reversed(range(len(self.up))):
            coarse = functional.interpolate(
                self.up[level](levels[level + 1]), scale_factor=2, mode="bilinear"
            )
            levels[level] = self.decode[level](coarse + levels[level], embedding)
        return functional.pixel_shuffle(self.tail(levels[0]).contiguous(), 2), levels


def _look(layer: nn.Module, views: Tensor) -> Tensor:
    """Views that an image lacks, such as a guide's, come last and count as zero."""
    assert isinstance(layer, nn.Conv2d)
    # vmap knows no memory formats.
    views = views if is_transformed() else views.contiguous(memory_format=torch.channels_last)
    return functional.conv2d(
        views, layer.weight[:, : views.shape[1]], layer.bias, layer.stride, layer.padding
    )
