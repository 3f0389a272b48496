"""The spectral core in torch: a matrix function and its directional derivatives of any order."""

from itertools import permutations

import torch
from torch import Tensor

from sartorch.kernels.op import Op, as_leading_axis
from sartorch.linalg.decomposition import eigh
from sartorch.linalg.divided_differences import FUNCTIONS, divided_differences, floor_eigenvalues

NAMES = list(FUNCTIONS)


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
    operands = torch.broadcast_tensors(*map(hermitian_part, (matrices, *directions)))
    return _SPECTRAL(operands, settings=[NAMES.index(name)])[0]


def _evaluate(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    name, (matrices, *directions) = NAMES[int(settings[0])], inputs
    values, vectors = eigh(matrices)
    if not directions:
        if FUNCTIONS[name].positive:
            values = floor_eigenvalues(values) if name == "log" else values.clamp(min=0)
        return [hermitian_part(compose(FUNCTIONS[name].value(values), vectors))]
    table = divided_differences(name, values, len(directions))
    rotated = [vectors.mH @ direction @ vectors for direction in directions]
    return [hermitian_part(vectors @ derivative_in_eigenbasis(table, rotated) @ vectors.mH)]


def _by_input(change: Tensor, index: int, inputs: list[Tensor], settings: list[float]) -> Tensor:
    """The derivative by one input: of the same or the next order, so no eigenvector is differentiated."""
    others = [direction for k, direction in enumerate(inputs) if k not in (0, index)]
    return spectral(NAMES[int(settings[0])], inputs[0], change, *others)


def _backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    # tr(G f^(n)[A, ..., B]) is symmetric in G, A, ..., B, which extends the paper's Corollary 1.
    return [_by_input(gradients[0], index, inputs, settings) for index in range(len(inputs))]


def _tangent(
    tangents: list[Tensor | None],
    inputs: list[Tensor],
    outputs: list[Tensor],
    size: int,
    settings: list[float],
) -> list[Tensor]:
    terms = [_by_input(x, index, inputs, settings) for index, x in enumerate(tangents) if x is not None]
    return [sum(terms[1:], terms[0])]


_SPECTRAL = Op("spectral", _evaluate, backward=_backward, tangent=_tangent, mapped=as_leading_axis)
