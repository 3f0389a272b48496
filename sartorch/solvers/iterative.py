"""Despecklers that iterate: the solver contract on checked and scaled planes, and its use in tiles."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.linalg.functions import map_planes
from sartorch.solvers.base import History as History
from sartorch.solvers.base import Solver, Start
from sartorch.solvers.despeckler import Calibration, Despeckler


class Iterate(NamedTuple):
    """One iteration on prepared planes. The figures are ``(B,)``, and are computed if they are asked for."""

    variable: Tensor
    to_planes: Callable[[Tensor], Tensor]
    objective: Callable[[], Tensor]
    residual: Callable[[], Tensor]


class IterativeDespeckler(Despeckler, Solver):
    """A subclass writes :meth:`begin` and :meth:`to_planes` in place of ``restore`` and ``start``.

    A tile cannot know when its scene would have stopped. So with a tolerance :meth:`calibrate` runs the
    solver on its sample, and the tiles then do that many iterations.
    """

    def begin(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> tuple[Any, Any]:
        """The problem, which holds the ``calibration``, and the first state, for those of ``restore``."""
        raise NotImplementedError

    def to_planes(self, variable: Tensor, problem: Any) -> Tensor:
        """The covariances ``(B, D*D, H, W)`` that a variable stands for."""
        raise NotImplementedError

    def to_logs(self, variable: Tensor, problem: Any) -> Tensor:
        """Their logarithms, which is what training scores."""
        return map_planes("log", self.to_planes(variable, problem))

    def start(
        self, data: Tensor, looks: Any = None, calibration: Calibration | None = None, **options: Any
    ) -> Start:
        planes, mask, fitted = self.prepare(data, looks, calibration, **options)
        problem, state = self.begin(planes, mask, fitted)
        return Start(problem, state, lambda x: self.finish(self.to_planes(x, problem), mask, fitted, data))

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        problem, state = self.begin(planes, mask, calibration)
        return self.to_planes(self.run(problem, state).variable, problem)

    def calibrate(self, sample: Tensor, looks: Any = None, noise: Any = None) -> Calibration:
        planes, mask, calibration = self.prepare(sample, looks, None, noise=noise)
        fitted = calibration.fitted
        if self.tolerance > 0:
            with torch.no_grad():
                fitted = {**fitted, "iterations": self.run(*self.begin(planes, mask, calibration)).counts}
        return replace(calibration, fitted=fitted, maps={})

    def agreed_counts(self, problem: Any) -> Tensor | None:
        return problem.calibration.fitted.get("iterations")

    def iterates(
        self, data: Tensor, looks: Any = None, calibration: Calibration | None = None, **options: Any
    ) -> Iterator[Any]:
        """For the arguments of a call, the result as it stands after each iteration.

        For those of ``restore``, told apart by their mask, it yields what :meth:`inner_iterate` gives.
        """
        if calibration is None or getattr(looks, "dtype", None) != torch.bool:
            return super().iterates(data, looks, calibration, **options)
        problem, state = self.begin(data, looks, calibration)
        return (self.inner_iterate(progress.state, problem) for progress in self.advance(problem, state))

    def inner_iterate(self, state: Any, problem: Any) -> Any:
        """A state as an :class:`Iterate`."""
        variable, to_planes = self.variable(state), partial(self.to_planes, problem=problem)
        objective = partial(self.objective, variable, problem)
        return Iterate(variable, to_planes, objective, partial(self.residual, state, problem))
