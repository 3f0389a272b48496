"""Functions of Hermitian matrices. Each reads the Hermitian part of its input."""

import torch
from torch import Tensor

from sartorch.kernels.fused import FusedOp
from sartorch.linalg.decomposition import check_matrices
from sartorch.linalg.divided_differences import FUNCTIONS
from sartorch.linalg.packing import dimension, pack, unpack
from sartorch.linalg.spectral import spectral

_NAMES = list(FUNCTIONS)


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


def expm_derivative(matrices: Tensor, direction: Tensor) -> Tensor:
    """The derivative of :func:`expm` along a direction, all ``(..., D, D)``: MuLoG's Proposition 1."""
    return _apply("exp", matrices, direction)


def expm_second_derivative(matrices: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The second derivative of :func:`expm` along two directions: MuLoG's Proposition 2."""
    return spectral("exp", *_alike(matrices, first, second))


def map_planes(name: str, planes: Tensor, direction: Tensor | None = None) -> Tensor:
    """The matrix ``exp``, ``log`` or ``sqrt`` of planes ``(B, D*D, H, W)``, or a derivative of it."""
    if name not in FUNCTIONS:
        raise ValueError(f"unknown matrix function {name!r}; choose from {', '.join(FUNCTIONS)}")
    if direction is None:
        return _FUNCTION([planes], dimension(planes), [_NAMES.index(name)])[0]
    return _DERIVATIVE([planes, direction.expand_as(planes)], dimension(planes), [_NAMES.index(name)])[0]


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
    return [pack(spectral(_NAMES[int(settings[0])], *map(unpack, inputs)))]


def _function_backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    return [_DERIVATIVE([inputs[0], gradients[0]], size, settings)[0]]


_FUNCTION = FusedOp("matrix_function", _in_torch, range(1, 7), backward=_function_backward)
_DERIVATIVE = FusedOp("matrix_derivative", _in_torch, range(1, 7))
