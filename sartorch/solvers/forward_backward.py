"""Forward-backward splitting for linear inverse problems (Karakus and Achim, Algorithm 1)."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import torch
from deepinv.optim import Prior
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from sartorch.operators.norm import energy, per_item, squared_norm
from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import GMC, Cauchy, TotalVariation, from_parts, soft_threshold, to_parts
from sartorch.speckle.fields import has_values

Regulariser: TypeAlias = Prior | Callable[[Tensor, Tensor], Tensor]

# Power iteration approaches the Lipschitz constant from below, and descent needs a bound from above.
HEADROOM = 1.05
_ENVELOPE_ITERATIONS = 200


@dataclass(frozen=True)
class Solution:
    """The estimate ``(B, ...)``, its iterations ``(B,)``, and if asked the costs ``(steps + 1, B)``."""

    x: Tensor
    iterations: Tensor
    costs: Tensor | None = None


@dataclass(frozen=True)
class DataTerm:
    """``|y - A x|^2 / (2 sigma^2)``. The variance and the Lipschitz constant broadcast over ``x``."""

    y: Tensor
    physics: LinearPhysics
    back_projection: Tensor
    variance: Tensor
    lipschitz: Tensor

    @classmethod
    def of(cls, y: Tensor, physics: LinearPhysics, sigma: Scalar, norm: Scalar | None) -> "DataTerm":
        """Check the measurements, and find the Lipschitz constant unless ``norm`` gives ``|A|``."""
        if not isinstance(physics, LinearPhysics):
            raise ValueError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
        back = physics.A_adjoint(y)
        if _anywhere(~back.isfinite()):
            raise ValueError(
                "the measurements hold NaN or infinity; set them to zero and mask them in physics"
            )

        def positive(name: str, value: Scalar) -> Tensor:
            values = torch.as_tensor(value, dtype=back.real.dtype, device=back.device)
            if values.numel() not in (1, len(back)) or _anywhere(~(values.isfinite() & (values > 0))):
                raise ValueError(f"{name} must be a positive number, or one per image, not {value}")
            return per_item(values.flatten().expand(len(back)), back)

        if norm is None:
            # An item with no measurements has norm zero, and any step suits it.
            squares = squared_norm(physics, back)
            norm = torch.where(squares > 0, squares, 1).sqrt()
        variance = positive("sigma", sigma).square()
        return cls(y, physics, back, variance, HEADROOM * positive("norm", norm).square() / variance)

    def start(self, given: Tensor | None) -> Tensor:
        """The given start, or else one gradient step from zero."""
        back = self.back_projection
        if given is None:
            return back / (self.variance * self.lipschitz)
        if given.shape != back.shape:
            raise ValueError(f"start has shape {tuple(given.shape)}, but the unknown has {tuple(back.shape)}")
        return given.to(back)

    def cost(self, x: Tensor) -> Tensor:
        return energy(self.y - self.physics.A(x)) / (2 * self.variance.flatten())

    def gradient(self, x: Tensor) -> Tensor:
        return self.physics.A_adjoint(self.physics.A(x) - self.y) / self.variance

    def curvature(self, x: Tensor) -> Tensor:
        return self.physics.A_adjoint(self.physics.A(x)) / self.variance


class ForwardBackward(nn.Module):
    """Minimise ``|y - A x|^2 / (2 sigma^2) + prior(x)`` over real or complex ``x``, by the iteration

        x <- prox(x - step * A^H (A x - y) / sigma^2)

    It finds the Lipschitz constant L, then the step, then the Cauchy scale gamma. Without acceleration the
    cost never rises; for a penalty that is not convex, the limit may be a local minimum. Each image of a
    batch has its own step, and stops on its own.

    Args:
        prior: a deepinv ``Prior``, by default ``Cauchy()``; or a denoiser, called in place of the prox as
            ``denoiser(x, sqrt(step))``. ``GMC`` is solved as a saddle point: it is never accelerated,
            and its cost converges but can rise on the way.
        iterations: the most to run.
        tolerance: stop when x changes by less than this share. With 0, every iteration runs.
        step: by default just under ``1 / L``. One too long for descent is refused.
        accelerate: add Nesterov's momentum, restarted whenever it points uphill.

    >>> from sartorch.operators import BlurDecimate
    >>> sharp = ForwardBackward()(torch.rand(1, 1, 16, 16), BlurDecimate(), sigma=0.01)
    """

    def __init__(
        self,
        prior: Regulariser | None = None,
        iterations: int = 100,
        tolerance: float = 1e-3,
        step: float | None = None,
        accelerate: bool = False,
    ) -> None:
        super().__init__()
        if prior is not None and not callable(prior):
            raise ValueError(f"prior must be a deepinv Prior or a denoiser, not {prior!r}")
        if iterations < 1:
            raise ValueError(f"iterations must be 1 or more, not {iterations}")
        if not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, not {tolerance}")
        if step is not None and not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, not {step}")
        self.prior = Cauchy() if prior is None else prior
        self.iterations, self.tolerance, self.step, self.accelerate = iterations, tolerance, step, accelerate

    def forward(
        self,
        y: Tensor,
        physics: LinearPhysics,
        sigma: Scalar = 1.0,
        start: Tensor | None = None,
        norm: Scalar | None = None,
    ) -> Tensor:
        """The estimate ``(B, ...)`` from measurements ``(B, ...)``; see :meth:`solve`."""
        return self.solve(y, physics, sigma, start, norm).x

    def solve(
        self,
        y: Tensor,
        physics: LinearPhysics,
        sigma: Scalar = 1.0,
        start: Tensor | None = None,
        norm: Scalar | None = None,
        record_costs: bool = False,
    ) -> Solution:
        """Solve for noise of deviation ``sigma``, from ``start`` or else the scaled back-projection.

        ``norm`` is ``|A|`` if it is known, which saves the power iteration. It and ``sigma`` are numbers,
        or one per image.
        """
        data = DataTerm.of(y, physics, sigma, norm)
        step = self._choose_step(data)
        x = data.start(start)
        costs = [self._cost(x, data, step)] if record_costs else []
        running = torch.ones(len(x), dtype=torch.bool, device=x.device)
        counts = torch.zeros(len(x), dtype=torch.long, device=x.device)
        for new in itertools.islice(self._iterates(x, data, step), self.iterations):
            counts += running
            if self.tolerance:
                moving = energy(new - x) > self.tolerance**2 * energy(x)
                new, running = torch.where(per_item(running, x), new, x), running & moving
            x = new
            if record_costs:
                costs.append(self._cost(x, data, step))
            if self.tolerance and has_values(running) and not running.any():
                break
        return Solution(x, counts, torch.stack(costs) if record_costs else None)

    def _iterates(self, x: Tensor, data: DataTerm, step: Tensor) -> Iterator[Tensor]:
        if isinstance(self.prior, GMC):
            yield from _saddle_point_iterates(x, data, step, self.prior)
        ahead, age, dual = x, torch.zeros_like(step), None
        while True:
            new, dual = backward_step(self.prior, ahead - step * data.gradient(ahead), step, dual)
            yield new
            if self.accelerate:
                uphill = ((ahead - new).conj() * (new - x)).real.reshape(len(x), -1).sum(1) > 0
                age = torch.where(per_item(uphill, x), 0, age + 1)
                ahead = new + age / (age + 3) * (new - x)
            else:
                ahead = new
            x = new

    def _choose_step(self, data: DataTerm) -> Tensor:
        prior, lipschitz = self.prior, data.lipschitz
        if isinstance(prior, GMC):
            lipschitz = lipschitz * max(1, prior.concavity / (1 - prior.concavity) / 2)
        step = 1 / lipschitz if self.step is None else torch.full_like(lipschitz, self.step)
        concavity: Scalar = 0.0
        if isinstance(prior, Cauchy):
            gamma, least = prior.gamma_for(step), torch.as_tensor(prior.least_gamma(step))
            if _anywhere(gamma < least * (1 - 1e-6)):
                raise ValueError(
                    f"gamma = {torch.as_tensor(gamma).min():.4g} is below sqrt(step)/2 = {least.max():.4g}, "
                    "so the Cauchy prox is not convex; raise gamma, shorten the step, or leave gamma unset"
                )
            concavity = prior.weight / (4 * gamma**2)
        # The cost falls by (1 / step - (L + concavity) / 2) times the squared move, or more.
        longest = 2 / (lipschitz / HEADROOM + concavity)
        if isinstance(prior, GMC) or self.accelerate:
            longest = HEADROOM / lipschitz
        if self.step is not None and _anywhere(step > longest * (1 + 1e-5)):
            raise ValueError(
                f"step = {self.step:.4g} is too long: convergence needs at most {longest.min():.4g}"
            )
        return step

    def _cost(self, x: Tensor, data: DataTerm, step: Tensor) -> Tensor:
        prior = self.prior
        if isinstance(prior, GMC):
            return data.cost(x) + _gmc_penalty(x, data, prior)
        if isinstance(prior, Cauchy):
            return data.cost(x) + prior(x, prior.gamma_for(step))
        if isinstance(prior, Prior) and prior.explicit_prior:
            return data.cost(x) + prior(x)
        raise ValueError("a denoiser has no penalty, so there is no cost to record")


def backward_step(
    prior: Regulariser, x: Tensor, step: Tensor, dual: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """The prox or the denoiser at steps ``(B, 1, ...)``, and the dual from which TV's next prox starts."""
    if isinstance(prior, TotalVariation):
        return prior.warm_prox(x, step, dual)
    if isinstance(prior, Prior):
        if prior.explicit_prior:
            return prior.prox(x, gamma=step), None
        return prior.prox(x, step.flatten().sqrt(), gamma=step), None
    # Denoisers are trained on real images, so each part goes through as an image of its own.
    copies = 2 if x.is_complex() else 1
    parts = to_parts(x)
    denoised = prior(parts.reshape(-1, *x.shape[1:]), step.flatten().sqrt().repeat_interleave(copies))
    return from_parts(denoised.reshape(parts.shape), x), None


