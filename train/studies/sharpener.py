"""Training the shipped super-resolution: one unrolled solver for any blur and noise, at a factor of 2."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from sartorch.operators.blur import GRIDS, BlurDecimate
from sartorch.operators.norm import energy, squared_norm
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.tasks.super_resolution import bicubic
from sartorch.tasks.super_resolution.estimation import Kernel, candidate_kernels, spread

from ..data.simulated import SimulatedScenes
from ..data.stream import Batch, Group
from ..modules import Optimiser, Training

_KERNELS = sorted(candidate_kernels(2, None, 1.0), key=spread)
_PAPER_KERNEL = (2.0, 5)


class RepeatedScenes(SimulatedScenes):
    """``distinct`` batches over and over, since drawing one costs as much as a step. None is held out."""

    def __init__(self, distinct: int = 400, **options: Any) -> None:
        super().__init__(**options)
        self.distinct = distinct
        self.drawn: dict[int, Batch] = {}

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        index %= self.distinct
        if index not in self.drawn:
            self.drawn[index] = super().draw(generator.manual_seed(self.seed * self.distinct + index), index)
        return self.drawn[index]


class SharpenerTraining(Training):
    """The loss is the error over bicubic's, in dB. Half of the batches have the paper's blur."""

    def __init__(self, solver: ForwardBackward, optimiser: Optimiser, warm_up: int = 30) -> None:
        super().__init__(optimiser, warm_up)
        self.solver = solver

    def losses(self, group: Group) -> Tensor:
        generator = torch.Generator().manual_seed(self.global_step)
        paper, kernel, slip, grid = torch.rand(4, generator=generator).tolist()
        index = _KERNELS.index(_PAPER_KERNEL) if paper < 0.5 else int(kernel * len(_KERNELS))
        # The estimate of a blur is often a little too narrow, and now and then too wide.
        told = min(max(index + round(6 * slip - 4) * (abs(slip - 0.5) > 0.3), 0), len(_KERNELS) - 1)
        true, assumed = (_physics(_KERNELS[k], GRIDS[grid > 0.7]) for k in (index, told))
        truth = _pictures(group, generator)
        coarse = true[0].A(truth)
        bsnr = (30 + 7 * torch.randn(len(truth), 1, 1, 1, generator=generator)).clamp(12, 45).to(truth)
        deviation = coarse.std((1, 2, 3), keepdim=True).clamp(min=1e-6) * 10 ** (-bsnr / 20)
        y = coarse / deviation + torch.randn(coarse.shape, generator=generator).to(coarse)
        with torch.autocast(y.device.type, enabled=False):
            start, truth = bicubic(y, assumed[0]), truth / deviation
        estimate = self.solver(y, assumed[0], start=start, norm=assumed[1])
        # The gain on a cartoon can be had without limit, and must not crowd out that on real texture.
        return 10 * (energy(estimate - truth) / energy(start - truth) + 0.2).log10()

    def product(self) -> ForwardBackward:
        return self.solver


@cache
def _physics(kernel: Kernel, grid: str) -> tuple[BlurDecimate, float]:
    physics = BlurDecimate(2, *kernel, grid)
    return physics, float(squared_norm(physics, torch.empty(1, 1, 32, 32)).sqrt())


def _pictures(group: Group, generator: torch.Generator) -> Tensor:
    """Scenes ``(B, 1, H, W)`` as they are stored: with or without speckle, saturated or not, some in dB."""
    clean, noisy = (group[name][:, None, ..., 0, 0].real for name in ("truth", "noisy"))
    speckled, saturated, level, logarithm = torch.rand(4, len(clean), 1, 1, 1, generator=generator).to(clean)
    power = torch.where(speckled < 0.5, noisy, clean)
    ordered = power.flatten(1).sort().values
    places = ((0.85 + 0.15 * level.sqrt()).flatten(1) * (ordered.shape[1] - 1)).long()
    power = torch.where(saturated < 0.6, power.minimum(ordered.gather(1, places)[..., None, None]), power)
    turns, mirrored = divmod(int(torch.randint(8, (), generator=generator)), 2)
    pictures = torch.where(logarithm < 0.15, clean.log(), power.sqrt()).rot90(turns, (2, 3))
    return (pictures.mT if mirrored else pictures).contiguous()
