"""Training an unrolled forward-backward solver for super-resolution."""

from typing import Any

import torch
from torch import Tensor, nn

from sartorch.operators.blur import BlurDecimate
from sartorch.operators.norm import energy, squared_norm
from sartorch.solvers.unrolled_forward_backward import UnrolledForwardBackward
from sartorch.tasks.super_resolution import bicubic, degrade

from ..data.stream import Group
from ..modules import Optimiser, Training


def network(prior: Any, denoiser: Any = None, **settings: Any) -> UnrolledForwardBackward:
    """The unrolled solver with a denoiser if one is chosen, and else with the prior."""
    return UnrolledForwardBackward(prior if denoiser is None else denoiser, **settings)


class SuperResolutionTraining(Training):
    """Degrades the truths' amplitudes as the paper does. The loss is the error over bicubic's, in dB."""

    def __init__(
        self, solver: nn.Module, optimiser: Optimiser, bsnr: float = 30.0, warm_up: int = 10
    ) -> None:
        super().__init__(optimiser, warm_up)
        self.solver, self.physics, self.bsnr = solver, BlurDecimate(), bsnr
        self.norm = float(squared_norm(self.physics, torch.empty(1, 1, 32, 32)).sqrt())

    def losses(self, group: Group) -> Tensor:
        truth = group["truth"][:, None, ..., 0, 0].real.sqrt()
        coarse = degrade(truth, bsnr=self.bsnr, seed=None if self.training else 0)
        # The same unit as super_resolve's, in which the prior's settings hold.
        spread = torch.maximum(
            coarse.std((1, 2, 3), keepdim=True), 1e-3 * coarse.amax((1, 2, 3), keepdim=True)
        )
        noise = spread * 10 ** (-self.bsnr / 20)
        start, truth = bicubic(coarse / noise, self.physics), truth / noise
        estimate = self.solver(coarse / noise, self.physics, start=start, norm=self.norm)
        return 10 * ((energy(estimate - truth) + 1) / (energy(start - truth) + 1)).log10()

    def product(self) -> nn.Module:
        return self.solver
