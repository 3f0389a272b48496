"""Forward-backward splitting for linear inverse problems (Karakus and Achim, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from deepinv.optim import Prior
from deepinv.physics import LinearPhysics
from torch import Tensor

from sartorch import checks, solvers
from sartorch.denoisers.as_prior import Proximal, as_prior
from sartorch.denoisers.registry import resolve_gaussian
from sartorch.denoisers.unrolled import of_iteration, untie
from sartorch.operators.norm import energy, per_item
from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import Cauchy
from sartorch.solvers.base import Solver, Start
from sartorch.solvers.least_squares import HEADROOM, DataTerm, anywhere

Regulariser: TypeAlias = Prior | Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Solution:
    """The estimate ``(B, ...)``, its iterations ``(B,)``, and if asked the costs ``(steps + 1, B)``."""

    x: Tensor
    iterations: Tensor
    costs: Tensor | None = None


class Problem(NamedTuple):
    """The data term, and the step ``(B, 1, ...)`` before any learnt gain."""

    data: DataTerm
    step: Tensor


class State(NamedTuple):
    """The estimate now and one iteration ago, the age of the momentum, and the prior's own memory."""

    x: Tensor
    previous: Tensor
    age: Tensor
    memory: Any


class ForwardBackward(Solver):
    """Minimise ``|y - A x|^2 / (2 sigma^2) + prior(x)`` over real or complex ``x``, by the iteration

        x <- prox(x - step * A^H (A x - y) / sigma^2)

    It finds the Lipschitz constant L, then the step, then the Cauchy scale gamma. Without acceleration the
    cost never rises; for a penalty that is not convex, the limit may be a local minimum. Each image of a
    batch has its own step, and stops on its own.

    Args:
        prior: a deepinv ``Prior``, by default ``Cauchy()``; or a denoiser, its name or its path, called in
            place of the prox as ``denoiser(x, sqrt(step))``. With ``GMC`` the solver is a ``SaddlePoint``.
        iterations: the most to run; by default 100, or 8 when learnable.
        tolerance: stop when x changes by less than this share. With 0, every iteration runs.
        step: by default just under ``1 / L``. One too long for descent is refused.
        accelerate: add Nesterov's momentum, restarted whenever it points uphill.
        learnable: give each iteration a trainable gain on the step and on the prior's strength, and a
            momentum. All iterations then run, and steps may grow far longer than convergence allows.
        tied: if false, give each iteration its own copy of the prior's weights too.
        checkpoint: save memory in training by computing each iteration again in the backward pass.

    >>> from sartorch.operators import BlurDecimate
    >>> sharp = ForwardBackward()(torch.rand(1, 1, 16, 16), BlurDecimate(), sigma=0.01)
    """

    learnt: ClassVar = {"log_steps": (), "log_strengths": (), "momenta": ()}
    log_steps: Tensor
    log_strengths: Tensor
    momenta: Tensor

    def __new__(cls, prior: Any = None, *arguments: Any, **options: Any) -> "ForwardBackward":
        coupled = cls is ForwardBackward and getattr(prior, "needs_saddle_point", False)
        return super().__new__(solvers.SaddlePoint if coupled else cls)

    def __init__(
        self,
        prior: Regulariser | str | PathLike[str] | None = None,
        iterations: int | None = None,
        tolerance: float = 1e-3,
        step: float | None = None,
        accelerate: bool = False,
        *,
        learnable: bool = False,
        tied: bool = True,
        checkpoint: bool = False,
    ) -> None:
        if iterations is None:
            iterations = 8 if learnable or not tied else 100
        super().__init__(iterations, tolerance, learnable=learnable, tied=tied, checkpoint=checkpoint)
        self.step_size, self.accelerate = checks.positive("step", step), accelerate
        chosen = Cauchy() if prior is None else resolve_gaussian(prior, "forward-backward")
        self.prior = chosen if tied else untie(chosen, iterations)

    def settings(self) -> dict[str, Any]:
        """The arguments that are not attributes of the same name, for saving."""
        return {"step": self.step_size}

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
        problem, state, _ = self.start(y, physics, sigma, start, norm)
        if record_costs and self._penalty(state.x, problem) is None:
            raise ValueError("a denoiser has no penalty, so there is no cost to record")
        costs = [self.objective(state.x, problem)] if record_costs else []
        for progress in self.advance(problem, state):
            if record_costs:
                costs.append(self.objective(progress.variable, problem))
        return Solution(progress.variable, progress.counts, torch.stack(costs) if record_costs else None)

    def start(
        self,
        y: Tensor,
        physics: LinearPhysics,
        sigma: Scalar = 1.0,
        start: Tensor | None = None,
        norm: Scalar | None = None,
    ) -> Start:
        data = DataTerm.of(y, physics, sigma, norm)
        step, x = self._choose_step(data.lipschitz), data.start(start)
        return Start(Problem(data, step), State(x, x, torch.zeros_like(step), None), lambda x: x)

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        """A gradient step on the data term from a point ahead of x, and then the prox."""
        step, strength = self._lengths(iteration, problem)
        ahead = self._ahead(iteration, state)
        moved = ahead - step * problem.data.gradient(ahead)
        x, memory = self._prior(iteration).backward_step(moved, strength, state.memory)
        return State(x, state.x, _aged(state, ahead, x) if self.accelerate else state.age, memory)

    def variable(self, state: State) -> Tensor:
        return state.x

    def objective(self, variable: Tensor, problem: Problem) -> Tensor:
        penalty = self._penalty(variable, problem)
        return problem.data.cost(variable) + (0 if penalty is None else penalty)

    def residual(self, state: State, problem: Problem) -> Tensor:
        """The relative change of x."""
        size = energy(state.previous)
        return (energy(state.x - state.previous) / size.clamp(min=torch.finfo(size.dtype).tiny)).sqrt()

    def _prior(self, iteration: int) -> Proximal:
        return as_prior(of_iteration(self.prior, iteration))

    def _penalty(self, x: Tensor, problem: Problem) -> Tensor | None:
        return self._prior(-1).penalty(x, problem.step)

    def _lengths(self, iteration: int, problem: Problem) -> tuple[Tensor, Tensor]:
        """The steps of the gradient and of the prox."""
        if not self.learnable:
            return problem.step, problem.step
        step = problem.step * self.log_steps[iteration].to(problem.step.dtype).exp()
        return step, step * self.log_strengths[iteration].to(step.dtype).exp()

    def _ahead(self, iteration: int, state: State) -> Tensor:
        if not (self.accelerate or self.learnable):
            return state.x
        momentum = state.age / (state.age + 3) + (self.momenta[iteration] if self.learnable else 0)
        return state.x + momentum * (state.x - state.previous)

    def _choose_step(self, lipschitz: Tensor) -> Tensor:
        step = 1 / lipschitz if self.step_size is None else torch.full_like(lipschitz, self.step_size)
        if not self.learnable:
            longest = self._longest_step(lipschitz, self._prior(0).bend(step))
            if self.step_size is not None and anywhere(step > longest * (1 + 1e-5)):
                raise ValueError(
                    f"step = {self.step_size:.4g} is too long: convergence needs at most {longest.min():.4g}"
                )
        return step

    def _longest_step(self, lipschitz: Tensor, bend: Scalar) -> Tensor:
        # The cost falls by (1 / step - (L + bend) / 2) times the squared move, or more.
        return HEADROOM / lipschitz if self.accelerate else 2 / (lipschitz / HEADROOM + bend)


def _aged(state: State, ahead: Tensor, new: Tensor) -> Tensor:
    """The age of Nesterov's momentum, which starts again wherever it pointed uphill."""
    uphill = ((ahead - new).conj() * (new - state.x)).real.reshape(len(new), -1).sum(1) > 0
    return torch.where(per_item(uphill, new), 0, state.age + 1)
