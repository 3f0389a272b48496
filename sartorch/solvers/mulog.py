"""MuLoG: Deledalle, Denis and Tupin, "Speckle reduction in matrix-log domain for SAR imaging"."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sartorch import checks
from sartorch.denoisers.channel_models import ChannelModel
from sartorch.denoisers.registry import DenoiserChoice, resolve
from sartorch.denoisers.unrolled import Context, StagedDenoiser, as_staged
from sartorch.kernels.tracing import known_true
from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, trace
from sartorch.prox.gamma_likelihood import gamma_of_logs
from sartorch.prox.wishart_likelihood import negative_log_likelihood, wishart
from sartorch.solvers.despeckler import Calibration
from sartorch.solvers.iterative import IterativeDespeckler
from sartorch.solvers.variational import root_mean_square
from sartorch.speckle.initialisation import impose_coherence
from sartorch.speckle.log_channels import LogChannels
from sartorch.speckle.radiometry import restore_power, restore_wider_power
from sartorch.speckle.smoothing import masked_blur


class Problem(NamedTuple):
    """What stays fixed over the iterations. ``covariance`` is what the data term makes of the ``planes``."""

    covariance: Tensor
    transform: LogChannels
    context: Context
    weight: Tensor
    planes: Tensor
    calibration: Calibration
    log_intensity: Tensor | None = None


class State(NamedTuple):
    """The variables of Algorithm 1, as channels ``(B, D*D, H, W)``; ``beta`` and ``change`` are ``(B,)``."""

    x: Tensor
    z: Tensor
    d: Tensor
    beta: Tensor
    change: Tensor
    memory: Any


class MuLoG(IterativeDespeckler):
    """Plug-and-play ADMM on the matrix logarithm of the covariance (the paper's Algorithm 1).

    With Sigma = exp(Omega(x)), it minimises ``looks * tr(log Sigma + Sigma^-1 C) + R(x)``, where the
    denoiser stands for the prior R::

        z <- denoiser(x - d, beta ** -0.5)
        d <- d + z - x
        x <- the Wishart prox of z + d

    Args:
        denoiser: None for the default, a name, a checkpoint's path, or any ``denoiser(x, sigma)``.
        iterations: by default 6, or as many as a denoiser was unrolled for. The default network stops
            at its four stages, even if more are asked for.
        learnable: give each iteration a trainable beta and sigma, which the denoiser keeps.
        tied: if false, give each iteration its own copy of the denoiser's weights too.
        checkpoint: save memory in training by computing each iteration again in the backward pass.
        approximate: use the data term and the gradient of the 2017 method, which are biased.
        keep_power: end by giving the result the local mean power of the data, which the paper does not.
            By default only with the default network.

    >>> clean = MuLoG("tv")(torch.rand(2, 32, 32), looks=1)
    """

    halo = 32

    def __init__(
        self,
        denoiser: DenoiserChoice = None,
        iterations: int | None = None,
        *,
        learnable: bool = False,
        tied: bool = True,
        checkpoint: bool = False,
        approximate: bool = False,
        keep_power: bool | None = None,
    ) -> None:
        chosen = resolve(denoiser)
        count = as_staged(chosen).iterations(
            iterations if iterations is None else checks.whole("iterations", iterations)
        )
        super().__init__(count, learnable=learnable, tied=tied, checkpoint=checkpoint)
        self.denoiser = as_staged(chosen).unrolled(count, tied) if self.learnable else chosen
        self.approximate = approximate
        self.alignment = getattr(chosen, "alignment", 8)
        self.keep_power = self.channel_model.keeps_power if keep_power is None else keep_power
        self.models_noise = self.channel_model.models_noise
        self.gives_uncertainty = as_staged(self.denoiser).gives_uncertainty

    @property
    def channel_model(self) -> ChannelModel:
        """The channels that the denoiser asks for: by default the paper's."""
        return as_staged(self.denoiser).channel_model

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        return self.channel_model.fit(planes, mask, calibration.looks, calibration.fitted)

    def begin(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> tuple[Problem, State]:
        looks, fitted = calibration.looks, calibration.fitted
        transform = LogChannels(*(fitted[name] for name in LogChannels._fields))
        covariance = impose_coherence(planes, mask, looks) if self.approximate else planes
        local = calibration.local_looks()
        weight = self.channel_model.weight(fitted.get("set_for", looks).view(-1, 1, 1, 1), local) * mask
        x = transform.to_channels(self.channel_model.first_logs(planes, mask, local))
        if not known_true(mask):
            x = torch.where(mask, x, masked_blur(x, mask, 3.0, radius=8))
        state = State(x, x, torch.zeros_like(x), 1 + 2 / looks, torch.full_like(looks, torch.inf), None)
        context = _context(planes, mask, calibration, transform)
        # One channel has a faster prox.
        logs = planes.log() if dimension(planes) == 1 and not self.approximate else None
        return Problem(covariance, transform, context, weight, planes, calibration, logs), state

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        """Lines 8 to 11 of Algorithm 1."""
        denoiser = as_staged(self.denoiser)
        # The first guess still has all its noise, whatever beta is.
        sigma = state.beta.rsqrt() if iteration else torch.ones_like(state.beta)
        z, memory = denoiser.step(iteration, state.x - state.d, sigma, problem.context, state.memory)
        d = state.d + z - state.x
        x = self._data_step(iteration, z + d, denoiser.beta(iteration, state.beta), problem)
        following = State(x, z, d, state.beta, state.change, memory)
        return _adapt_beta(state, following) if denoiser.adapts_beta else following

    def variable(self, state: State) -> Tensor:
        return state.z if self.channel_model.ends_with_denoiser else state.x

    def to_logs(self, variable: Tensor, problem: Problem) -> Tensor:
        return problem.transform.to_logs(variable)

    def to_planes(self, variable: Tensor, problem: Problem) -> Tensor:
        estimate = map_planes("exp", self.to_logs(variable, problem))
        return self.with_power(estimate, problem.planes, problem.context.mask)

    def with_power(self, estimate: Tensor, planes: Tensor, mask: Tensor) -> Tensor:
        """The estimate, with the local mean power of the planes if ``keep_power`` is set."""
        if not self.keep_power:
            return estimate
        return (restore_wider_power if self.gives_uncertainty else restore_power)(estimate, planes, mask)

    def restore_with_deviation(
        self, planes: Tensor, mask: Tensor, calibration: Calibration
    ) -> tuple[Tensor, Tensor]:
        problem, state = self.begin(planes, mask, calibration)
        end, denoiser = self.run(problem, state), cast(StagedDenoiser, self.denoiser)
        return self.to_planes(end.variable, problem), denoiser.deviation(end.state.memory, problem.context)

    def objective(self, variable: Tensor, problem: Problem) -> Tensor:
        """The data term, for the image divided by its typical power."""
        misfit = negative_log_likelihood(self.to_logs(variable, problem), problem.covariance)
        return (problem.weight * misfit).sum((1, 2, 3))

    def residual(self, state: State, problem: Problem) -> Tensor:
        """The root mean square of ``z - x``."""
        return root_mean_square(state.z - state.x, problem.context.mask)

    def inner_iterate(self, state: State, problem: Problem) -> Tensor:
        """The log-covariance planes."""
        return self.to_logs(self.variable(state), problem)

    def _data_step(self, iteration: int, target: Tensor, beta: Tensor, problem: Problem) -> Tensor:
        if self.channel_model.ends_with_denoiser and iteration == self.iterations - 1:
            # The result does not depend on it.
            return target
        transform = problem.transform
        metric = self.channel_model.metric(transform, beta, problem.context.looks)
        if problem.log_intensity is not None:
            weight = problem.weight / metric.view(-1, 1, 1, 1)
            return transform.to_channels(
                gamma_of_logs(transform.to_logs(target), problem.log_intensity, weight)
            )
        logs = wishart(
            transform.to_logs(target),
            problem.covariance,
            problem.weight,
            metric,
            approximate=self.approximate,
        )
        return transform.to_channels(logs)


def _context(planes: Tensor, mask: Tensor, calibration: Calibration, transform: LogChannels) -> Context:
    looks, fitted, maps = calibration.looks, calibration.fitted, calibration.maps
    share = None
    if "floor" in maps:
        power = masked_blur(trace(planes) / dimension(planes), mask, 2.0, radius=4)
        share = (maps["floor"] / power.clamp(min=1e-12)).clamp(max=1.5)
    return Context(
        mask,
        looks,
        fitted.get("correlation"),
        transform.to_channels(torch.zeros_like(planes[..., :1, :1])),
        fitted.get("estimated"),
        maps["looks"] / looks.view(-1, 1, 1, 1) if "looks" in maps else None,
        share,
        transform.to_channels(maps["guide"]) if "guide" in maps else None,
        maps.get("guide_gain"),
    )


def _adapt_beta(last: State, state: State) -> State:
    """Raise an image's beta by 5% when its iterates moved at least 95% as far as the time before."""
    pairs = zip(last[:3], state[:3], strict=True)
    change = torch.stack([(new - old).detach().flatten(1).norm(dim=1) for old, new in pairs]).sum(0)
    return state._replace(
        beta=torch.where(change >= 0.95 * last.change, 1.05 * last.beta, last.beta), change=change
    )
