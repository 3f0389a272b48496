"""The three ways to train: as a Gaussian denoiser, through a solver, and through a solver without truth."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from sartorch.linalg import dimension, map_planes, pack
from sartorch.solvers.despeckler import Despeckler
from sartorch.solvers.iterative import IterativeDespeckler
from sartorch.solvers.mulog import MuLoG
from sartorch.speckle.fields import as_planes
from sartorch.speckle.log_channels import LogChannels
from train import losses
from train.data.stream import Batch, Group

Optimiser = Callable[..., torch.optim.Optimizer]


class Training(LightningModule):
    """Shared by all: the loss is a mean over images, and the rate warms up, holds, and falls to zero.

    ``optimiser`` makes one from parameters. ``decay`` is the share of the steps over which the rate falls.
    """

    def __init__(self, optimiser: Optimiser, warm_up: int = 50, decay: float = 0.6) -> None:
        super().__init__()
        self.make_optimiser, self.warm_up, self.decay = optimiser, warm_up, decay

    def losses(self, group: Group) -> Tensor:
        """One loss per image of the group."""
        raise NotImplementedError

    def weight(self, group: Group) -> float:
        """How much each image of the group counts."""
        return 1.0

    def product(self) -> Any:
        """What the run exports."""
        raise NotImplementedError

    def preview(self, group: Group) -> Tensor:
        """The group's noisy fields despeckled, for the logged picture."""
        raise NotImplementedError

    def training_step(self, batch: Batch) -> Tensor:
        return self._logged_loss("train/loss", batch)

    def validation_step(self, batch: Batch) -> Tensor:
        return self._logged_loss("validation/loss", batch)

    def configure_optimizers(self) -> Any:
        optimiser = self.make_optimiser([p for p in self.parameters() if p.requires_grad])
        total = (
            self.trainer.max_steps if self.trainer.max_steps > 0 else self.trainer.estimated_stepping_batches
        )

        def rate(step: int) -> float:
            return min((step + 1) / self.warm_up, 1, (total - step) / (self.decay * total))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, rate)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _logged_loss(self, name: str, batch: Batch) -> Tensor:
        values = [self.losses(group) for group in batch]
        weights = [self.weight(group) for group in batch]
        total = sum(weight * len(value) for weight, value in zip(weights, values, strict=True))
        loss = (
            torch.cat([value * weight for weight, value in zip(weights, values, strict=True)]).sum() / total
        )
        self.log(name, loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)
        return loss


class GaussianTraining(Training):
    """Trains ``denoiser(x, sigma)`` on the log channels of the truths, with Gaussian noise added."""

    def __init__(
        self,
        denoiser: nn.Module,
        optimiser: Optimiser,
        sigma: tuple[float, float] = (0.5, 1.1),
        warm_up: int = 50,
    ) -> None:
        super().__init__(optimiser, warm_up)
        self.denoiser, self.sigma = denoiser, sigma

    def losses(self, group: Group) -> Tensor:
        logs = map_planes("log", pack(group["truth"]))
        mask = torch.ones_like(logs[:, :1], dtype=torch.bool)
        # Later components are nearly flat, and would spend the training on little.
        channels = LogChannels.fit_isotropic(logs, mask, group["looks"]).to_channels(logs)[:, :3]
        clean = channels.flatten(0, 1)[:, None]
        generator = None if self.training else torch.Generator(self.device).manual_seed(0)
        sigma = clean.new_empty(len(clean), 1, 1, 1).uniform_(*self.sigma, generator=generator)
        noisy = clean + sigma * torch.empty_like(clean).normal_(generator=generator)
        return (((self.denoiser(noisy, sigma) - clean) / sigma).square().mean((1, 2, 3)) + 0.03).log()

    def product(self) -> nn.Module:
        return self.denoiser

    def preview(self, group: Group) -> Tensor:
        return MuLoG(self.denoiser)(group["noisy"], group["looks"])


class SolverTraining(Training):
    """Base of the two ways to train a despeckler end to end."""

    def __init__(
        self, solver: Despeckler, optimiser: Optimiser, warm_up: int = 50, decay: float = 0.6
    ) -> None:
        super().__init__(optimiser, warm_up, decay)
        self.solver = solver

    def product(self) -> Any:
        return self.solver.denoiser if isinstance(self.solver, MuLoG) else self.solver

    def preview(self, group: Group) -> Tensor:
        return self.solver(group["noisy"], group["looks"])

    def weight(self, group: Group) -> float:
        """Larger images and matrices hold more evidence, and cost more to run."""
        _, height, width, size, _ = group["noisy"].shape
        return height * width * size**1.5

    def unroll(self, group: Group) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """The logarithm of each iterate that the solver shows, the input and its mask, and their scale."""
        known = {"correlation": group["correlation"]} if "correlation" in group else None
        planes, mask, calibration = self.solver.prepare(group["noisy"], group["looks"], None, known)
        solver = self.solver
        if isinstance(solver, IterativeDespeckler):
            problem, state = solver.begin(planes, mask, calibration)
            iterates = [solver.to_logs(step.variable, problem) for step in solver.advance(problem, state)]
        else:
            iterates = [map_planes("log", solver.restore(planes, mask, calibration))]
        # Nodata is free to drift, and must not overflow.
        return [logs * mask for logs in iterates], planes, mask, calibration.scale.view(-1, 1, 1, 1)


class UnrolledTraining(SolverTraining):
    """Trains a despeckler on the logarithm of each image's Wishart divergence from its truth.

    The logarithm makes easy and hard images count alike. ``power`` weighs the squared error of the mean
    power: the divergence alone favours geometric means, which dim bright targets. ``early`` is the weight
    of each iterate before the last.
    """

    def __init__(
        self,
        solver: Despeckler,
        optimiser: Optimiser,
        power: float = 0.0,
        early: float = 0.0,
        warm_up: int = 50,
        decay: float = 0.6,
    ) -> None:
        super().__init__(solver, optimiser, warm_up, decay)
        self.power, self.early = power, early

    def losses(self, group: Group) -> Tensor:
        iterates, planes, mask, scale = self.unroll(group)
        truth = map_planes("log", pack(group["truth"]) / scale)
        # The offset keeps nearly flat images from taking over.
        offset = 0.03 * dimension(planes) * group["looks"].rsqrt()

        def fit(logs: Tensor) -> Tensor:
            return (losses.wishart_divergence(logs, truth, mask) + offset).log()

        if not self.training:
            return fit(iterates[-1])
        error = losses.power_error(iterates[-1], planes, mask)
        loss = fit(iterates[-1]) + 2 * self.power * functional.huber_loss(
            error, 0 * error, "none", delta=0.05
        )
        return loss + self.early * sum(map(fit, iterates[:-1])) if self.early else loss


class SelfSupervisedTraining(SolverTraining):
    """Trains on the likelihood of a second, independent observation of the scene: ``other`` in each group."""

    def losses(self, group: Group) -> Tensor:
        iterates, planes, mask, scale = self.unroll(group)
        other, other_mask = as_planes(group["other"])
        return losses.wishart_likelihood(iterates[-1], other / scale, mask & other_mask) / dimension(planes)
