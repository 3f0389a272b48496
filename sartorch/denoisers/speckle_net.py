"""The default denoiser: a cascade of small U-Nets, trained through MuLoG. docs/model-card.md describes it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sartorch.denoisers.channel_models import IsotropicChannels
from sartorch.denoisers.convolution import convolve_and_add
from sartorch.denoisers.layout import use_channels_last
from sartorch.denoisers.unrolled import Context, StagedDenoiser
from sartorch.kernels.tracing import is_plain_call, is_transformed
from sartorch.speckle.smoothing import masked_blur

_VIEWS = 7
_EMBEDDING = 32
# The gates work on bands of rows with this many values, whose temporaries stay in the cache.
_CACHED_VALUES = 300_000


class Memory(NamedTuple):
    """What a stage hands to the next: its estimate, and its features at each scale."""

    estimate: Tensor
    features: list[Tensor]


class SpeckleNet(StagedDenoiser):
    """One U-Net per iteration, with the same weights for every channel, so that it serves any D.

    Channels meet only in the gates, which open by the activity of all channels together: an edge seen in
    one is kept in all. The network never sees the level of the power, and is told the looks and the
    correlation of the speckle. ``widths`` are the features at 1/2, 1/4, ... of the resolution.
    """

    channel_model = IsotropicChannels()

    def __init__(self, stages: int = 4, widths: Sequence[int] = (32, 48, 64)) -> None:
        super().__init__(stages)
        self.widths = list(widths)
        self.alignment = 2 ** len(widths)
        self.embed = nn.Sequential(
            nn.Linear(6, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU()
        )
        self.cascade = nn.ModuleList(_Stage(widths, first=stage == 0) for stage in range(stages))
        nn.init.constant_(self.log_beta, -0.4)
        use_channels_last(self)

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Memory | None
    ) -> tuple[Tensor, Memory]:
        height, width = channels.shape[2:]
        if memory is None:
            memory = Memory(masked_blur(channels, context.mask, 1.0, radius=2), [])
        residual = channels - memory.estimate
        # Padding is nodata, which the network is trained to ignore.
        padding = (0, -width % self.alignment, 0, -height % self.alignment)
        inputs = [
            memory.estimate,
            residual,
            *_shape(memory.estimate, context),
            context.mask.expand_as(channels),
        ]
        planes = torch.stack([x.flatten(0, 1).to(self.log_beta.dtype) for x in inputs], 1)
        embedding = self.embed(_describe(context, channels.shape[1]).to(planes.dtype))
        stage = self.cascade[self.stage_of(iteration)]
        output, features = stage(functional.pad(planes, padding), embedding, memory.features)
        shift, trust = (
            output[..., :height, :width].to(channels.dtype).unflatten(0, channels.shape[:2]).unbind(2)
        )
        estimate = memory.estimate + (trust - 1).sigmoid() * residual + shift
        return estimate, Memory(estimate, features)


def _describe(context: Context, planes: int) -> Tensor:
    """What the network is told of each channel, ``(B, D*D, 6)``."""
    if context.correlation is None:
        raise ValueError("this calibration lacks the speckle's correlation; make it with the same solver")
    looks = context.looks.clamp(0.5, 200)[:, None]
    image = torch.cat([looks.log() - 1, 2 / looks - 1, 4 * context.correlation.clamp(0, 0.85) - 1], 1)
    is_power = (torch.arange(planes, device=looks.device) == 0).to(looks.dtype)
    channel = torch.stack([2 * is_power - 1, torch.full_like(is_power, 3 * planes**-0.5 - 2)], 1)
    return torch.cat([image[:, None].expand(-1, planes, -1), channel.expand(len(image), -1, -1)], 2)


def _shape(estimate: Tensor, context: Context) -> tuple[Tensor, Tensor, Tensor]:
    """How far the matrix is from a multiple of the identity, which sets how noisy each channel is.

    These are each channel's own part, in units of the noise and of the logarithm, and the size of all parts.
    """
    own = functional.pad((estimate - context.origin)[:, 1:], (0, 0, 0, 0, 1, 0))
    logs = own * context.looks.rsqrt().view(-1, 1, 1, 1)
    size = (logs.square().sum(1, keepdim=True) * estimate.shape[1] ** -0.5 + 1e-4).sqrt()
    return own, logs, size.expand_as(own)


def _views(planes: Tensor, gain: float) -> Tensor:
    """From estimate, residual, shape and mask: the same, compressed, with slopes in place of the estimate."""
    estimate, residual, own, logs, size, mask = planes.unbind(1)
    down = functional.pad(estimate.diff(dim=1) * mask[:, 1:], (0, 0, 0, 1))
    right = functional.pad(estimate.diff(dim=2) * mask[:, :, 1:], (0, 1))
    signals = (2 * down, 2 * right, gain * residual, logs / 2, size / 2)
    compressed = [signal * signal.abs().div_(4).add_(1).rsqrt_() for signal in signals]
    views = torch.stack([*compressed, (2 * own).tanh(), torch.ones_like(mask)], 1).mul_(mask[:, None])
    # vmap knows no memory formats.
    return views if is_transformed() else views.contiguous(memory_format=torch.channels_last)


def _halve(planes: Tensor) -> Tensor:
    values, mask = planes.split([planes.shape[1] - 1, 1], 1)
    count = _block_sums(mask)
    return torch.cat([_block_sums(values * mask) / count.clamp(min=4e-3), count / 4], 1)


def _block_sums(planes: Tensor) -> Tensor:
    """Sums over 2x2 blocks. On planes this is several times faster than pooling."""
    rows = planes[..., ::2, :] + planes[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


class _GatedBlock(nn.Module):
    """A residual block whose gate also hears the power channel and the mean activity of all channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.bias = nn.Linear(_EMBEDDING, width)
        self.shared = nn.Linear(2 * width, width)

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        bias = self.bias(embedding).flatten(0, 1)[..., None, None]
        hidden = convolve_and_add(features, self.first.weight, bias)
        hidden = hidden.permute(0, 2, 3, 1).unflatten(0, embedding.shape[:2])
        if hidden.requires_grad or not hidden.is_cpu or not is_plain_call():
            hidden = hidden * self._gate(hidden)
        else:
            for band in hidden.split(max(_CACHED_VALUES // hidden[:, :, 0].numel(), 1), 2):
                band *= self._gate(band)
        return convolve_and_add(hidden.flatten(0, 1).permute(0, 3, 1, 2), self.second.weight, features)

    def _gate(self, hidden: Tensor) -> Tensor:
        shared = self.shared(torch.cat([hidden.abs().mean(1), hidden[:, 0]], -1))
        return (hidden + shared[:, None]).sigmoid_()


class _Stage(nn.Module):
    """One U-Net. Later stages inherit fine features, so only the first has a fine block on its way down."""

    def __init__(self, widths: Sequence[int], first: bool) -> None:
        super().__init__()
        self.head = nn.Conv2d(_VIEWS, widths[0], 4, stride=2, padding=1)
        self.opening = _GatedBlock(widths[0]) if first else None
        self.side = nn.ModuleList(nn.Conv2d(_VIEWS, width, 3, padding=1) for width in widths[1:])
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1, bias=False) for a, b in pairwise(widths))
        self.encode = nn.ModuleList(_GatedBlock(width) for width in widths[1:])
        self.decode = nn.ModuleList(_GatedBlock(width) for width in widths[:-1])
        self.tail = nn.Conv2d(widths[0], 8, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self, planes: Tensor, embedding: Tensor, inherited: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        def inherit(features: Tensor, level: int) -> Tensor:
            return features.add_(inherited[level], alpha=0.7) if inherited else features

        fine = inherit(self.head(_views(planes, 1)), 0)
        levels = [fine if self.opening is None else self.opening(fine, embedding)]
        planes = _halve(planes)
        for level, (side, down, block) in enumerate(zip(self.side, self.down, self.encode, strict=True), 1):
            planes = _halve(planes)
            features = down(levels[-1]).add_(side(_views(planes, 2**level)))
            levels.append(block(inherit(features, level), embedding))
        for level in reversed(range(len(self.up))):
            coarse = functional.interpolate(
                self.up[level](levels[level + 1]), scale_factor=2, mode="bilinear"
            )
            levels[level] = self.decode[level](coarse.add_(levels[level]), embedding)
        return functional.pixel_shuffle(self.tail(levels[0]).contiguous(), 2), levels
