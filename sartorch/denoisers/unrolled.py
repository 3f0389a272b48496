"""Denoisers that know which iteration they serve, and carry that iteration's settings."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sartorch import checks
from sartorch.denoisers.calling import Denoiser, denoise_planes
from sartorch.denoisers.channel_models import ChannelModel, PrincipalChannels


class Context(NamedTuple):
    """What is known of each image.

    ``mask`` is ``(B, 1, H, W)``, ``looks`` ``(B,)`` and ``correlation`` ``(B, 2)``. ``origin``
    ``(B, D*D, 1, 1)`` holds the channels of the identity matrix. ``estimated`` ``(B,)`` is 1 where the looks
    were not given. The rest are None unless they apply, and shaped like the mask: the local looks over the
    image's, and the thermal floor over the local power. In a time series the image is whitened by a guide,
    whose log channels ``(B, D*D, H, W)`` come with the looks of its data over the image's.
    """

    mask: Tensor
    looks: Tensor
    correlation: Tensor | None
    origin: Tensor
    estimated: Tensor | None = None
    relative_looks: Tensor | None = None
    floor_share: Tensor | None = None
    guide: Tensor | None = None
    guide_gain: Tensor | None = None


class StagedDenoiser(nn.Module):
    """Base of denoisers with a learnable stage per iteration of MuLoG. A subclass writes :meth:`step`.

    ``log_beta`` scales each stage's beta. With ``channel_model = IsotropicChannels()``, MuLoG treats a
    network as it does the default one.
    """

    channel_model: ChannelModel = PrincipalChannels()
    #: Whether MuLoG raises beta when the iterates stall. A learnt beta needs no such help.
    adapts_beta = False
    #: Whether it writes :meth:`deviation`, and whether it reads a context's ``guide``.
    gives_uncertainty = takes_guide = False

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.stages = checks.whole("stages", stages)
        self.log_beta = nn.Parameter(torch.zeros(stages))

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Any
    ) -> tuple[Tensor, Any]:
        """Denoise ``(B, D*D, H, W)``. ``memory`` is what the last step returned, and None at the first."""
        raise NotImplementedError

    def deviation(self, memory: Any, context: Context) -> Tensor:
        """The standard deviation ``(B, 1, H, W)`` of the log span's error, after the last step."""
        raise ValueError(f"this {type(self).__name__} gives no uncertainty")

    def stage_of(self, iteration: int) -> int:
        """Iterations beyond the last stage repeat it."""
        return min(iteration, self.stages - 1)

    def beta(self, iteration: int, plain: Tensor) -> Tensor:
        """This iteration's beta ``(B,)``, from the paper's."""
        return plain * self.log_beta[self.stage_of(iteration)].to(plain.dtype).exp()

    def iterations(self, asked: int | None) -> int:
        """How many iterations MuLoG runs. A stage that gives the result cannot go on from that result."""
        if asked is None:
            return self.stages
        return min(asked, self.stages) if self.channel_model.ends_with_denoiser else asked

    def unrolled(self, iterations: int, tied: bool) -> "StagedDenoiser":
        """This denoiser with a stage for each iteration, and unless ``tied`` with weights for each."""
        if iterations > self.stages:
            raise ValueError(
                f"this {type(self).__name__} has {self.stages} stages, and cannot learn {iterations}"
            )
        return self


class Unrolled(StagedDenoiser):
    """A Gaussian denoiser with a learnable beta and sigma per iteration.

    With ``tied=False`` every iteration gets its own copy of the weights.
    """

    def __init__(self, denoiser: Denoiser, stages: int = 6, tied: bool = True) -> None:
        super().__init__(stages)
        if isinstance(denoiser, StagedDenoiser):
            raise ValueError(f"this {type(denoiser).__name__} is unrolled already")
        self.tied, self.channel_model = tied, Plain(denoiser).channel_model
        module = denoiser if isinstance(denoiser, nn.Module) else _Function(denoiser)
        self.copies = nn.ModuleList([module] if tied else Untied(module, stages))
        self.log_sigma = nn.Parameter(torch.zeros(stages))

    @property
    def denoiser(self) -> nn.Module:
        """The first iteration's denoiser."""
        return self.copies[0]

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Any
    ) -> tuple[Tensor, Any]:
        stage = self.stage_of(iteration)
        denoiser = self.copies[0 if self.tied else stage]
        return denoise_planes(denoiser, channels, sigma * self.log_sigma[stage].to(sigma.dtype).exp()), None

    def iterations(self, asked: int | None) -> int:
        return self.stages if asked is None else asked

    def unrolled(self, iterations: int, tied: bool) -> "Unrolled":
        """New stages start as the last one, so the result is unchanged until they are trained."""
        if iterations <= self.stages and (tied or not self.tied):
            return self
        longer = Unrolled(self.denoiser, max(iterations, self.stages), tied and self.tied)
        origins = [self.stage_of(stage) for stage in range(longer.stages)]
        longer.log_beta = nn.Parameter(self.log_beta.detach()[origins])
        longer.log_sigma = nn.Parameter(self.log_sigma.detach()[origins])
        if not self.tied:
            longer.copies = nn.ModuleList(copy.deepcopy(self.copies[stage]) for stage in origins)
        return longer


class Plain:
    """Any ``denoiser(x, sigma)``, behind the methods of :class:`StagedDenoiser`."""

    adapts_beta = True
    gives_uncertainty = takes_guide = False

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser
        self.channel_model: ChannelModel = getattr(denoiser, "channel_model", StagedDenoiser.channel_model)

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Any
    ) -> tuple[Tensor, Any]:
        return denoise_planes(self.denoiser, channels, sigma), None

    def beta(self, iteration: int, plain: Tensor) -> Tensor:
        return plain

    def iterations(self, asked: int | None) -> int:
        return 6 if asked is None else asked

    def unrolled(self, iterations: int, tied: bool) -> Unrolled:
        return Unrolled(self.denoiser, iterations, tied)


def as_staged(denoiser: Any) -> StagedDenoiser | Plain:
    """Any denoiser as MuLoG sees it."""
    return denoiser if isinstance(denoiser, StagedDenoiser) else Plain(denoiser)


class Untied(nn.ModuleList):
    """A copy of a module for each iteration."""

    def __init__(self, module: nn.Module, iterations: int) -> None:
        super().__init__(copy.deepcopy(module) for _ in range(iterations))


def untie(part: Any, iterations: int) -> Any:
    """A solver's denoiser or prior with weights of its own for each iteration, if it is a module."""
    return Untied(part, iterations) if isinstance(part, nn.Module) else part


def of_iteration(part: Any, iteration: int) -> Any:
    """What serves an iteration, of a part that may have been untied."""
    return part[iteration] if isinstance(part, Untied) else part


class _Function(nn.Module):
    def __init__(self, function: Denoiser) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.function(x, sigma)
