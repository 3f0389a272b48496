"""Divided differences of exp, log and sqrt, of any order, accurate where the nodes meet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import torch
from torch import Tensor

_SERIES_TERMS = 7


@dataclass(frozen=True)
class ScalarFunction:
    """A function of the eigenvalues, with its Taylor coefficients.

    Around x, f(x + u t) = f(x) + gain(x) * sum over n of coefficient(n) t^n. The unit u is x for a function
    of ``positive`` numbers, and 1 otherwise.
    """

    value: Callable[[Tensor], Tensor]
    gain: Callable[[Tensor], Tensor]
    coefficient: Callable[[int], float]
    positive: bool


# The kernels number the functions in this order.
FUNCTIONS = {
    "exp": ScalarFunction(torch.exp, torch.exp, lambda n: 1 / math.factorial(n), positive=False),
    "log": ScalarFunction(torch.log, torch.ones_like, lambda n: (-1) ** (n + 1) / n, positive=True),
    "sqrt": ScalarFunction(
        torch.sqrt, torch.sqrt, lambda n: math.prod((0.5 - k) / (k + 1) for k in range(n)), positive=True
    ),
}


def floor_eigenvalues(values: Tensor) -> Tensor:
    """Raise ascending eigenvalues ``(..., D)`` to the rounding error of the largest, and above zero."""
    precision = torch.finfo(values.dtype)
    return values.maximum((precision.eps * values[..., -1:]).clamp(min=precision.tiny))


def divided_differences(name: str, values: Tensor, order: int) -> Tensor:
    """The table f[x_i, ..., x_k] ``(..., D, ..., D)``, with ``order + 1`` axes, of ascending ``(..., D)``.

    Order 1 is G of MuLoG's eq. 18, and order 2 is phi of its eq. 28.
    """
    function, size = FUNCTIONS[name], values.shape[-1]
    nodes = (floor_eigenvalues(values) if function.positive else values).double().unbind(-1)

    @cache
    def difference(indices: tuple[int, ...]) -> Tensor:
        first, last = nodes[indices[0]], nodes[indices[-1]]
        degree = len(indices) - 1
        if degree == 0:
            return function.value(first)
        unit = first if function.positive else 1.0
        offsets = [(nodes[i] - first) / unit for i in indices if i != indices[0]]
        series = function.gain(first) * _series(function, degree, offsets) / unit**degree
        if not offsets:
            return series
        recurrence = (difference(indices[1:]) - difference(indices[:-1])) / (last - first)
        return torch.where(offsets[-1] < 0.01, series, recurrence)

    table = [difference(tuple(sorted(indices))) for indices in product(range(size), repeat=order + 1)]
    return torch.stack(table, -1).unflatten(-1, (size,) * (order + 1)).to(values.dtype)


def _series(function: ScalarFunction, degree: int, offsets: list[Tensor]) -> Tensor | float:
    """The divided difference of t^(degree + n) is the sum of all monomials of degree n in the offsets."""
    monomials: list[Tensor | float] = [1.0, *[0.0] * (_SERIES_TERMS - 1)]
    for offset in offsets:
        for n in range(1, _SERIES_TERMS):
            monomials[n] = monomials[n] + offset * monomials[n - 1]
    return sum(function.coefficient(degree + n) * term for n, term in enumerate(monomials))
