"""The spectral core in torch: a matrix function and its directional derivatives of any order."""

from itertools import permutations
from typing import Any

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.divided_differences import FUNCTIONS, divided_differences, floor_eigenvalues


def hermitian_part(matrices: Tensor) -> Tensor:
    """(A + A^H) / 2 for matrices ``(..., D, D)``."""
    return (matrices + matrices.mH) / 2


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """The matrices ``(..., D, D)`` with these eigenvalues ``(..., D)`` and eigenvectors."""
    return (vectors * values[..., None, :]) @ vectors.mH


def derivative_in_eigenbasis(table: Tensor, directions: list[Tensor]) -> Tensor:
    """Eqs. 17 and 27 of the MuLoG paper at any order, for a table of divided differences.

    Entry (i, j) sums f[i, k, ..., j] A_ik ... B_lj over all paths from i to j, and over all orders of the
    directions ``(..., D, D)``.
    """
    order = len(directions)
    total = torch.zeros_like(directions[0])
    for ordering in permutations(directions):
        paths = table
        for step, direction in enumerate(ordering):
            paths = (
                paths
                * direction[(..., *[None] * step, slice(None), slice(None), *[None] * (order - 1 - step))]
            )
        total = total + (paths.sum(tuple(range(-order, -1))) if order > 1 else paths)
    return total


def spectral(name: str, matrices: Tensor, *directions: Tensor) -> Tensor:
    """The function ``name`` of Hermitian matrices ``(..., D, D)``, differentiated along each direction."""
    return _Spectral.apply(name, *torch.broadcast_tensors(*map(hermitian_part, (matrices, *directions))))


class _Spectral(torch.autograd.Function):
    """Each gradient is a derivative of the same or the next order, so no eigenvector is differentiated."""

    @staticmethod
    def forward(ctx: Any, name: str, matrices: Tensor, *directions: Tensor) -> Tensor:
        ctx.name = name
        ctx.save_for_backward(matrices, *directions)
        values, vectors = eigh(matrices)
        if not directions:
            if FUNCTIONS[name].positive:
                values = floor_eigenvalues(values) if name == "log" else values.clamp(min=0)
            return hermitian_part(compose(FUNCTIONS[name].value(values), vectors))
        table = divided_differences(name, values, len(directions))
        rotated = [vectors.mH @ direction @ vectors for direction in directions]
        return hermitian_part(vectors @ derivative_in_eigenbasis(table, rotated) @ vectors.mH)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        matrices, *directions = ctx.saved_tensors
        # tr(G f^(n)[A, ..., B]) is symmetric in G, A, ..., B, which extends the paper's Corollary 1.
        others = [directions] + [directions[:k] + directions[k + 1 :] for k in range(len(directions))]
        return None, *(
            spectral(ctx.name, matrices, gradient, *rest) if needed else None
            for rest, needed in zip(others, ctx.needs_input_grad[1:], strict=True)
        )
