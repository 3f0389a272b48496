"""Bioucas-Dias and Figueiredo, "Total variation restoration of speckled images using a split-Bregman
algorithm"."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.denoisers.calling import denoise_planes
from sartorch.denoisers.registry import DenoiserChoice, resolve_gaussian
from sartorch.denoisers.unrolled import of_iteration, untie
from sartorch.kernels.tracing import known_true
from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension
from sartorch.prox.gamma_likelihood import gamma_of_logs
from sartorch.prox.total_variation import tv_with_dual
from sartorch.prox.wishart_likelihood import negative_log_likelihood, wishart
from sartorch.solvers.despeckler import Calibration
from sartorch.solvers.iterative import IterativeDespeckler
from sartorch.solvers.variational import grain, root_mean_square, valid_gradient
from sartorch.speckle.initialisation import blended_estimate

_TV_ITERATIONS, _DENOISER_ITERATIONS = 100, 8
# How far the valid pixels are continued into nodata, so that the prior sees no edge there.
_REACH = 12


class Problem(NamedTuple):
    """What stays fixed over the iterations. ``looks``, ``weight`` and ``penalty`` are ``(B, 1, 1, 1)``."""

    planes: Tensor
    logs: Tensor
    mask: Tensor
    looks: Tensor
    weight: Tensor
    penalty: Tensor
    #: The looks over the penalty at each pixel, and zero at nodata.
    data_weight: Tensor
    nearest_valid: Tensor | None
    calibration: Calibration


class State(NamedTuple):
    """Algorithm 1's z and u, with ``gap = z - u`` and ``v = z - b``, and the dual of the TV step."""

    z: Tensor
    u: Tensor
    gap: Tensor
    v: Tensor
    dual: Tensor | None


