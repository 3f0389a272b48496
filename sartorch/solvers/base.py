"""The contract of every iterative solver."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from sartorch import checks
from sartorch.kernels.tracing import has_values, known_true
from sartorch.operators.norm import per_item


class History(NamedTuple):
    """The result of a run, with the ``objective`` and the ``residual`` after each iteration.

    Both are ``(most iterations, B)``, and NaN after an image has stopped. ``iterations`` is ``(B,)``. A
    denoiser has no penalty, so with one the objective is the data term alone.
    """

    estimate: Tensor
    objective: Tensor
    residual: Tensor
    iterations: Tensor


class Start(NamedTuple):
    """What stays fixed over the iterations, the first state, and the map from a variable to the result."""

    problem: Any
    state: Any
    result: Callable[[Tensor], Tensor]


class Progress(NamedTuple):
    """A run after one iteration. An image that was not ``going`` ``(B,)`` kept its ``variable``."""

    variable: Tensor
    going: Tensor
    counts: Tensor
    state: Any


class Solver(nn.Module):
    """Base of the iterative solvers. They keep no state: :meth:`step` takes one and returns the next.

    A subclass writes :meth:`start`, :meth:`step` and :meth:`variable`, and for :meth:`history` or a
    tolerance also :meth:`objective` and :meth:`residual`.

    Args:
        iterations: the most to run.
        tolerance: each image stops on its own, once its residual is below this. With 0 every iteration
            runs, and none waits for a GPU.
        learnable: give each iteration trainable settings. The solver starts as the plain one, and every
            iteration runs.
        tied: if false, also give each iteration its own copy of the denoiser or prior.
        checkpoint: save memory in training by computing each iteration again in the backward pass.
    """

    #: The parameters that ``learnable`` adds, with the shape of one iteration's. They start at zero.
    learnt: ClassVar[dict[str, tuple[int, ...]]] = {}

    def __init__(
        self,
        iterations: int,
        tolerance: float = 0.0,
        *,
        learnable: bool = False,
        tied: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.iterations = checks.whole("iterations", iterations)
        checks.not_negative("tolerance", tolerance)
        self.learnable, self.tied, self.checkpoint = learnable or not tied, tied, checkpoint
        self.tolerance = 0.0 if self.learnable else tolerance
        for name, shape in self.learnt.items():
            setattr(self, name, nn.Parameter(torch.zeros(iterations, *shape)) if self.learnable else None)

    def start(self, *arguments: Any, **options: Any) -> Start:
        """Pose the problem, from the arguments of a call."""
        raise NotImplementedError

    def step(self, iteration: int, state: Any, problem: Any) -> Any:
        """The state after one more iteration. They count from 0."""
        raise NotImplementedError

    def variable(self, state: Any) -> Tensor:
        """The part ``(B, ...)`` of a state from which the result follows."""
        raise NotImplementedError

    def objective(self, variable: Tensor, problem: Any) -> Tensor:
        """What the solver minimises, ``(B,)``."""
        raise NotImplementedError

    def residual(self, state: Any, problem: Any) -> Tensor:
        """How far ``(B,)`` each image is from having settled."""
        raise NotImplementedError

    def forward(self, *arguments: Any, **options: Any) -> Tensor:
        problem, state, result = self.start(*arguments, **options)
        return result(self.run(problem, state).variable)

    def iterates(self, *arguments: Any, **options: Any) -> Iterator[Tensor]:
        """For the arguments of a call, the result as it stands after each iteration."""
        problem, state, result = self.start(*arguments, **options)
        for progress in self.advance(problem, state):
            yield result(progress.variable)

    def history(self, *arguments: Any, **options: Any) -> History:
        """Solve as a call does, and record every iteration."""
        problem, state, result = self.start(*arguments, **options)
        rows = []
        for progress in self.advance(problem, state):
            with torch.no_grad():
                objective = self.objective(progress.variable, problem)
                figures = torch.stack([objective, self.residual(progress.state, problem)])
            rows.append(torch.where(progress.going, figures, torch.nan))
        objective, residual = torch.stack(rows, 1)
        return History(result(progress.variable), objective, residual, progress.counts)

    def run(self, problem: Any, state: Any) -> Progress:
        """The end of :meth:`advance`."""
        for progress in self.advance(problem, state):  # noqa: B007
            pass
        return progress

    def advance(self, problem: Any, state: Any) -> Iterator[Progress]:
        """Take steps until every image has stopped."""
        step = partial(recompute, self.step, use_reentrant=False) if self.checkpoint else self.step
        variable = self.variable(state)
        going = torch.ones(len(variable), dtype=torch.bool, device=variable.device)
        counts = torch.zeros_like(going, dtype=torch.int64)
        agreed = self.agreed_counts(problem)
        for iteration in range(self.iterations):
            state = step(iteration, state, problem)
            if self.tolerance == 0 or known_true(going):
                variable = self.variable(state)
            else:
                variable = torch.where(per_item(going, variable), self.variable(state), variable)
            counts = counts + going
            yield Progress(variable, going, counts, state)
            if self.tolerance > 0:
                with torch.no_grad():
                    going = going & (
                        self.residual(state, problem) > self.tolerance if agreed is None else counts < agreed
                    )
                # A GPU is asked only where the count is not known beforehand, since that costs a wait.
                if (agreed is None or going.is_cpu) and has_values(going) and not going.any():
                    return

    def agreed_counts(self, problem: Any) -> Tensor | None:
        """Iterations ``(B,)`` that were settled beforehand, and replace the tolerance."""
        return None
