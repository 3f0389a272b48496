"""From a penalty's name to a prior, for data that is measured in units of its noise."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from sartorch import checks
from sartorch.prox.priors import GMC, L1, Cauchy, TotalVariation
from sartorch.solvers import saved
from sartorch.solvers.forward_backward import ForwardBackward, Regulariser

Penalty: TypeAlias = str | Regulariser

_CONVEX = {"l1": L1, "tv": TotalVariation, "gmc": GMC}


def choose_prior(
    penalty: Penalty, strength: float, weights: Mapping[str, float], margin: float
) -> Regulariser:
    """The prior that a task runs: ``strength`` times its own weight for a name, or what the user built.

    ``margin`` is the task's ratio of the Cauchy scale to its least allowed value, at strength 1.
    """
    checks.positive("strength", strength)
    if callable(penalty):
        if strength != 1:
            raise ValueError(
                "strength applies to named penalties; set the weight of your own prior or denoiser"
            )
        return penalty
    weight = strength * weights[checks.one_of("penalty", penalty, weights)]
    if penalty == "cauchy":
        # The scale stays put as the weight grows, until convexity makes it follow.
        return Cauchy(weight=weight, margin=max(1.0, margin / math.sqrt(strength)))
    return _CONVEX[penalty](weight)


def choose_solver(solver: Any, denoiser: Any, iterations: int) -> ForwardBackward:
    """The whole solver that either choice names, or else the accelerated iteration around the denoiser."""
    whole = saved.around_denoiser(denoiser) if solver is None else saved.resolve(solver, denoiser)
    if whole is None and solver is None:
        return ForwardBackward(denoiser, iterations, tolerance=0, accelerate=True)
    if whole is None:
        raise ValueError(f"unknown solver {str(solver)!r}: it is no file, and no pkg.module:Class")
    if not isinstance(whole, ForwardBackward):
        raise ValueError(f"this task needs a ForwardBackward solver, not {type(whole).__name__}")
    return whole


def wants_gradient(data: Tensor) -> bool:
    """Tasks record gradients only for data that requires them."""
    return data.requires_grad and torch.is_grad_enabled()
