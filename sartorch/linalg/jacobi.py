"""Cyclic Jacobi eigendecomposition in torch: any device, and no wait for the host."""

from itertools import combinations

import torch
from torch import Tensor


def jacobi_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues ``(..., D)`` and eigenvectors ``(..., D, D)`` of complex Hermitian matrices."""
    size = matrices.shape[-1]
    precision = torch.finfo(matrices.dtype)
    scale = matrices.abs().amax((-2, -1), keepdim=True).clamp(min=precision.tiny)
    # Pixels go last, so that every operation runs over long contiguous rows.
    a = (matrices / scale).movedim((-2, -1), (0, 1)).contiguous()
    vectors = torch.zeros_like(a)
    vectors.diagonal(dim1=0, dim2=1).fill_(1)
    sweeps = 1 if size <= 2 else 2 + size.bit_length() + (size > 3) + 2 * (precision.bits == 64)
    for p, q in list(combinations(range(size), 2)) * sweeps:
        energy = a[p, q].real.square() + a[p, q].imag.square()
        half_gap = (a[q, q].real - a[p, p].real) / 2
        tangent = 1 / (half_gap + (half_gap.square() + energy).sqrt().copysign(half_gap))
        tangent = torch.where(energy > precision.eps**4, tangent, 0)
        cosine = (1 + tangent.square() * energy).rsqrt()
        sine = cosine * tangent * a[p, q]
        _rotate(a[:, p], a[:, q], cosine, sine)
        _rotate(a[p], a[q], cosine, sine.conj())
        _rotate(vectors[:, p], vectors[:, q], cosine, sine)
        a[p, q].zero_()
        a[q, p].zero_()
    values, order = (a.diagonal(dim1=0, dim2=1).real * scale[..., 0]).sort(-1)
    vectors = vectors.movedim((0, 1), (-2, -1))
    return values, vectors.gather(-1, order[..., None, :].expand_as(vectors))


def _rotate(first: Tensor, second: Tensor, cosine: Tensor, sine: Tensor) -> None:
    rotated = cosine * first - sine.conj() * second
    second.copy_(sine * first + cosine * second)
    first.copy_(rotated)
