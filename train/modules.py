"""The three ways to train: as a Gaussian denoiser, through a solver, and through a solver without truth."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from sartorch import checks
from sartorch.denoisers.registry import resolve_gaussian
from sartorch.linalg import dimension, map_planes, pack
from sartorch.solvers.despeckler import Despeckler
from sartorch.solvers.iterative import IterativeDespeckler
from sartorch.solvers.mulog import MuLoG
from sartorch.speckle.fields import as_planes
from sartorch.speckle.log_channels import LogChannels

from . import losses
from .data.stream import Batch, Group

Optimiser = Callable[..., torch.optim.Optimizer]


def check_trainable(product: nn.Module) -> None:
    """Refuse, by name, what gradients cannot improve."""
    for part in product.modules():
        if not getattr(part, "is_differentiable", True):
            raise ValueError(f"{type(part).__name__} has no gradient, so nothing trains through it")
    if not any(parameter.requires_grad for parameter in product.parameters()):
        raise ValueError(
            f"{type(product).__name__} has nothing to train; choose a network, or solver.learnable=true"
        )


class Training(LightningModule):
    """Shared by all: the loss is a mean over images, and the rate warms up, holds, and falls to zero.

    ``optimiser`` makes one from parameters. ``decay`` is the share of the steps over which the rate falls.
    With a method ``preview(group)``, which despeckles the group, a run logs pictures.
    """

    #: Whether a run ends by comparing its result with the weights that it began with.
    is_judged = False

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

    def around_product(self) -> nn.Module | None:
        """The solver whose settings are exported with a denoiser."""
        return None

    def training_step(self, batch: Batch) -> Tensor:
        return self._logged_loss("train/loss", batch)

    def validation_step(self, batch: Batch) -> Tensor:
        return self._logged_loss("validation/loss", batch)

    def configure_optimizers(self) -> Any:
        check_trainable(self.product())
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
        if denoiser is None:
            raise ValueError("Gaussian training needs a network, such as denoiser=dncnn")
        self.denoiser: Any = resolve_gaussian(denoiser, "Gaussian training")
        self.sigma = sigma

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
        if not isinstance(solver, Despeckler):
            raise ValueError(f"this experiment trains despecklers, and {type(solver).__name__} is none")
        self.solver = solver

    def product(self) -> Any:
        return self.solver.denoiser if isinstance(self.solver, MuLoG) else self.solver

    def around_product(self) -> nn.Module | None:
        return self.solver if type(self.solver) is MuLoG else None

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
    """Trains on the likelihood of a second, independent observation of the scene: ``other`` in each group.

    A grain of 2% changes that likelihood by far less than its own noise, and would grow unchecked. So the
    finest detail of the logarithm is penalised, which acts as a soft threshold at about ``grain``.
    """

    is_judged = True

    def __init__(
        self,
        solver: Despeckler,
        optimiser: Optimiser,
        warm_up: int = 50,
        decay: float = 0.6,
        grain: float = 0.05,
    ) -> None:
        super().__init__(solver, optimiser, warm_up, decay)
        self.grain = checks.not_negative("grain", grain)

    def losses(self, group: Group) -> Tensor:
        iterates, planes, mask, scale = self.unroll(group)
        other, other_mask = as_planes(group["other"])
        loss = losses.wishart_likelihood(iterates[-1], other / scale, mask & other_mask)
        if self.training:
            loss = loss + self.grain * losses.finest_detail(iterates[-1], mask)
        return loss / dimension(planes)


def end_to_end(solver: nn.Module, power: float | None = None, **settings: Any) -> Training:
    """The training that suits a solver: despeckling, or for forward-backward super-resolution."""
    if isinstance(solver, Despeckler):
        return UnrolledTraining(solver, power=10 if power is None else power, **settings)
    if power is not None:
        raise ValueError(f"module.power is for despecklers, and {type(solver).__name__} is none")
    from .studies.unrolled_superres import SuperResolutionTraining

    return SuperResolutionTraining(solver, **settings)