def _saddle_point_iterates(x: Tensor, data: DataTerm, step: Tensor, prior: GMC) -> Iterator[Tensor]:
    """Selesnick's forward-backward iteration: descent in x, and ascent in the envelope's variable v."""
    v = x
    while True:
        pull = prior.concavity * data.curvature(v - x)
        x = soft_threshold(x - step * (data.gradient(x) + pull), step * prior.weight)
        v = soft_threshold(v - step * pull, step * prior.weight)
        yield x


def _gmc_penalty(x: Tensor, data: DataTerm, prior: GMC) -> Tensor:
    """The penalty ``(B,)``, whose envelope is itself a lasso problem."""
    v = ahead = x
    for age in range(_ENVELOPE_ITERATIONS):
        moved = ahead - data.curvature(ahead - x) / data.lipschitz
        new = soft_threshold(moved, prior.weight / (max(prior.concavity, 1e-12) * data.lipschitz))
        v, ahead = new, new + age / (age + 3) * (new - v)
    distance = prior.concavity * energy(data.physics.A(x - v)) / (2 * data.variance.flatten())
    return (prior.weight * (x.abs() - v.abs())).reshape(len(x), -1).sum(1) - distance


def _anywhere(condition: Tensor) -> bool:
    return has_values(condition) and bool(condition.any())