class SplitBregman(IterativeDespeckler):
    """Total variation on the log-reflectivity z, by split Bregman iterations (the paper's Algorithm 1).

    For intensities y of M looks it minimises ``M sum(z + y exp(-z)) + lambda TV(z)``::

        z <- the gamma prox of u + b, at penalty tau
        u <- the TV prox of z - b, at weight lambda / tau
        b <- b - (z - u)

    For matrices z is the matrix logarithm, the prox is Wishart's, and TV acts on each of its planes.

    Args:
        weight: lambda. By default it follows from the looks and the speckle's correlation.
        penalty: tau. By default it follows from the looks.
        denoiser: a name, a checkpoint's path or any ``denoiser(x, sigma)``, to replace the TV step. It gets
            z in units of its noise, and ``weight``, by default 1, multiplies the square of its sigma.
        iterations: the most outer iterations; by default 100, or 8 with a denoiser or when learnable.
        tolerance: stop once the root mean square of ``z - u``, which is free of units, is below this.
        inner_iterations: of each TV step, which starts from the dual that the last one left.
        learnable: give each iteration a trainable gain on lambda and on tau. All iterations then run.
        tied: if false, give each iteration its own copy of the denoiser's weights too.
        checkpoint: save memory in training by computing each iteration again in the backward pass.

    >>> clean = SplitBregman()(torch.rand(2, 32, 32), looks=3)
    """

    halo = 48
    learnt: ClassVar = {"log_gains": (2,)}
    log_gains: Tensor | None

    def __init__(
        self,
        weight: float | None = None,
        penalty: float | None = None,
        denoiser: DenoiserChoice = None,
        iterations: int | None = None,
        *,
        tolerance: float = 5e-4,
        inner_iterations: int = 10,
        learnable: bool = False,
        tied: bool = True,
        checkpoint: bool = False,
    ) -> None:
        if iterations is None:
            iterations = (
                _TV_ITERATIONS if denoiser is None and tied and not learnable else _DENOISER_ITERATIONS
            )
        super().__init__(iterations, tolerance, learnable=learnable, tied=tied, checkpoint=checkpoint)
        self.weight, self.penalty = checks.positive("weight", weight), checks.positive("penalty", penalty)
        self.inner_iterations = checks.whole("inner_iterations", inner_iterations)
        chosen = None if denoiser is None else resolve_gaussian(denoiser, "split Bregman")
        self.denoiser = chosen if tied else untie(chosen, iterations)
        self.models_noise = chosen is not None
        self.alignment = 1 if chosen is None else getattr(chosen, "alignment", 8)

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        looks = calibration.looks
        if self.weight is not None or self.denoiser is not None:
            return {"weight": torch.full_like(looks, self.weight or 1)}
        return {"weight": default_weight(looks, dimension(planes)) * grain(planes, mask, calibration)}

    def begin(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> tuple[Problem, State]:
        is_matrix = dimension(planes) > 1
        logs = (
            map_planes("log", blended_estimate(planes, mask, calibration.looks))
            if is_matrix
            else planes.log()
        )
        looks, weight = calibration.looks.view(-1, 1, 1, 1), calibration.fitted["weight"].view(-1, 1, 1, 1)
        penalty = looks + 2 if self.penalty is None else torch.full_like(looks, self.penalty)
        nearest = None if known_true(mask) else _nearest_valid(mask)
        problem = Problem(
            planes,
            logs,
            mask,
            looks,
            weight,
            penalty,
            calibration.local_looks() / penalty * mask,
            nearest,
            calibration,
        )
        return problem, State(logs, logs, torch.zeros_like(logs), logs, None)

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        """Lines 4, 6 and 3 of Algorithm 1. Line 3 comes last, since it leaves the noisy start unchanged."""
        v, weight, data_weight = state.v, problem.weight / problem.penalty, problem.data_weight
        if self.log_gains is not None:
            on_weight, on_penalty = self.log_gains[iteration].to(v.dtype).exp()
            weight, data_weight = weight * on_weight / on_penalty, data_weight / on_penalty
        if problem.nearest_valid is not None:
            continued = state.u.flatten(2).take_along_dim(problem.nearest_valid, 2).view_as(v)
            v = torch.where(problem.mask, v, continued)

        if self.denoiser is None:
            u, dual = tv_with_dual(v, weight, self.inner_iterations, state.dual)
        else:
            noise = problem.looks.polygamma(1).sqrt()
            denoiser, sigma = of_iteration(self.denoiser, iteration), (weight.sqrt() / noise).flatten()
            u, dual = noise * denoise_planes(denoiser, v / noise, sigma), None
        # Line 6 makes b = u - v, so u + b is v mirrored in u.
        target = v.lerp(u, 2)
        if dimension(v) == 1:
            z = gamma_of_logs(target, problem.logs, data_weight)
        else:
            z = wishart(target, problem.planes, data_weight, 1.0)
        gap = z - u
        return State(z, u, gap, v + gap, dual)

    def variable(self, state: State) -> Tensor:
        return state.z

    def to_logs(self, variable: Tensor, problem: Problem) -> Tensor:
        return variable

    def to_planes(self, variable: Tensor, problem: Problem) -> Tensor:
        return variable.exp() if dimension(variable) == 1 else map_planes("exp", variable)

    def objective(self, variable: Tensor, problem: Problem) -> Tensor:
        """Eq. 8, for the image divided by its typical power."""
        cost = problem.looks * negative_log_likelihood(variable, problem.planes)
        if self.denoiser is None:
            cost = cost + problem.weight * valid_gradient(variable, problem.mask).norm(dim=2).sum(
                1, keepdim=True
            )
        return (cost * problem.mask).sum((1, 2, 3))

    def residual(self, state: State, problem: Problem) -> Tensor:
        return root_mean_square(state.gap, None if problem.nearest_valid is None else problem.mask)


def default_weight(looks: Tensor, size: int = 1) -> Tensor:
    """Lambda for white speckle at D = ``size``: a fit to the best ones on photographs and SAR scenes."""
    return 0.95 * looks**0.42 * size ** (1 / 3)


def _nearest_valid(mask: Tensor) -> Tensor:
    """Per pixel ``(B, 1, H*W)``, the flat index of a nearest valid pixel, or its own if none is in reach."""
    own = torch.arange(math.prod(mask.shape[2:]), device=mask.device).expand_as(mask.flatten(2))
    index = torch.where(mask, own.view_as(mask), -1)
    for _ in range(_REACH):
        padded = functional.pad(index, (1, 1, 1, 1), value=-1)
        for shifted in (
            padded[..., :-2, 1:-1],
            padded[..., 2:, 1:-1],
            padded[..., 1:-1, :-2],
            padded[..., 1:-1, 2:],
        ):
            index = torch.where(index < 0, shifted, index)
    return torch.where(index.flatten(2) < 0, own, index.flatten(2))
