"""Functions of Hermitian matrices. Each reads the Hermitian part of its input."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from sartorch import checks
from sartorch.kernels.fused import FusedOp
from sartorch.kernels.op import as_more_images
from sartorch.linalg.decomposition import check_matrices
from sartorch.linalg.packing import dimension, pack, unpack
from sartorch.linalg.spectral import NAMES, spectral


def expm(matrices: Tensor) -> Tensor:
    """The exponential of Hermitian matrices ``(..., D, D)``."""
    return _apply("exp", matrices)


def logm(matrices: Tensor) -> Tensor:
    """The logarithm of positive semi-definite matrices ``(..., D, D)``.

    Eigenvalues are first raised to the rounding error of the largest, so singular matrices stay finite.
    """
    return _apply("log", matrices)


def sqrtm(matrices: Tensor) -> Tensor:
    """The square root of positive semi-definite matrices ``(..., D, D)``; negative eigenvalues count as 0."""
    return _apply("sqrt", matrices)


def powm(matrices: Tensor, exponent: float | Tensor) -> Tensor:
    """A real power of positive definite matrices ``(..., D, D)``, with eigenvalues raised as by :func:`logm`.

    ``exponent`` is a number, or a tensor that broadcasts with ``(...)`` and gets a gradient.
    """
    check_matrices(matrices)
    # The result is the same at any scale, but rounding is least where the logarithm is small.
    scale = matrices.detach().diagonal(dim1=-2, dim2=-1).real.abs().amax(-1)[..., None, None]
    scale = scale.clamp(min=torch.finfo(scale.dtype).tiny)
    if isinstance(exponent, Tensor) and not exponent.is_complex():
        exponent = exponent.to(scale)[..., None, None]
    elif not isinstance(exponent, Real) or not math.isfinite(exponent):
        raise ValueError(f"the exponent must be a finite real number, not {exponent!r}")
    return scale**exponent * expm(exponent * logm(matrices / scale))


def invsqrtm(matrices: Tensor) -> Tensor:
    """The inverse square root of positive definite matrices ``(..., D, D)``, which whitens by them."""
    return powm(matrices, -0.5)


def expm_derivative(matrices: Tensor, direction: Tensor) -> Tensor:
    """The derivative of :func:`expm` along a direction, all ``(..., D, D)``: MuLoG's Proposition 1."""
    return _apply("exp", matrices, direction)


def expm_second_derivative(matrices: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The second derivative of :func:`expm` along two directions: MuLoG's Proposition 2."""
    return spectral("exp", *_alike(matrices, first, second))


def map_planes(name: str, planes: Tensor, direction: Tensor | None = None) -> Tensor:
    """The matrix ``exp``, ``log`` or ``sqrt`` of planes ``(B, D*D, H, W)``, or a derivative of it."""
    checks.one_of("matrix function", name, NAMES)
    if direction is None:
        return _FUNCTION([planes], dimension(planes), [NAMES.index(name)])[0]
    return _DERIVATIVE([planes, direction.expand_as(planes)], dimension(planes), [NAMES.index(name)])[0]


def planes_derivative(name: str, planes: Tensor, *directions: Tensor) -> Tensor:
    """The derivative of :func:`map_planes` of any order, along as many directions."""
    return pack(spectral(name, *map(unpack, (planes, *directions))))


def _alike(*operands: Tensor) -> list[Tensor]:
    for operand in operands:
        check_matrices(operand)
    if len({operand.shape[-1] for operand in operands}) > 1:
        raise ValueError(f"the matrices differ in size: {[tuple(x.shape) for x in operands]}")
    precision = operands[0].dtype
    for operand in operands:
        precision = torch.promote_types(precision, operand.dtype)
    return [operand.to(precision) for operand in torch.broadcast_tensors(*operands)]


def _apply(name: str, *operands: Tensor) -> Tensor:
    alike = _alike(*operands)
    shape = alike[0].shape
    planes = [pack(operand.reshape(1, 1, -1, *shape[-2:])) for operand in alike]
    result = unpack(map_planes(name, *planes)).reshape(shape)
    return result if alike[0].is_complex() else result.real


def _in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [planes_derivative(NAMES[int(settings[0])], *inputs)]


def _first_order(
    changes: list[Any], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Any]:
    """The derivative is its own adjoint, so it serves both modes."""
    return _DERIVATIVE([inputs[0], changes[0]], size, settings)


def _second_order(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    bend = _in_torch([*inputs, gradients[0]], size, settings)
    return [*bend, *_first_order(gradients, inputs, outputs, size, settings)]


_FUNCTION = FusedOp(
    "matrix_function",
    _in_torch,
    range(1, 7),
    backward=_first_order,
    tangent=_first_order,
    mapped=as_more_images,
)
_DERIVATIVE = FusedOp(
    "matrix_derivative", _in_torch, range(1, 7), backward=_second_order, mapped=as_more_images
)
