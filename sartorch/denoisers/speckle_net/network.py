"""The cascade, and what its stages hand on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sartorch.denoisers.channel_models import InformedChannels, IsotropicChannels
from sartorch.denoisers.layout import use_channels_last
from sartorch.denoisers.speckle_net import fused
from sartorch.denoisers.speckle_net.layers import EMBEDDING, Stage
from sartorch.denoisers.speckle_net.views import VIEWS, Pyramid
from sartorch.denoisers.unrolled import Context, StagedDenoiser
from sartorch.kernels import inference
from sartorch.speckle.smoothing import masked_blur


class Setting(NamedTuple):
    """What all stages share. ``spread`` is the local noise over the image's; ``detail`` is the guide's."""

    pyramid: Pyramid
    embedding: Tensor
    spread: Tensor | None
    detail: Tensor | None


class Memory(NamedTuple):
    """What a stage hands to the next: its padded estimate, its features at each scale, its log deviation."""

    estimate: Tensor
    features: Any
    setting: Setting
    log_deviation: Tensor | None = None


class SpeckleNet(StagedDenoiser):
    """One U-Net per iteration, with the same weights for every channel, so that it serves any D.

    Channels meet only in the gates, which open by the activity of all channels together: an edge seen in
    one is kept in all. The network never sees the level of the power, and is told the looks and the
    correlation of the speckle. ``widths`` are the features at 1/2, 1/4, ... of the resolution.

    An ``informed`` network is also told the local looks, the thermal floor and any guide, and gives its own
    uncertainty. ``opening=False`` drops the first stage's fine block on the way down, a fifth of its cost.
    """

    def __init__(
        self,
        stages: int = 4,
        widths: Sequence[int] = (32, 48, 64),
        informed: bool = False,
        opening: bool = True,
    ) -> None:
        super().__init__(stages)
        self.widths, self.informed, self.opening = list(widths), informed, opening
        self.alignment = 2 ** len(widths)
        self.channel_model = InformedChannels() if informed else IsotropicChannels()
        self.gives_uncertainty = self.takes_guide = informed
        self.embed = nn.Sequential(
            nn.Linear(6 + informed, EMBEDDING), nn.SiLU(), nn.Linear(EMBEDDING, EMBEDDING), nn.SiLU()
        )
        views, outputs = (VIEWS[4], 4) if informed else (VIEWS[1], 2)
        self.cascade = nn.ModuleList(
            Stage(widths, views, outputs, opening=opening and k == 0) for k in range(stages)
        )
        nn.init.constant_(self.log_beta, -0.4)
        use_channels_last(self)

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Memory | None
    ) -> tuple[Tensor, Memory]:
        memory = self._begin(channels, context) if memory is None else memory
        pyramid, embedding, spread, detail = memory.setting
        scales = pyramid.scales(memory.estimate, pyramid.pad(channels))
        stage: Any = self.cascade[self.stage_of(iteration)]
        features: Any
        if isinstance(memory.features, fused.Workspace):
            estimate, deviation, features = fused.run_stage(
                stage, pyramid, scales, embedding, memory.features, spread, detail
            )
        else:
            output, features = stage([pyramid.views(scale) for scale in scales], embedding, memory.features)
            shift, trust, *others = output.to(pyramid.dtype).unflatten(0, channels.shape[:2]).unbind(2)
            estimate = memory.estimate.lerp(scales[0].channels, (trust - 1).sigmoid())
            estimate = estimate + (shift if spread is None else shift * spread)
            estimate = estimate if detail is None else estimate + others[0] * detail
            deviation = others[1][:, :1] if others else estimate
        following = Memory(estimate, features, memory.setting, deviation if self.informed else None)
        return estimate[..., : channels.shape[2], : channels.shape[3]].to(channels.dtype), following

    def deviation(self, memory: Memory, context: Context) -> Tensor:
        if memory.log_deviation is None:
            return super().deviation(memory, context)
        pyramid, _, spread, _ = memory.setting
        deviation = (memory.log_deviation - 1).exp() * (
            pyramid.noise if spread is None else pyramid.noise * spread
        )
        return deviation[..., : context.mask.shape[2], : context.mask.shape[3]].to(context.looks.dtype)

    def _begin(self, channels: Tensor, context: Context) -> Memory:
        like = channels.to(self.log_beta.dtype)
        pyramid = Pyramid(context, like, len(self.widths), self.informed)
        embedding = self.embed(self._describe(context, channels.shape[1]).to(like.dtype))
        spread = detail = None
        if self.informed and context.relative_looks is not None:
            spread = pyramid.pad(context.relative_looks.rsqrt().expand_as(context.mask))
        if self.informed and context.guide is not None:
            detail = pyramid.pad(context.guide - masked_blur(context.guide, context.mask, 1.5, radius=3))
        estimate = pyramid.pad(masked_blur(channels, context.mask, 1.0, radius=2))
        used = [estimate, embedding, pyramid.maps[0], pyramid.origin, *self.parameters()]
        used += [] if detail is None else [detail]
        suits = len(self.widths) > 2 and not any(width % 16 for width in self.widths)  # whole tiles and lanes
        features = fused.make_workspace(estimate, self.widths) if suits and inference.serves(*used) else []
        return Memory(estimate, features, Setting(pyramid, embedding, spread, detail))

    def _describe(self, context: Context, planes: int) -> Tensor:
        """What the network is told of each channel, ``(B, D*D, 6 or 7)``."""
        if context.correlation is None:
            raise ValueError("this calibration lacks the speckle's correlation; make it with the same solver")
        looks = context.looks.clamp(0.5, 200)[:, None]
        correlation = context.correlation.clamp(0, 0.9 if self.informed else 0.85)
        image = torch.cat([looks.log() - 1, 2 / looks - 1, 4 * correlation - 1], 1)
        is_power = (torch.arange(planes, device=looks.device) == 0).to(looks.dtype)
        channel = torch.stack([2 * is_power - 1, torch.full_like(is_power, 3 * planes**-0.5 - 2)], 1)
        parts = [image[:, None].expand(-1, planes, -1), channel.expand(len(image), -1, -1)]
        if self.informed:
            estimated = torch.zeros_like(looks) if context.estimated is None else context.estimated[:, None]
            parts.append(2 * estimated[:, None].expand(-1, planes, -1))
        return torch.cat(parts, 2)
