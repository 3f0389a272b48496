"""From a penalty's name to a prior, for data that is measured in units of its noise."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from sartorch.prox.priors import GMC, L1, Cauchy, TotalVariation
from sartorch.solvers.forward_backward import Regulariser

Penalty: TypeAlias = str | Regulariser

_CONVEX = {"l1": L1, "tv": TotalVariation, "gmc": GMC}


def choose_prior(
    penalty: Penalty, strength: float, weights: Mapping[str, float], margin: float
) -> Regulariser:
    """The prior that a task runs: ``strength`` times its own weight for a name, or what the user built.

    ``margin`` is the task's ratio of the Cauchy scale to its least allowed value, at strength 1.
    """
    if not 0 < strength < math.inf:
        raise ValueError(f"strength must be positive and finite, not {strength}")
    if callable(penalty):
        if strength != 1:
            raise ValueError(
                "strength applies to named penalties; set the weight of your own prior or denoiser"
            )
        return penalty
    if not isinstance(penalty, str) or penalty not in weights:
        raise ValueError(f"unknown penalty {penalty!r}; choose from {', '.join(weights)}")
    weight = strength * weights[penalty]
    if penalty == "cauchy":
        # The scale stays put as the weight grows, until convexity makes it follow.
        return Cauchy(weight=weight, margin=max(1.0, margin / math.sqrt(strength)))
    return _CONVEX[penalty](weight)


def wants_gradient(data: Tensor) -> bool:
    """Tasks record gradients only for data that requires them."""
    return data.requires_grad and torch.is_grad_enabled()
