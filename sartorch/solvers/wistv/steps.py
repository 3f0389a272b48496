"""The two halves of a WisTV iteration, each a fused kernel with its definition in torch.

Covariances are planes ``(B, D*D, H, W)``. The dual has ``2*D*D`` planes, each entry's downward part and
then its rightward one. So has the factor: the real and imaginary parts of its entries, row by row.
"""

import torch
from torch import Tensor

from sartorch.kernels.fused import FusedOp
from sartorch.kernels.op import Op, as_leading_axis
from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, pack, unpack
from sartorch.prox.total_variation import divergence
from sartorch.solvers.variational import valid_gradient


def dual_step(dual: Tensor, current: Tensor, previous: Tensor, weight: Tensor, rho: float) -> Tensor:
    """Eqs. 15 and 16: ascend along the extrapolated gradient, and project on the unit ball.

    ``weight`` ``(B, 1, H, W)`` is zero at nodata, and no difference reaches such a pixel.
    """
    return _DUAL([dual, current, previous, weight], dimension(current), [rho])[0]


def primal_step(
    factor: Tensor, data: Tensor, dual: Tensor, weight: Tensor, rho: float, delta: float
) -> list[Tensor]:
    """Eqs. 9, 10, 17 and 14: the next factor and its covariance. ``weight`` is lambda at each pixel."""
    return _PRIMAL([factor, data, dual, weight], dimension(data), [rho, delta])


def pack_factor(matrices: Tensor) -> Tensor:
    """Complex matrices ``(B, H, W, D, D)`` as planes ``(B, 2*D*D, H, W)``."""
    return torch.view_as_real(matrices.resolve_conj()).flatten(-3).movedim(-1, 1).contiguous()


def unpack_factor(planes: Tensor, size: int) -> Tensor:
    """The inverse of :func:`pack_factor`."""
    entries = torch.complex(planes[:, 0::2], planes[:, 1::2])
    return entries.movedim(1, -1).unflatten(-1, (size, size))


def _dual_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    dual, current, previous, weight = inputs
    moved = dual + valid_gradient(2 * current - previous, weight > 0).flatten(1, 2) / settings[0]
    return [moved * moved.square().sum(1, keepdim=True).clamp(min=1).rsqrt()]


def _primal_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    rho, delta = settings
    factor, data, weight = unpack_factor(inputs[0], size), unpack(inputs[1]), inputs[3][:, 0, ..., None, None]
    eye = torch.eye(size, dtype=weight.dtype, device=weight.device)
    b = unpack(divergence(inputs[2].unflatten(1, (-1, 2))))
    covariance = factor @ factor.mH + delta * eye
    # Rho alone neither keeps eq. 13 convex nor keeps the step in the covariance within the primal-dual bound.
    least = torch.maximum(4 * _energy(b), (16 / rho) ** 2 * _energy(covariance))
    inertia = least.clamp(min=rho**2).sqrt()

    psi = _inverse(factor.mH @ factor + delta * eye)
    # Eq. 10 is eta = gain^H U / sqrt(delta), and U only ever appears as U U^H, the data.
    gain = factor @ psi
    a = weight * (gain.mH @ data @ gain / delta + psi) + inertia * eye
    # Eq. 17 for the change of the factor, in which the terms of size lambda / delta cancel on paper.
    pull = _inverse(covariance) @ (data @ gain - factor)
    factor = factor + _SYLVESTER([a, b, weight * pull + b @ factor])[0]
    return [pack_factor(factor), pack(factor @ factor.mH + delta * eye)]


def _energy(matrices: Tensor) -> Tensor:
    return (matrices * matrices.conj()).real.sum((-2, -1), keepdim=True)


def _inverse(matrices: Tensor) -> Tensor:
    # Unlike inv, this does not wait for the host to check the result.
    return torch.linalg.inv_ex(matrices).inverse


def _solve_sylvester(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    """Solve ``X A - B X = R`` for Hermitian A and B."""
    (a_values, right), (b_values, left), r = eigh(inputs[0]), eigh(inputs[1]), inputs[2]
    return [left @ (left.mH @ r @ right / (a_values[..., None, :] - b_values[..., :, None])) @ right.mH]


def _sylvester_backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    """From the equation itself, so that it holds at repeated eigenvalues."""
    (x,), (adjoint,) = outputs, _SYLVESTER([*inputs[:2], gradients[0]])
    return [-x.mH @ adjoint, adjoint @ x.mH, adjoint]


def _allocate_primal(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in inputs[:2]]


_SYLVESTER = Op("sylvester", _solve_sylvester, backward=_sylvester_backward, mapped=as_leading_axis)
_DUAL = FusedOp("wistv_dual", _dual_in_torch, range(1, 7))
_PRIMAL = FusedOp("wistv_primal", _primal_in_torch, range(1, 7), _allocate_primal)
