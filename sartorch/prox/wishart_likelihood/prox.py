"""The proximal operator of the Wishart likelihood in the matrix-log domain (MuLoG eq. 11)."""

import torch
from torch import Tensor, nn

from sartorch import checks
from sartorch.kernels.fused import FusedOp
from sartorch.kernels.op import as_more_images
from sartorch.linalg.functions import map_planes, planes_derivative
from sartorch.linalg.packing import dimension, identity, trace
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
    checks.positive("looks", looks)
    checks.positive("beta", beta)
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
    to_looks = dot(along_exp, covariance) - dot(adjoint, identity(x))
    return [apply_metric(metric, adjoint), looks * along_exp, to_looks, _outer(adjoint, target - x, settings)]


def _prox_tangent(
    tangents: list[Tensor | None],
    inputs: list[Tensor],
    outputs: list[Tensor],
    size: int,
    settings: list[float],
) -> list[Tensor]:
    """The same solve, for the change in the gradient of F."""
    (target, covariance, looks, metric), (x,) = inputs, outputs
    of_target, of_covariance, of_looks, of_metric = tangents
    push = torch.zeros_like(x) if of_target is None else apply_metric(metric, of_target)
    if of_covariance is not None:
        push = push + looks * map_planes("exp", -x, of_covariance)
    if of_looks is not None:
        push = push + of_looks * (map_planes("exp", -x, covariance) - identity(x))
    if of_metric is not None:
        push = push + apply_metric(of_metric, target - x)
    return _ADJOINT([x, covariance, looks, metric, push], size, settings[:1])[:1]


def _outer(left: Tensor, right: Tensor, settings: list[float]) -> Tensor:
    """The gradient of ``sum(left * apply_metric(metric, right))`` by the metric."""
    if settings[0]:
        return dot(left, right).sum((2, 3))[..., None]
    return left.flatten(2) @ right.flatten(2).mT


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
    (x, covariance, looks, metric, _), adjoint = inputs, outputs[0]
    seed = gradients[0] + map_planes("exp", -x, gradients[1])
    multiplier = _ADJOINT([x, covariance, looks, metric, seed], size, settings)[0]
    bend = planes_derivative("exp", -x, adjoint, multiplier)
    to_x = looks * planes_derivative("exp", -x, covariance, adjoint, multiplier)
    to_x = to_x - planes_derivative("exp", -x, adjoint, gradients[1])
    return [to_x, -looks * bend, -dot(covariance, bend), -_outer(multiplier, adjoint, settings), multiplier]


def _two_like_the_first(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [inputs[0].new_empty(inputs[0].shape) for _ in range(2)]


_PROX = FusedOp(
    "wishart_prox",
    _prox_in_torch,
    range(1, 7),
    backward=_prox_backward,
    tangent=_prox_tangent,
    mapped=as_more_images,
)
_ADJOINT = FusedOp(
    "wishart_adjoint",
    _adjoint_in_torch,
    range(1, 7),
    _two_like_the_first,
    _adjoint_backward,
    mapped=as_more_images,
)
