"""One stage's U-Net on the CPU kernels, for inference. Each call does a convolution and what follows it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sartorch.denoisers.speckle_net.layers import INHERITED, GatedBlock, Stage
from sartorch.denoisers.speckle_net.views import VIEWS, Pyramid, Scale
from sartorch.kernels.inference import launch

# Winograd's F(4x4, 3x3) evaluates a filter at 0, 1, -1, 2, -2 and infinity.
_POINTS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
# Each stage's weights as the kernels read them, beside the sums of those that they were made from.
_PREPARED: WeakKeyDictionary[Stage, tuple[Tensor, dict[Any, Tensor]]] = WeakKeyDictionary()


class Workspace(NamedTuple):
    """At each scale: its shape, room for a block's hidden values, and the last stage's features, if any."""

    shapes: list[tuple[int, int, int]]
    hidden: list[Tensor]
    features: list[Tensor]


def make_workspace(estimate: Tensor, widths: list[int]) -> Workspace:
    height, width = estimate.shape[2:]
    shapes = [(height >> k, width >> k, channels) for k, channels in enumerate(widths, 1)]
    return Workspace(shapes, [_framed(estimate, *shape) for shape in shapes], [])


def run_stage(
    stage: Stage,
    pyramid: Pyramid,
    scales: list[Scale],
    embedding: Tensor,
    space: Workspace,
    spread: Tensor | None,
    detail: Tensor | None,
) -> tuple[Tensor, Tensor, Workspace]:
    """The next estimate and the power channel's fourth output, as ``SpeckleNet.step`` defines them."""
    weights, planes = _Weights(stage), embedding.shape[1]
    features = [_framed(scales[0].estimate, *shape) for shape in space.shapes]
    constants = torch.cat([pyramid.origin, pyramid.noise.expand_as(pyramid.origin)], 2)

    def gate(block: GatedBlock, level: int) -> None:
        inputs = [features[level], weights.spread(block.first), block.bias(embedding), weights.mixing(block)]
        launch("gated_convolution", inputs, [space.hidden[level]], [*space.shapes[level], planes])
        inputs = [space.hidden[level], weights.spread(block.second)]
        launch("residual_convolution", inputs, [features[level]], space.shapes[level])

    for level, (scale, block) in enumerate(zip(scales, [stage.opening, *stage.encode], strict=True)):
        maps, finer = scale.maps.shape[1], features[level - 1] if level else None
        inputs = [scale.estimate, scale.channels, scale.maps, scale.size, scale.guide, constants]
        widths = [features[level].shape[3], 0 if finer is None else finer.shape[3]]
        settings = [planes, maps, *widths, scale.gain, INHERITED if space.features else 0]
        outputs = [features[level], (space.features or features)[level]]
        launch("enter_scale", [*inputs, weights.entry(level, planes > 1, maps), finer], outputs, settings)
        if block is not None:
            gate(block, level)  # type: ignore[arg-type]
    for level in reversed(range(len(stage.up))):
        inputs = [features[level + 1], weights.rows(stage.up[level])]
        launch("leave_scale", inputs, [features[level]], [*space.shapes[level + 1], features[level].shape[3]])
        gate(stage.decode[level], level)  # type: ignore[arg-type]

    last = scales[0].estimate
    outputs = [last.new_empty(last.shape), last.new_empty(len(last), 1, *last.shape[2:])]
    bias = functional.pad(stage.tail.bias, (0, 16 - len(stage.tail.weight)))  # type: ignore[arg-type]
    inputs = [features[0], weights.spread(stage.tail), bias, last, scales[0].channels, spread, detail]
    launch(
        "update_estimate", inputs, outputs, [*space.shapes[0], planes, spread is not None, detail is not None]
    )
    return outputs[0], outputs[1], space._replace(features=features)


class _Weights:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        # Compared by value, since an update through `.data` leaves no other trace.
        summary = torch.stack([parameter.sum() for parameter in stage.parameters()])
        if stage not in _PREPARED or not torch.equal(_PREPARED[stage][0], summary):
            _PREPARED[stage] = (summary, {})
        self.kept = _PREPARED[stage][1]

    def spread(self, layer: Any) -> Tensor:
        """``(36, in, out)``, with at least 16 outputs."""

        def make() -> Tensor:
            points = torch.tensor(_POINTS, dtype=torch.float64) / 24
            spread = torch.einsum("ai,bj,ocij->abco", points, points, layer.weight.double())
            return functional.pad(spread, (0, -len(layer.weight) % 16))

        return self._keep(id(layer), make)

    def mixing(self, block: GatedBlock) -> Tensor:
        return self._keep(id(block), lambda: torch.cat([block.shared.weight.T, block.shared.bias[None]]))

    def rows(self, layer: Any) -> Tensor:
        """``(rows * columns * in, out)``."""
        return self._keep(id(layer), lambda: layer.weight.permute(2, 3, 1, 0).flatten(0, 2))

    def entry(self, level: int, has_shape: bool, maps: int) -> Tensor:
        layer: Any = self.stage.side[level - 1] if level else self.stage.head

        def make() -> Tensor:
            weight = layer.weight[:, : VIEWS[maps]]
            if not has_shape:
                # For one channel two views of the shape are zero, and the third is a multiple of the mask.
                mask = weight[:, 6:7] + weight[:, 4:5] * (0.005 / (1 + 0.005 / 4) ** 0.5)
                weight = torch.cat([weight[:, :3], mask, weight[:, 7:]], 1)
            finer = [self.rows(self.stage.down[level - 1])] if level else []
            return torch.cat([weight.flatten(1).T, *finer, layer.bias[None]])

        return self._keep((level, has_shape, maps), make)

    def _keep(self, key: Any, make: Callable[[], Tensor]) -> Tensor:
        if key not in self.kept:
            self.kept[key] = make().detach().float().contiguous()
        return self.kept[key]


def _framed(like: Tensor, height: int, width: int, channels: int) -> Tensor:
    """Room for features, in a frame of zeros that holds whole tiles."""
    rows, columns = (side + -side % 4 + 2 for side in (height, width))
    shape = (len(like) * like.shape[1], rows, columns, channels)
    # NumPy asks for huge pages, and torch does not. The faults of small ones take a tenth of the time.
    memory = np.empty(math.prod(shape) + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    framed = torch.from_numpy(memory[start : start + math.prod(shape)]).view(shape)
    launch("clear_frame", [framed], [], [height, width, channels])
    return framed
