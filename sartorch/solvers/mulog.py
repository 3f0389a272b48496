"""MuLoG: Deledalle, Denis and Tupin, "Speckle reduction in matrix-log domain for SAR imaging"."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recompute

from sartorch.denoisers.registry import DenoiserChoice, resolve
from sartorch.denoisers.speckle_net import SpeckleNet
from sartorch.denoisers.unrolled import Context, StagedDenoiser, Unrolled, denoise_planes
from sartorch.linalg.functions import map_planes
from sartorch.prox.wishart_likelihood import wishart
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.fields import known_true
from sartorch.speckle.initialisation import blended_estimate, impose_coherence, initial_estimate
from sartorch.speckle.log_channels import LogChannels
from sartorch.speckle.radiometry import restore_power
from sartorch.speckle.smoothing import masked_blur


class Problem(NamedTuple):
    """What stays fixed over the iterations."""

    covariance: Tensor
    transform: LogChannels
    context: Context


class State(NamedTuple):
    """The variables of Algorithm 1, as channels ``(B, D*D, H, W)``; ``beta`` and ``change`` are ``(B,)``."""

    x: Tensor
    z: Tensor
    d: Tensor
    beta: Tensor
    change: Tensor
    memory: Any


class MuLoG(Despeckler):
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
        learnable: give each iteration a trainable beta and sigma.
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
        super().__init__()
        chosen = resolve(denoiser)
        self.iterations = getattr(chosen, "stages", 6) if iterations is None else iterations
        if not isinstance(self.iterations, int) or self.iterations < 1:
            raise ValueError(f"iterations must be a whole number of at least 1, not {iterations!r}")
        if (learnable or not tied) and not isinstance(chosen, StagedDenoiser):
            chosen = Unrolled(chosen, self.iterations, tied)
        self.denoiser = chosen
        self.checkpoint, self.approximate = checkpoint, approximate
        self.alignment = getattr(chosen, "alignment", 8)
        # SpeckleNet learns the noise of each channel itself, from a first guess free of any basis.
        self._isotropic = isinstance(chosen, SpeckleNet)
        if isinstance(chosen, SpeckleNet):
            # Its last stage gives the result, and cannot go on from that result.
            self.iterations = min(self.iterations, chosen.stages)
        self.keep_power = self._isotropic if keep_power is None else keep_power

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        logs = self._first_logs(planes, mask, calibration.looks)
        if not self._isotropic:
            return LogChannels.fit(logs, mask, calibration.looks)._asdict()
        correlation = calibration.fitted.get("correlation")
        if correlation is None:
            correlation = estimate_correlation(planes.detach(), mask, calibration.looks.detach())
        return {
            **LogChannels.fit_isotropic(logs, mask, calibration.looks)._asdict(),
            "correlation": correlation,
        }

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        for logs in self.iterates(planes, mask, calibration):  # noqa: B007
            pass
        estimate = map_planes("exp", logs)
        return restore_power(estimate, planes, mask) if self.keep_power else estimate

    def iterates(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Iterator[Tensor]:
        """The log-covariance planes after each iteration, for the arguments of :meth:`restore`."""
        looks, fitted = calibration.looks, calibration.fitted
        transform = LogChannels(*(fitted[name] for name in LogChannels._fields))
        covariance = impose_coherence(planes, mask, looks) if self.approximate else planes
        origin = transform.to_channels(torch.zeros_like(planes[..., :1, :1]))
        problem = Problem(covariance, transform, Context(mask, looks, fitted.get("correlation"), origin))
        x = transform.to_channels(self._first_logs(planes, mask, looks))
        if not known_true(mask):
            x = torch.where(mask, x, masked_blur(x, mask, 3.0, radius=8))
        state = State(x, x, torch.zeros_like(x), 1 + 2 / looks, torch.full_like(looks, torch.inf), None)
        step = partial(recompute, self.step, use_reentrant=False) if self.checkpoint else self.step
        for iteration in range(self.iterations):
            state = step(iteration, state, problem)
            yield transform.to_logs(state.z if self._isotropic else state.x)

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        """Lines 8 to 11 of Algorithm 1."""
        denoiser, beta = self.denoiser, state.beta
        # The first guess still has all its noise, whatever beta is.
        sigma = beta.rsqrt() if iteration else torch.ones_like(beta)
        if isinstance(denoiser, StagedDenoiser):
            beta = beta * denoiser.log_beta[denoiser.stage_of(iteration)].exp()
            z, memory = denoiser.step(iteration, state.x - state.d, sigma, problem.context, state.memory)
        else:
            z, memory = denoise_planes(denoiser, state.x - state.d, sigma), None
        if self._isotropic and iteration == self.iterations - 1:
            return state._replace(z=z)
        d = state.d + z - state.x
        x = self._data_step(z + d, beta, problem)
        following = state._replace(x=x, z=z, d=d, memory=memory)
        return following if isinstance(denoiser, StagedDenoiser) else _adapt_beta(state, following)

    def _first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        return map_planes(
            "log", (blended_estimate if self._isotropic else initial_estimate)(planes, mask, looks)
        )

    def _data_step(self, target: Tensor, beta: Tensor, problem: Problem) -> Tensor:
        transform, (mask, looks, *_) = problem.transform, problem.context
        metric = beta * looks if self._isotropic else beta.view(-1, 1, 1) * transform.metric()
        weight = looks.view(-1, 1, 1, 1) * mask
        logs = wishart(
            transform.to_logs(target), problem.covariance, weight, metric, approximate=self.approximate
        )
        return transform.to_channels(logs)


def _adapt_beta(last: State, state: State) -> State:
    """Raise an image's beta by 5% when its iterates moved at least 95% as far as the time before."""
    pairs = zip(last[:3], state[:3], strict=True)
    change = torch.stack([(new - old).detach().flatten(1).norm(dim=1) for old, new in pairs]).sum(0)
    return state._replace(
        beta=torch.where(change >= 0.95 * last.change, 1.05 * last.beta, last.beta), change=change
    )
