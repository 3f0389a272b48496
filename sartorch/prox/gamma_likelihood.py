"""The proximal operator of the gamma likelihood in the log domain."""

import torch
from torch import Tensor

from sartorch import checks
from sartorch.kernels.fused import FusedOp
from sartorch.kernels.op import as_more_images

_NEWTON_STEPS = 16
# Keeps a weight of zero times the exponential finite in single precision.
_LARGEST_EXPONENT = 80


def gamma(target: Tensor, intensity: Tensor, looks: float | Tensor, beta: float | Tensor) -> Tensor:
    """Minimise ``beta (z - target)^2 / 2 + looks (z + intensity exp(-z))`` at every element.

    The arguments broadcast against each other. A zero in a tensor of ``looks`` marks nodata, where the
    result is ``target``. Gradients to all four come from the implicit function theorem.

    >>> log_reflectivity = gamma(torch.zeros(8, 8), torch.rand(8, 8), looks=3, beta=1)
    """
    checks.positive("looks", looks)
    checks.positive("beta", beta)
    if not (target.is_floating_point() and intensity.is_floating_point()):
        raise ValueError(f"expected real floating-point tensors, not {target.dtype} and {intensity.dtype}")
    observed = intensity.to(target.dtype).clamp(min=torch.finfo(target.dtype).tiny).log()
    weight = torch.as_tensor(looks / beta, dtype=target.dtype, device=target.device)
    return gamma_of_logs(target, observed, weight)


def gamma_of_logs(target: Tensor, observed: Tensor, weight: Tensor) -> Tensor:
    """:func:`gamma` for ``observed = log(intensity)`` and ``weight = looks / beta``, as loops want it."""
    inputs = torch.broadcast_tensors(target, observed, weight)
    return _PROX([tensor.reshape(1, 1, 1, -1) for tensor in inputs], 1)[0].reshape(inputs[0].shape)


def _prox_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    target, observed, weight = inputs
    gap = observed - target
    # Both starts lie above the root of a convex function, from where no Newton step overshoots.
    log_ratio = torch.fmin(gap / (1 + weight), (gap.clamp(min=0) / weight).log1p())
    for _ in range(_NEWTON_STEPS):
        pull = weight * log_ratio.clamp(max=_LARGEST_EXPONENT).exp()
        log_ratio = log_ratio - (pull - weight + log_ratio - gap) / (pull + 1)
    return [observed - log_ratio]


def _backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    _, observed, weight = inputs
    ratio = (observed - outputs[0]).clamp(max=_LARGEST_EXPONENT).exp()
    adjoint = gradients[0] / (1 + weight * ratio)
    return [adjoint, adjoint * weight * ratio, adjoint * (ratio - 1)]


_PROX = FusedOp("gamma_prox", _prox_in_torch, [1], backward=_backward, mapped=as_more_images)
