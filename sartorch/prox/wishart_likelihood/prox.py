"""The proximal operator of the Wishart likelihood in the matrix-log domain (MuLoG eq. 11)."""

import torch
from torch import Tensor, nn

from sartorch.kernels.fused import FusedOp
from sartorch.linalg.functions import expm_second_derivative, map_planes
from sartorch.linalg.packing import dimension, identity, pack, trace, unpack
from sartorch.prox.wishart_likelihood.newton import midpoint_descent, newton, solve
from sartorch.prox.wishart_likelihood.objective import WishartObjective, apply_metric, dot


def wishart(
    target: Tensor,
    covariance: Tensor,
    looks: float | Tensor,
    beta: float | Tensor,
    steps: int = 20,
    approximate: bool = False,
) -> Tensor:
    """Minimise ``(X - U) beta (X - U) / 2 + looks * tr(X + C exp(-X))`` at every pixel.

    Args:
        target: U, as planes ``(B, D*D, H, W)`` of log-covariances.
        covariance: C, as planes of positive semi-definite matrices.
        looks: a number, one per image ``(B,)``, or one per pixel ``(B, 1, H, W)``. Zero marks nodata.
        beta: a number, one per image ``(B,)``, or positive definite matrices ``(B, D*D, D*D)``.
        steps: the most Newton steps; three or four are usual.
        approximate: use the gradient of the 2017 method, which is biased.

    Gradients to all four come from the implicit function theorem, so memory does not grow with the steps.
    """
    if target.ndim != 4 or target.shape != covariance.shape:
        raise ValueError(
            f"expected two sets of planes (B, D*D, H, W), not {target.shape} and {covariance.shape}"
        )
    if any(not isinstance(value, Tensor) and not value > 0 for value in (looks, beta)):
        raise ValueError(f"looks and beta must be positive, not {looks} and {beta}")
    batch, planes, height, width = target.shape
    looks, beta = (v.to(target) if isinstance(v, Tensor) else target.new_full((), v) for v in (looks, beta))
    looks = (looks if looks.ndim == 4 else looks.reshape(-1, 1, 1, 1)).expand(batch, 1, height, width)
    if beta.ndim == 3:
        metric = ((beta + beta.mT) / 2).expand(batch, planes, planes)
    else:
        metric = beta.reshape(-1, 1, 1).expand(batch, 1, 1)
    if approximate:
        return midpoint_descent(target, covariance, looks, metric)
    tolerance = 1e-3 if target.dtype == torch.float32 else 1e-9
    settings = [metric.shape[-1] == 1, tolerance, steps]
    return _PROX([target, covariance, looks, metric], dimension(target), settings)[0]


def negative_log_likelihood(logs: Tensor, covariance: Tensor) -> Tensor:
    """``tr(X + C exp(-X))`` ``(B, 1, H, W)``, per look, for planes of X and C."""
    return trace(logs) + dot(covariance, map_planes("exp", -logs))


class WishartProx(nn.Module):
    """:func:`wishart` as a module."""

    def __init__(self, steps: int = 20, approximate: bool = False) -> None:
        super().__init__()
        self.steps, self.approximate = steps, approximate

    def forward(
        self, target: Tensor, covariance: Tensor, looks: float | Tensor, beta: float | Tensor
    ) -> Tensor:
        return wishart(target, covariance, looks, beta, self.steps, self.approximate)


def _prox_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    target, covariance, looks, metric = inputs
    return [newton(target, covariance, looks, metric, settings[1], int(settings[2]))]


def _prox_backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    """The minimiser keeps the gradient of F at zero, so one solve with the Hessian gives every derivative."""
    (target, covariance, looks, metric), (x,) = inputs, outputs
    adjoint, along_exp = _ADJOINT([x, covariance, looks, metric, gradients[0]], size, settings[:1])
    if settings[0]:
        to_metric = dot(adjoint, target - x).sum((2, 3))[..., None]
    else:
        to_metric = adjoint.flatten(2) @ (target - x).flatten(2).mT
    to_looks = dot(along_exp, covariance) - dot(adjoint, identity(x))
    return [apply_metric(metric, adjoint), looks * along_exp, to_looks, to_metric]


def _adjoint_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    x, covariance, looks, metric, gradient = inputs
    scale = gradient.abs().amax(1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    objective = WishartObjective(x, x, covariance, looks, metric)
    adjoint = scale * solve(
        objective, gradient / scale, 1e-4 if x.dtype == torch.float32 else 1e-11, 2 * size**2
    )
    return [adjoint, map_planes("exp", -x, adjoint)]


def _adjoint_backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    """Second derivatives of the prox: the solve keeps ``G - Hessian * adjoint`` at zero."""
    point, adjoint = [tensor.detach().requires_grad_() for tensor in inputs], outputs[0].detach()
    x, covariance, looks, metric, gradient = point
    seed = gradients[0] + map_planes("exp", -inputs[0], gradients[1])
    multiplier = _ADJOINT([*inputs[:4], seed], size, settings)[0]
    with torch.enable_grad():
        bend = pack(expm_second_derivative(unpack(-x), unpack(covariance), unpack(adjoint)))
        residual = gradient - apply_metric(metric, adjoint) - looks * bend
        along_exp = map_planes("exp", -x, adjoint)
    return list(torch.autograd.grad([residual, along_exp], point, [multiplier, gradients[1]]))


def _two_like_the_first(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [inputs[0].new_empty(inputs[0].shape) for _ in range(2)]


_PROX = FusedOp("wishart_prox", _prox_in_torch, range(1, 7), backward=_prox_backward)
_ADJOINT = FusedOp("wishart_adjoint", _adjoint_in_torch, range(1, 7), _two_like_the_first, _adjoint_backward)
