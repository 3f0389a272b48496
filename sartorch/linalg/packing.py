"""Hermitian matrices as real planes, the layout that solvers and kernels work in.

The order is eq. 6 of the MuLoG paper: the diagonal, then sqrt(2) times the real and the imaginary
part of each upper entry, row by row. Dot products of planes equal traces of matrix products.
"""

import math
from itertools import combinations

import torch
from torch import Tensor

from sartorch.kernels.constants import constant


def dimension(planes: Tensor) -> int:
    """The matrix size D of planes ``(..., D*D, H, W)``."""
    size = math.isqrt(planes.shape[-3])
    if size * size != planes.shape[-3]:
        raise ValueError(f"{planes.shape[-3]} planes do not make a square matrix")
    return size


def trace(planes: Tensor) -> Tensor:
    """The trace, or span, ``(..., 1, H, W)`` of planes ``(..., D*D, H, W)``."""
    return planes[..., : dimension(planes), :, :].sum(-3, keepdim=True)


def identity(planes: Tensor) -> Tensor:
    """The identity matrix as planes ``(D*D, 1, 1)``, in the precision and on the device of ``planes``."""
    return _identity(planes, dimension(planes))


@constant
def _identity(size: int) -> Tensor:
    return (torch.arange(size * size) < size).view(-1, 1, 1)


def as_complex(matrices: Tensor) -> Tensor:
    """The same values in the complex type of their precision."""
    return matrices.to(torch.promote_types(matrices.dtype, torch.complex64))


def pack(field: Tensor) -> Tensor:
    """The Hermitian part of a field ``(..., H, W, D, D)`` as real planes ``(..., D*D, H, W)``."""
    size = field.shape[-1]
    parts = torch.view_as_real(as_complex(field).resolve_conj()).flatten(-3).unbind(-1)
    planes = [parts[2 * i * (size + 1)] for i in range(size)]
    for i, j in combinations(range(size), 2):
        upper, lower = 2 * (i * size + j), 2 * (j * size + i)
        planes.append((parts[upper] + parts[lower]) * math.sqrt(0.5))
        planes.append((parts[upper + 1] - parts[lower + 1]) * math.sqrt(0.5))
    return torch.stack(planes, -3)


def unpack(planes: Tensor) -> Tensor:
    """Real planes ``(..., D*D, H, W)`` as a complex Hermitian field ``(..., H, W, D, D)``."""
    size = dimension(planes)
    diagonal = planes[..., :size, :, :].unbind(-3)
    upper = (planes[..., size:, :, :] * math.sqrt(0.5)).unbind(-3)
    entries = {(i, i): torch.complex(plane, torch.zeros_like(plane)) for i, plane in enumerate(diagonal)}
    for k, (i, j) in enumerate(combinations(range(size), 2)):
        entries[i, j] = torch.complex(upper[2 * k], upper[2 * k + 1])
        entries[j, i] = torch.complex(upper[2 * k], -upper[2 * k + 1])
    return torch.stack([entries[key] for key in sorted(entries)], -1).unflatten(-1, (size, size))
