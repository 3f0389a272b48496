"""The objective of the Wishart prox and its exact derivatives, in torch (MuLoG eqs. 10, 12 and 24)."""

from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.divided_differences import divided_differences
from sartorch.linalg.packing import identity, pack, trace, unpack


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The dot product ``(B, 1, H, W)`` of planes at each pixel."""
    return (first * second).sum(1, keepdim=True)


def apply_metric(metric: Tensor, planes: Tensor) -> Tensor:
    """Multiply each pixel of planes by its image's number ``(B, 1, 1)`` or matrix ``(B, D*D, D*D)``."""
    if metric.shape[-1] == 1:
        return metric[..., None] * planes
    return (metric @ planes.flatten(2)).view(planes.shape)


def mean_stiffness(metric: Tensor) -> Tensor:
    """The mean eigenvalue ``(B, 1, 1, 1)`` of a metric."""
    return metric.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1, 1)


class WishartObjective:
    """F(X) = (X - U) M (X - U) / 2 + L tr(X + C exp(-X)) at one X, pixel by pixel.

    ``x``, ``target`` (U) and ``covariance`` (C) are planes ``(B, D*D, H, W)``, ``looks`` broadcasts to
    ``(B, 1, H, W)``, and ``metric`` is as in :func:`apply_metric`. "Local" planes are in the eigenbasis of X.
    """

    def __init__(self, x: Tensor, target: Tensor, covariance: Tensor, looks: Tensor, metric: Tensor) -> None:
        self.x, self.offset, self.looks, self.metric = x, x - target, looks, metric
        self.nodes, self.basis = eigh(unpack(-x))
        self.covariance = self.to_local(covariance)
        self._powers = self.covariance[:, : self.nodes.shape[-1]].movedim(1, -1)

    def value(self) -> Tensor:
        """F, ``(B, 1, H, W)``."""
        fit = (self.nodes.exp() * self._powers).sum(-1)[:, None]
        return dot(self.offset, apply_metric(self.metric, self.offset)) / 2 + self.looks * (
            trace(self.x) + fit
        )

    def gradient(self, midpoint: bool = False) -> Tensor:
        """Algorithm 2. With ``midpoint``, the 2017 approximation: eq. 16 with one rectangle."""
        if midpoint:
            weights = ((self.nodes[..., None] + self.nodes[..., None, :]) / 2).exp()
        else:
            weights = divided_differences("exp", self.nodes, 1)
        score = identity(self.x) - self.from_local(_weights_of_planes(weights) * self.covariance)
        return apply_metric(self.metric, self.offset) + self.looks * score

    def hessian(self, direction: Tensor) -> Tensor:
        """The Hessian applied to planes. Its :func:`dot` with a unit direction is gamma of eq. 24."""
        return self.from_local(self.local_hessian(self.to_local(direction)))

    def local_hessian(self, direction: Tensor) -> Tensor:
        """Eq. 27, whose second term is the adjoint of its first."""
        bend = 2 * pack((self._weighted_covariance * unpack(direction)[..., None, :, :]).sum(-2))
        if self.metric.shape[-1] == 1:
            return apply_metric(self.metric, direction) + self.looks * bend
        return self.to_local(apply_metric(self.metric, self.from_local(direction))) + self.looks * bend

    @cached_property
    def local_diagonal(self) -> Tensor:
        """The diagonal of the local Hessian, with the metric at its mean: the preconditioner."""
        half = self._second.diagonal(dim1=-3, dim2=-2) * self._powers[..., None, :].clamp(min=0)
        return mean_stiffness(self.metric) + self.looks * _weights_of_planes(half + half.mT)

    def to_local(self, planes: Tensor) -> Tensor:
        return pack(self._adjoint @ unpack(planes) @ self.basis)

    def from_local(self, planes: Tensor) -> Tensor:
        return pack(self.basis @ unpack(planes) @ self._adjoint)

    @cached_property
    def _adjoint(self) -> Tensor:
        return self.basis.mH.resolve_conj().contiguous()

    @cached_property
    def _second(self) -> Tensor:
        return divided_differences("exp", self.nodes, 2)

    @cached_property
    def _weighted_covariance(self) -> Tensor:
        return self._second * unpack(self.covariance)[..., None]


def _weights_of_planes(weights: Tensor) -> Tensor:
    """Symmetric weights ``(B, H, W, D, D)`` of matrix entries, as the weights of their planes."""
    size = weights.shape[-1]
    entries = [(i, i) for i in range(size)] + [pair for pair in combinations(range(size), 2) for _ in "ri"]
    return torch.stack([weights[..., i, j] for i, j in entries], 1)
