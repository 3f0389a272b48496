"""Minimising the Wishart objective in torch. The kernels do the same, pixel by pixel."""

import torch
from torch import Tensor

from sartorch.linalg.functions import map_planes
from sartorch.prox.wishart_likelihood.objective import WishartObjective, dot, mean_stiffness
from sartorch.speckle.fields import has_values, known_true

# Beyond this length, in log units, the quadratic model of an exponential means little.
_LONGEST_STEP = 2.0


def newton(
    target: Tensor, covariance: Tensor, looks: Tensor, metric: Tensor, tolerance: float, steps: int
) -> Tensor:
    """Algorithm 3, with Newton's direction in place of the gradient's, and steps that must descend."""
    single, shape = target.dtype == torch.float32, target.shape
    target, covariance, looks = (planes.flatten(2)[:, :, None] for planes in (target, covariance, looks))
    x = _start(target, covariance, looks, metric)
    step, lowest = torch.zeros_like(x), torch.full_like(looks, 1e38)
    going = torch.ones_like(looks, dtype=torch.bool)
    result, pixels = x.clone(), torch.arange(x.shape[-1], device=x.device)
    for _ in range(steps):
        objective = WishartObjective(x, target, covariance, looks, metric)
        value = objective.value()
        descended = value <= lowest + (1e-3 if single else 1e-9) * (looks + lowest.abs())
        lowest = torch.where(descended, value, lowest)
        direction = solve(objective, objective.gradient(), 0.05 if single else 0.005, min(x.shape[1], 6))
        direction = direction * (-_LONGEST_STEP / dot(direction, direction).sqrt().clamp(min=_LONGEST_STEP))
        # After a rise, go half of the way back.
        step = torch.where(descended, direction, step / 2)
        x = x + torch.where(going, torch.where(descended, step, -step), 0)
        going = going & (dot(step, step) > tolerance**2)
        result.index_copy_(-1, pixels, x)
        if known_true(~going):
            break
        if x.is_cpu and has_values(x):
            # Finished pixels stand still, so leaving them out changes nothing but the time.
            keep, held = going.any(0).flatten(), (x, step, lowest, going, target, covariance, looks, pixels)
            x, step, lowest, going, target, covariance, looks, pixels = (tensor[..., keep] for tensor in held)
    return result.reshape(shape)


def solve(objective: WishartObjective, target: Tensor, tolerance: float, steps: int) -> Tensor:
    """Solve ``Hessian * result = target`` by preconditioned conjugate gradients.

    F is not convex: at negative curvature this stops, with a result that still points downhill.
    """
    result, residual = torch.zeros_like(target), objective.to_local(target)
    direction = residual / objective.local_diagonal
    size = dot(residual, direction)
    enough = size * tolerance**2 + torch.finfo(size.dtype).tiny
    going = size > enough
    for step in range(steps):
        if known_true(~going):
            break
        image = objective.local_hessian(direction)
        curvature = dot(direction, image)
        length = torch.where(going, torch.where(curvature > 0, size / curvature, float(step == 0)), 0)
        result, residual = result + length * direction, residual - length * image
        scaled = residual / objective.local_diagonal
        size, last_size = dot(residual, scaled), size
        going = going & (curvature > 0) & (size > enough)
        direction = scaled + torch.where(going, size / last_size, 0) * direction
    return objective.from_local(result)


def midpoint_descent(
    target: Tensor, covariance: Tensor, looks: Tensor, metric: Tensor, steps: int = 10
) -> Tensor:
    """The prox of the 2017 method: diagonal quasi-Newton steps on an approximate gradient."""
    x = _start(target, covariance, looks, metric)
    for _ in range(steps):
        objective = WishartObjective(x, target, covariance, looks, metric)
        step = objective.from_local(
            objective.to_local(objective.gradient(midpoint=True)) / objective.local_diagonal
        )
        x = x - 0.7 * step / dot(step, step).clamp(min=1).sqrt()
    return x


def _start(target: Tensor, covariance: Tensor, looks: Tensor, metric: Tensor) -> Tensor:
    """The weighted mean of prior and data, taken between powers so that bright targets start close."""
    stiffness = mean_stiffness(metric)
    weight = stiffness / (stiffness + looks)
    return map_planes("log", weight * map_planes("exp", target) + (1 - weight) * covariance)
