"""Selesnick, "Sparse regularization via convex analysis": the solver of the GMC penalty."""

from typing import Any, ClassVar

from torch import Tensor

from sartorch.denoisers.unrolled import of_iteration
from sartorch.operators.norm import energy
from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import GMC, soft_threshold
from sartorch.solvers.forward_backward import ForwardBackward, Problem, State
from sartorch.solvers.least_squares import HEADROOM

_ENVELOPE_ITERATIONS = 200


class SaddlePoint(ForwardBackward):
    """Forward-backward for a ``GMC`` prior: descent in x, and ascent in the envelope's variable v::

        pull = concavity * A^H A (v - x) / sigma^2
        x <- soft_threshold(x - step * (A^H (A x - y) / sigma^2 + pull))
        v <- soft_threshold(v - step * pull)

    The arguments are those of ``ForwardBackward``. It is never accelerated, and its cost converges but can
    rise on the way.
    """

    learnt: ClassVar = {"log_steps": (), "log_strengths": ()}

    def __init__(self, prior: Any = None, *arguments: Any, **options: Any) -> None:
        if prior is not None and not getattr(prior, "needs_saddle_point", False):
            raise ValueError(f"SaddlePoint solves GMC, not {prior!r}; use ForwardBackward")
        super().__init__(GMC() if prior is None else prior, *arguments, **options)

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        prior, (step, strength) = of_iteration(self.prior, iteration), self._lengths(iteration, problem)
        x, v = state.x, state.x if state.memory is None else state.memory
        pull = prior.concavity * problem.data.curvature(v - x)
        x = soft_threshold(x - step * (problem.data.gradient(x) + pull), strength * prior.weight)
        v = soft_threshold(v - step * pull, strength * prior.weight)
        return State(x, state.x, state.age, v)

    def _choose_step(self, lipschitz: Tensor) -> Tensor:
        concavity = of_iteration(self.prior, 0).concavity
        return super()._choose_step(lipschitz * max(1, concavity / (1 - concavity) / 2))

    def _longest_step(self, lipschitz: Tensor, bend: Scalar) -> Tensor:
        return HEADROOM / lipschitz

    def _penalty(self, x: Tensor, problem: Problem) -> Tensor:
        """Its envelope is itself a lasso problem."""
        prior, data = of_iteration(self.prior, -1), problem.data
        v = ahead = x
        for age in range(_ENVELOPE_ITERATIONS):
            moved = ahead - data.curvature(ahead - x) / data.lipschitz
            new = soft_threshold(moved, prior.weight / (max(prior.concavity, 1e-12) * data.lipschitz))
            v, ahead = new, new + age / (age + 3) * (new - v)
        distance = prior.concavity * energy(data.physics.A(x - v)) / (2 * data.variance.flatten())
        return (prior.weight * (x.abs() - v.abs())).reshape(len(x), -1).sum(1) - distance
