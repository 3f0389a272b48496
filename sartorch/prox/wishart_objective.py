"""The objective of the Wishart prox and its exact derivatives, in torch (MuLoG eqs. 10, 12 and 24)."""

from functools import cached_property

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.divided_differences import divided_differences
from sartorch.linalg.packing import pack, trace, unpack
from sartorch.linalg.spectral import derivative_in_eigenbasis


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The dot product ``(B, 1, H, W)`` of planes at each pixel."""
    return (first * second).sum(1, keepdim=True)


def apply_metric(metric: Tensor, planes: Tensor) -> Tensor:
    """Multiply each pixel of planes by its image's number ``(B, 1, 1)`` or matrix ``(B, D*D, D*D)``."""
    if metric.shape[-1] == 1:
        return metric[..., None] * planes
    return (metric @ planes.flatten(2)).view_as(planes)


def mean_stiffness(metric: Tensor) -> Tensor:
    """The mean eigenvalue ``(B, 1, 1, 1)`` of a metric."""
    return metric.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1, 1)


class WishartObjective:
    """F(X) = (X - U) M (X - U) / 2 + L tr(X + C exp(-X)) at one X, pixel by pixel.

    ``x``, ``target`` (U) and ``covariance`` (C) are planes ``(B, D*D, H, W)``, ``looks`` broadcasts to
    ``(B, 1, H, W)``, and ``metric`` is as in :func:`apply_metric`.
    """

    def __init__(self, x: Tensor, target: Tensor, covariance: Tensor, looks: Tensor, metric: Tensor) -> None:
        self.x, self.offset, self.looks, self.metric = x, x - target, looks, metric
        self.nodes, self.basis = eigh(unpack(-x))
        self.covariance = self._into_basis(covariance)

    def value(self) -> Tensor:
        """F, ``(B, 1, H, W)``."""
        fit = (self.nodes.exp() * self._powers).sum(-1)[:, None]
        return dot(self.offset, apply_metric(self.metric, self.offset)) / 2 + self.looks * (trace(self.x) + fit)

    def gradient(self, midpoint: bool = False) -> Tensor:
        """Algorithm 2. With ``midpoint``, the 2017 approximation: eq. 16 with one rectangle."""
        weights = ((self.nodes[..., None] + self.nodes[..., None, :]) / 2).exp() if midpoint else self._first
        score = torch.diag_embed(torch.ones_like(self.nodes)) - weights * self.covariance
        return apply_metric(self.metric, self.offset) + self.looks * self._out_of_basis(score)

    def hessian(self, direction: Tensor) -> Tensor:
        """The Hessian applied to planes. Its :func:`dot` with a unit direction is gamma of eq. 24."""
        bend = derivative_in_eigenbasis(self._second, [self.covariance, self._into_basis(direction)])
        return apply_metric(self.metric, direction) + self.looks * self._out_of_basis(bend)

    def precondition(self, planes: Tensor) -> Tensor:
        """Divide by the diagonal that the Hessian has in the eigenbasis of X."""
        half = self._second.diagonal(dim1=-3, dim2=-2) * self._powers[..., None, :].clamp(min=0)
        diagonal = mean_stiffness(self.metric)[..., None] + self.looks[:, 0, ..., None, None] * (half + half.mT)
        return self._out_of_basis(self._into_basis(planes) / diagonal)

    @cached_property
    def _powers(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1).real

    @cached_property
    def _first(self) -> Tensor:
        return divided_differences("exp", self.nodes, 1)

    @cached_property
    def _second(self) -> Tensor:
        return divided_differences("exp", self.nodes, 2)

    def _into_basis(self, planes: Tensor) -> Tensor:
        return self.basis.mH @ unpack(planes) @ self.basis

    def _out_of_basis(self, matrices: Tensor) -> Tensor:
        return pack(self.basis @ matrices @ self.basis.mH)
