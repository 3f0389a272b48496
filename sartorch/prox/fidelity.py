"""Speckle likelihoods for deepinv's optimisers and samplers.

Both work in the log domain, where the unknown is unconstrained and a Gaussian denoiser fits: ``x`` is the
logarithm of the reflectivity, and the measurement ``y`` is that of the data.
"""

import math
import warnings
from typing import Any

import torch
from deepinv.optim import DataFidelity, Distance
from deepinv.physics import Denoising, LinearPhysics, Physics
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels.tracing import has_values, known_true
from sartorch.linalg.functions import map_planes, planes_derivative
from sartorch.linalg.packing import dimension, identity
from sartorch.operators.norm import energy, per_item, squared_norm
from sartorch.prox.gamma_likelihood import gamma as gamma_prox
from sartorch.prox.wishart_likelihood import negative_log_likelihood, wishart

_POWER_ITERATIONS = 8
# Minus the logarithm of a probability that no scene is large enough to meet.
_RAREST = 25


class _Likelihood(Distance):
    def __init__(self, looks: float) -> None:
        super().__init__()
        self.looks = checks.positive("looks", looks)

    def size(self, y: Tensor) -> int:
        """The matrix size D."""
        return 1

    def curvature(self, x: Tensor, y: Tensor) -> Tensor:
        """The largest second derivative at any pixel, per look."""
        return (y - x).max().exp()

    def brightest(self, y: Tensor, rarity: float) -> float:
        """Roughly the ratio of data to truth that speckle exceeds with the probability ``exp(-rarity)``."""
        return (1 + math.sqrt((self.size(y) + rarity) / self.looks)) ** 2


class _Gamma(_Likelihood):
    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.looks * (x + (y - x).exp()).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return -self.looks * (y - x).expm1()

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        return gamma_prox(x, y.exp(), self.looks, 1 / gamma)


class _Wishart(_Likelihood):
    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.looks * negative_log_likelihood(x, self._covariance(y)).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        score = identity(x) - map_planes("exp", -x, self._covariance(y))
        longest = self.brightest(y, _RAREST)
        squares = score.square().sum(1, keepdim=True)
        if self.size(y) == 1 or known_true(squares <= longest**2):
            return self.looks * score
        if squares.is_cpu and has_values(squares):
            warnings.warn("the Wishart gradient was cut short; is the step above safe_step?", stacklevel=2)
        return self.looks * score * longest * squares.clamp(min=longest**2).rsqrt()

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        return wishart(x, self._covariance(y), self.looks, 1 / gamma)

    def size(self, y: Tensor) -> int:
        if y.ndim != 4 or y.is_complex():
            raise ValueError(f"the physics must give real planes (B, D*D, H, W), not {tuple(y.shape)}")
        return dimension(y)

    def curvature(self, x: Tensor, y: Tensor) -> Tensor:
        covariance = self._covariance(y)
        direction = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        for _ in range(_POWER_ITERATIONS):
            direction = planes_derivative("exp", -x, covariance, functional.normalize(direction, dim=1))
        return direction.norm(dim=1).max()

    def _covariance(self, y: Tensor) -> Tensor:
        self.size(y)
        return map_planes("exp", y)


class _Fidelity(DataFidelity):
    def __init__(self, likelihood: _Likelihood) -> None:
        super().__init__()
        self.d = likelihood

    def prox(
        self,
        x: Tensor,
        y: Tensor,
        physics: Physics | None = None,
        gamma: float | Tensor = 1.0,
        max_iter_inter: int = 200,
        tol_inter: float = 1e-4,
        **kwargs: Any,
    ) -> Tensor:
        """Exact for ``Denoising``. Behind other physics it iterates, to a relative change of ``tol_inter``.

        The iteration is Chambolle and Pock's. It meets the likelihood only through its prox, so the
        exponential, which makes gradient descent overflow, does not limit its steps.
        """
        if physics is None or isinstance(physics, Denoising):
            return self.d.prox(x, y, gamma=gamma)
        weight = torch.as_tensor(gamma, dtype=y.dtype, device=y.device).reshape(-1).expand(len(x))
        # These steps balance the curvatures of the two terms.
        norm, balance = _norm(physics, x), (weight.detach() * self.d.looks).sqrt()
        primal_step, dual_step = per_item(1 / (balance * norm), x), per_item(balance / norm, y)
        z, ahead, dual = x, x, torch.zeros_like(y)
        for _ in range(max_iter_inter):
            target = physics.A(ahead) + dual / dual_step
            dual = dual_step * (target - self.d.prox(target, y, gamma=per_item(weight, y) / dual_step))
            new = (z + primal_step * (x - physics.A_vjp(z, dual))) / (1 + primal_step)
            z, ahead = new, 2 * new - z
            if known_true(energy(ahead - z) <= tol_inter**2 * energy(z - x)):
                break
        return z

    @torch.no_grad()
    def safe_step(self, y: Tensor, physics: Physics | None = None, x: Tensor | None = None) -> float:
        """A step for gradient methods, such as deepinv's PGD, that start at ``x`` or else fit ``y``.

        The likelihood has no Lipschitz constant. This step allows for e times the curvature at the start, and
        for that of the brightest speckle which so many pixels hold. Physics that is not linear needs ``x``.
        """
        physics = Denoising() if physics is None else physics
        if x is None and not isinstance(physics, LinearPhysics):
            raise ValueError("for physics that is not linear, give the start x")
        curvature = float(self.d.curvature(y if x is None else physics.A(x), y))
        brightest = self.d.brightest(y, math.log(y.numel()))
        norm = float(_norm(physics, physics.A_adjoint(y) if x is None else x).max())
        return 1 / (self.d.looks * max(math.e * curvature, brightest) * norm**2)


def _norm(physics: Physics, x: Tensor) -> Tensor:
    """A bound ``(B,)`` on the norm of the physics, or of its derivative around ``x``."""
    headroom, point = 1.05, x.detach()
    if not isinstance(physics, LinearPhysics):
        measure, pull = physics.A, physics.A_vjp
        headroom, physics = (
            2.0,
            LinearPhysics(lambda v: torch.func.jvp(measure, (point,), (v,))[1], lambda u: pull(point, u)),
        )
    squares = squared_norm(physics, point, 2 * _POWER_ITERATIONS)
    # Where nothing is measured, any step serves.
    return headroom * torch.where(squares > 0, squares, 1).sqrt()


class GammaFidelity(_Fidelity):
    """``looks * sum(x + exp(y - x))`` for log-intensities ``(B, C, H, W)``."""

    def __init__(self, looks: float = 1.0) -> None:
        super().__init__(_Gamma(looks))


class WishartFidelity(_Fidelity):
    """``looks * sum tr(X + exp(Y) exp(-X))`` for planes ``(B, D*D, H, W)``, such as ``pack(logm(field))``.

    Between matrices, too long a gradient step raises the curvature, and so runs away. ``grad`` therefore cuts
    a pixel's gradient short, with a warning, where it is longer than speckle can make it. The value, its
    autograd and the prox are exact everywhere.
    """

    def __init__(self, looks: float = 1.0) -> None:
        super().__init__(_Wishart(looks))
