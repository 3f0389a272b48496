"""Despecklers that iterate until an image settles: the stop rule, its use in tiles, and the history."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.speckle.fields import has_values, known_true


class Iterate(NamedTuple):
    """One iteration's outcome. The figures are ``(B,)``, and are computed only if they are asked for."""

    variable: Tensor
    to_planes: Callable[[Tensor], Tensor]
    objective: Callable[[], Tensor]
    residual: Callable[[], Tensor]


class History(NamedTuple):
    """The result of a run, with the ``objective`` and the ``residual`` after each iteration.

    Both are ``(most iterations, B)``, and NaN after an image has stopped. ``iterations`` is ``(B,)``.
    """

    estimate: Tensor
    objective: Tensor
    residual: Tensor
    iterations: Tensor


class IterativeDespeckler(Despeckler):
    """Stops each image on its own, once its residual is below ``tolerance``, or after ``iterations``.

    A tile cannot know when its scene would have stopped. So :meth:`calibrate` runs the solver on its
    sample, and the tiles then do that many iterations. A tolerance of 0 always does all of them, and
    never waits for a GPU.
    """

    def __init__(self, iterations: int, tolerance: float) -> None:
        super().__init__()
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a whole number of at least 1, not {iterations!r}")
        if not tolerance >= 0:
            raise ValueError(f"the tolerance must not be negative, not {tolerance}")
        self.iterations, self.tolerance = iterations, tolerance

    def iterates(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Iterator[Iterate]:
        """At least ``iterations`` iterates, for the arguments of :meth:`restore`."""
        raise NotImplementedError

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        return self._run(planes, mask, calibration)[0]

    def history(
        self, data: Tensor, looks: float | Tensor | None = None, calibration: Calibration | None = None
    ) -> History:
        """Despeckle as a call does, and record every iteration."""
        planes, mask, calibration = self.prepare(data, looks, calibration)
        rows = []

        def record(iterate: Iterate, going: Tensor) -> None:
            with torch.no_grad():
                rows.append(
                    torch.where(going, torch.stack([iterate.objective(), iterate.residual()]), torch.nan)
                )

        restored, counts = self._run(planes, mask, calibration, record)
        objective, residual = torch.stack(rows, 1)
        return History(self.finish(restored, mask, calibration, data), objective, residual, counts)

    def calibrate(self, sample: Tensor, looks: float | Tensor | None = None) -> Calibration:
        planes, mask, calibration = self.prepare(sample, looks, None)
        if self.tolerance == 0:
            return calibration
        with torch.no_grad():
            counts = self._run(planes, mask, calibration)[1]
        return replace(calibration, fitted={**calibration.fitted, "iterations": counts})

    def _run(
        self,
        planes: Tensor,
        mask: Tensor,
        calibration: Calibration,
        observe: Callable[[Iterate, Tensor], None] | None = None,
    ) -> tuple[Tensor, Tensor]:
        agreed = calibration.fitted.get("iterations")
        going = torch.ones(len(planes), dtype=torch.bool, device=planes.device)
        counts = torch.zeros_like(going, dtype=torch.int64)
        variable = planes
        for iterate in islice(self.iterates(planes, mask, calibration), self.iterations):
            if observe:
                observe(iterate, going)
            if self.tolerance == 0 or known_true(going):
                variable = iterate.variable
            else:
                variable = torch.where(going.view(-1, 1, 1, 1), iterate.variable, variable)
            counts = counts + going
            if self.tolerance > 0:
                with torch.no_grad():
                    going = going & (
                        iterate.residual() > self.tolerance if agreed is None else counts < agreed
                    )
                if has_values(going) and not going.any():
                    break
        return iterate.to_planes(variable), counts
