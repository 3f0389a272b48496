"""What the network is shown at each scale: slopes, residuals and shapes in units of the noise, and maps."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.denoisers.unrolled import Context
from sartorch.kernels.tracing import known_true
from sartorch.speckle.smoothing import block_means

#: How many views there are, by the number of maps: the mask; the looks and the floor too; a guide too.
VIEWS = {1: 7, 3: 9, 4: 13}


class Scale(NamedTuple):
    """The image at one resolution, as means over the valid pixels of each block.

    ``maps`` ``(B, 1, 3 or 4, H, W)`` are the valid share, the log of the relative looks, the floor's share
    and the guide's worth. ``size`` ``(B, 1, H, W)`` says how far the matrix is from a multiple of the
    identity, which sets how noisy each channel is. The others are ``(B, D*D, H, W)``. ``gain`` scales the
    residual.
    """

    maps: Tensor
    guide: Tensor | None
    estimate: Tensor
    channels: Tensor
    size: Tensor | None
    gain: float


class Pyramid:
    """Makes the scales at 1, 1/4, 1/8, ... of the resolution. Its padding counts as nodata."""

    def __init__(self, context: Context, like: Tensor, count: int, informed: bool) -> None:
        height, width = like.shape[2:]
        self.padding, self.dtype = (0, -width % 2**count, 0, -height % 2**count), like.dtype
        self.noise = context.looks.rsqrt().view(-1, 1, 1, 1).to(like.dtype)
        self.origin = context.origin.to(like.dtype)
        self.whole = not any(self.padding) and known_true(context.mask)
        self._fixed: dict[float, tuple[Tensor, ...]] = {}
        self.sides = [4, *[2] * count][: count - 1]
        self.maps = [self.pad(_maps(context, like.dtype, informed))]
        self.guides = [self.pad(context.guide) if informed and context.guide is not None else None]
        for level, side in enumerate(self.sides):
            maps = self.maps[level]
            self.maps.append(block_means(maps[:, :1], side))
            if maps.shape[1] > 1:
                self.maps[-1] = torch.cat([self.maps[-1], self._shrink(maps[:, 1:], level)], 1)
            guide = self.guides[level]
            self.guides.append(None if guide is None else self._shrink(guide, level))

    def pad(self, planes: Tensor) -> Tensor:
        planes = planes.to(self.dtype)
        return functional.pad(planes, self.padding) if any(self.padding) else planes

    def scales(self, estimate: Tensor, channels: Tensor) -> list[Scale]:
        """From the padded estimate and channels."""
        planes, size = estimate.shape[1], None
        if planes > 1:
            squares = (estimate[:, 1:] - self.origin[:, 1:]).square().sum(1, keepdim=True)
            size = (squares * (self.noise.square() * planes**-0.5) + 1e-4).sqrt()
        scales = [Scale(self.maps[0], self.guides[0], estimate, channels, size, 1)]
        parts = [estimate, channels, *([] if size is None else [size])]
        # A GPU gains more by fewer launches than it loses by the copy.
        parts = parts if estimate.is_cpu else [torch.cat(parts, 1)]
        for level in range(len(self.sides)):
            parts = [self._shrink(part, level) for part in parts]
            estimate, channels, *rest = parts if len(parts) > 1 else parts[0].split(planes, 1)
            size = rest[0] if rest else None
            scales.append(
                Scale(self.maps[level + 1], self.guides[level + 1], estimate, channels, size, 2 << level)
            )
        return scales

    def views(self, scale: Scale) -> Tensor:
        """``(B * D*D, views, H, W)``. kernels/native/cpu_ops/network_scales.cpp computes the same."""
        if scale.gain not in self._fixed:
            self._fixed[scale.gain] = self._fixed_parts(scale)
        zero, one, gains, maps = self._fixed[scale.gain]
        estimate = scale.estimate
        own = shape = zero.expand_as(estimate)
        if scale.size is not None:
            own = functional.pad((estimate - self.origin)[:, 1:], (0, 0, 0, 0, 1, 0))
            shape = (2 * own).tanh()
        size = (one if scale.size is None else scale.size).expand_as(own)
        signals = [*_steps(estimate), scale.channels - estimate, own, size]
        if scale.guide is not None:
            signals += [*_steps(estimate + scale.guide), estimate]
        stacked = torch.stack(signals, 2) * gains
        bent, maps = (
            stacked * one.add(stacked.abs(), alpha=0.25).rsqrt(),
            maps.expand(-1, own.shape[1], -1, -1, -1),
        )
        views = [bent[:, :, :5], shape[:, :, None], maps[:, :, :3], bent[:, :, 5:], maps[:, :, 3:]]
        return (torch.cat(views, 2) * scale.maps[:, :1, None]).flatten(0, 1)

    def _fixed_parts(self, scale: Scale) -> tuple[Tensor, ...]:
        """What all stages share: 0, 1, the signals' gains and the maps as views, ``(B, 1, K, H, W)``."""
        mask, *maps = scale.maps.split(1, 1)
        zero, one = mask.new_zeros(()), mask.new_ones(())
        local = (0.5 * maps[0]).exp() if maps else one
        # A step counts where its far end is valid.
        slopes = [x * (2 * local) for x in _far_ends(mask)]
        # One channel has the least size.
        of_size = one * (0.005 if scale.size is None else 0.5)
        gains = [*slopes, scale.gain * local, self.noise / 2, of_size]
        gains += [] if scale.guide is None else [*slopes, self.noise]
        plain = [one, *maps[:1], *(2 * share for share in maps[1:2]), *maps[2:]]
        return zero, one, *(torch.stack([x.expand_as(mask) for x in part], 2) for part in (gains, plain))

    def _shrink(self, planes: Tensor, level: int) -> Tensor:
        if self.whole:
            return block_means(planes, self.sides[level])
        sums = block_means(planes * self.maps[level][:, :1], self.sides[level])
        return sums / self.maps[level + 1][:, :1].clamp(min=1e-3)


def _maps(context: Context, dtype: torch.dtype, informed: bool) -> Tensor:
    mask, looks, floor = context.mask.to(dtype), context.relative_looks, context.floor_share
    if not informed or (looks is None and floor is None and context.guide is None):
        return mask
    zero = mask.new_zeros(())
    maps = [mask, zero if looks is None else looks.log(), zero if floor is None else floor]
    if context.guide is not None:
        maps.append(0.5 + (zero if context.guide_gain is None else context.guide_gain.log()) / 3)
    return torch.cat([x.to(dtype).expand_as(mask) for x in maps], 1)


def _far_ends(image: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels below and to the right, with zeros beyond the edge."""
    padded = functional.pad(image, (0, 1, 0, 1))
    return padded[..., 1:, :-1], padded[..., :-1, 1:]


def _steps(image: Tensor) -> list[Tensor]:
    return [end - image for end in _far_ends(image)]
