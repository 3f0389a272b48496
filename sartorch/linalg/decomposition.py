"""Eigendecomposition of many small Hermitian matrices."""

import torch
from torch import Tensor

from sartorch.kernels.fused import FusedOp
from sartorch.kernels.op import Call
from sartorch.linalg.jacobi import jacobi_eigh
from sartorch.linalg.packing import as_complex

# cuSOLVER has been reported to fail on batches of 40,000.
_MOST_FOR_CUSOLVER = 4096


def check_matrices(matrices: Tensor) -> None:
    """Refuse anything but square matrices ``(..., D, D)`` in single or double precision."""
    if not isinstance(matrices, Tensor):
        raise ValueError(f"expected a tensor of matrices, not {type(matrices).__name__}")
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or matrices.shape[-1] == 0:
        raise ValueError(f"expected square matrices (..., D, D), not shape {tuple(matrices.shape)}")
    if matrices.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise ValueError(f"expected single or double precision, not {matrices.dtype}")


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues ``(..., D)`` and eigenvectors ``(..., D, D)``, as ``torch.linalg.eigh``.

    Only the lower triangle is read. A matrix with a NaN gives NaN eigenvalues and spoils no other. Where
    eigenvalues coincide the eigenvectors have no derivative, and that part of the gradient is zero.

    >>> values, vectors = eigh(torch.eye(3, dtype=torch.complex64).expand(1000, 3, 3))
    """
    check_matrices(matrices)
    size = matrices.shape[-1]
    # Seen as planes, this is one row of pixels; the kernel knows that the parts are interleaved.
    flat = torch.view_as_real(as_complex(matrices).resolve_conj()).reshape(1, 2 * size * size, 1, -1)
    values, vectors = _EIGH([flat], size)
    vectors = _as_matrices(vectors, size).reshape(matrices.shape)
    return values.reshape(matrices.shape[:-1]), vectors if matrices.is_complex() else vectors.real


def _as_matrices(flat: Tensor, size: int) -> Tensor:
    return torch.view_as_complex(flat.contiguous().reshape(-1, size, size, 2))


def _allocate(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    count = inputs[0].shape[-1]
    return [inputs[0].new_empty(count, size), inputs[0].new_empty(count, size, size, 2)]


def _eigh_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    matrices = _as_matrices(inputs[0], size)
    below = matrices.tril(-1)
    matrices = below + below.mH + torch.diag_embed(matrices.diagonal(dim1=-2, dim2=-1).real)
    finite = matrices.abs().amax((-2, -1), keepdim=True).isfinite()
    matrices = torch.where(finite, matrices, 0)
    library_is_faster = size > 3 and (matrices.is_cpu or len(matrices) <= _MOST_FOR_CUSOLVER)
    values, vectors = torch.linalg.eigh(matrices) if library_is_faster else jacobi_eigh(matrices)
    return [torch.where(finite[..., 0], values, torch.nan), torch.view_as_real(vectors.contiguous()).clone()]


def _backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    values, vectors = outputs[0], _as_matrices(outputs[1], size)
    gaps = values[..., None, :] - values[..., :, None]
    distinct = gaps.abs() > 16 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
    inner = vectors.mH @ _as_matrices(gradients[1], size)
    turning = torch.where(distinct, (inner - inner.mH) / (2 * torch.where(distinct, gaps, 1)), 0)
    gradient = vectors @ (turning + torch.diag_embed(gradients[0])) @ vectors.mH
    return [torch.view_as_real(gradient).reshape(inputs[0].shape)]


def _as_one_row(call: Call, inputs: list[Tensor]) -> list[Tensor]:
    copies, _, entries, _, count = inputs[0].shape
    return [x.unflatten(0, (copies, count)) for x in call([inputs[0].reshape(1, entries, 1, copies * count)])]


_EIGH = FusedOp("eigh", _eigh_in_torch, range(1, 13), _allocate, _backward, mapped=_as_one_row)
