"""Speckle likelihoods for deepinv's optimisers and samplers.

Both work in the log domain, where the unknown is unconstrained and a Gaussian denoiser fits: ``x`` is the
logarithm of the reflectivity, and the measurement ``y`` is that of the data.
"""

from typing import Any

import torch
from deepinv.optim import DataFidelity, Distance
from deepinv.physics import Denoising, Physics
from torch import Tensor

from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import identity, trace
from sartorch.prox.gamma_likelihood import gamma as gamma_prox
from sartorch.prox.wishart_likelihood import wishart


class _Likelihood(Distance):
    def __init__(self, looks: float) -> None:
        super().__init__()
        if not looks > 0:
            raise ValueError(f"looks must be positive, not {looks}")
        self.looks = looks


class _Gamma(_Likelihood):
    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.looks * (x + (y - x).exp()).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return -self.looks * (y - x).expm1()

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        return gamma_prox(x, y.exp(), self.looks, 1 / gamma)


class _Wishart(_Likelihood):
    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        fit = map_planes("exp", -x) * map_planes("exp", y)
        return self.looks * torch.cat([trace(x), fit], 1).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.looks * (identity(x) - map_planes("exp", -x, map_planes("exp", y)))

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        return wishart(x, map_planes("exp", y), self.looks, 1 / gamma)


class _Fidelity(DataFidelity):
    def __init__(self, likelihood: _Likelihood) -> None:
        super().__init__()
        self.d = likelihood

    def prox(
        self, x: Tensor, y: Tensor, physics: Physics | None = None, gamma: float | Tensor = 1.0, **kwargs: Any
    ) -> Tensor:
        """Exact for ``Denoising`` physics. Behind another operator, deepinv's gradient descent serves."""
        if physics is None or isinstance(physics, Denoising):
            return self.d.prox(x, y, gamma=gamma)
        return super().prox(x, y, physics, gamma=gamma, **kwargs)


class GammaFidelity(_Fidelity):
    """``looks * sum(x + exp(y - x))`` for log-intensities ``(B, C, H, W)``."""

    def __init__(self, looks: float = 1.0) -> None:
        super().__init__(_Gamma(looks))


class WishartFidelity(_Fidelity):
    """``looks * sum tr(X + exp(Y) exp(-X))`` for planes ``(B, D*D, H, W)``, such as ``pack(logm(field))``."""

    def __init__(self, looks: float = 1.0) -> None:
        super().__init__(_Wishart(looks))
