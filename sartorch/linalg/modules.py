"""The linear algebra as layers, for use inside networks."""

from torch import Tensor, nn

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.functions import (
    expm,
    expm_derivative,
    expm_second_derivative,
    invsqrtm,
    logm,
    powm,
    sqrtm,
)


class Eigh(nn.Module):
    """:func:`eigh` as a module."""

    def forward(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        return eigh(matrices)


class Expm(nn.Module):
    """:func:`expm` as a module."""

    def forward(self, matrices: Tensor) -> Tensor:
        return expm(matrices)


class Logm(nn.Module):
    """:func:`logm` as a module."""

    def forward(self, matrices: Tensor) -> Tensor:
        return logm(matrices)


class Sqrtm(nn.Module):
    """:func:`sqrtm` as a module."""

    def forward(self, matrices: Tensor) -> Tensor:
        return sqrtm(matrices)


class Invsqrtm(nn.Module):
    """:func:`invsqrtm` as a module."""

    def forward(self, matrices: Tensor) -> Tensor:
        return invsqrtm(matrices)


class Powm(nn.Module):
    """:func:`powm` as a module. The exponent may be an ``nn.Parameter``."""

    def __init__(self, exponent: float | Tensor) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, matrices: Tensor) -> Tensor:
        return powm(matrices, self.exponent)


class ExpmDerivative(nn.Module):
    """The first derivative of :func:`expm` given one direction, and the second given two."""

    def forward(self, matrices: Tensor, first: Tensor, second: Tensor | None = None) -> Tensor:
        if second is None:
            return expm_derivative(matrices, first)
        return expm_second_derivative(matrices, first, second)
