"""WisTV-FRAM: Nie, Zhang, Chen and Qiao, "A new algorithm for optimizing TV-based PolSAR despeckling
model"."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sartorch import checks
from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, identity, unpack
from sartorch.prox.wishart_likelihood import negative_log_likelihood
from sartorch.solvers.despeckler import Calibration
from sartorch.solvers.iterative import IterativeDespeckler
from sartorch.solvers.variational import grain, valid_gradient
from sartorch.solvers.wistv.normalisation import by_pilot, by_sigmoid, sigmoid_slope
from sartorch.solvers.wistv.steps import dual_step, pack_factor, primal_step

NORMALISATIONS = ("pilot", "sigmoid")


class Problem(NamedTuple):
    """The normalised data, lambda ``(B, 1, H, W)``, which is zero at nodata, and the way back to the data."""

    data: Tensor
    weight: Tensor
    mask: Tensor
    undo: Callable[[Tensor], Tensor]
    calibration: Calibration


class State(NamedTuple):
    """The paper's Phi and P, and its normalised covariance now and one iteration ago, all as planes."""

    factor: Tensor
    dual: Tensor
    covariance: Tensor
    previous: Tensor


class WisTV(IterativeDespeckler):
    """Total variation on the covariances themselves, under the Wishart likelihood (the paper's Algorithm 1).

    For normalised data Z, and with ``C = Phi Phi^H + delta I`` to keep C positive definite, it minimises
    ``lambda sum(tr(C^-1 Z) + log det C) + TV(C)``::

        P   <- the projection of P + grad(2 C - C_previous) / rho on the unit ball
        Phi <- the minimiser of a quadratic bound on the likelihood - <C, div P> + rho |Phi - Phi_previous|^2

    The defaults are not the paper's; :meth:`as_printed` gives those.

    Args:
        weight: lambda; a smaller one smooths more. By default it follows from D, the looks and the
            speckle's correlation.
        delta: the floor of the normalised eigenvalues. It also sets the pace of the iteration.
        rho: the inertia of both steps.
        normalisation: ``pilot`` whitens each pixel by a first estimate, and ``sigmoid`` is eqs. 3 and 4.
        iterations: the most iterations.
        tolerance: stop once the relative change of C is below this.
        learnable: give each iteration a trainable gain on lambda. All iterations then run.
        tied: there are no other weights to untie, so false is the same as ``learnable``.
        checkpoint: save memory in training by computing each iteration again in the backward pass.

    >>> clean = WisTV()(torch.eye(3, dtype=torch.complex64).expand(16, 16, 3, 3), looks=4)
    """

    halo = 48
    learnt: ClassVar = {"log_gains": ()}
    log_gains: Tensor | None

    def __init__(
        self,
        weight: float | None = None,
        delta: float = 0.2,
        rho: float = 5.0,
        normalisation: str = "pilot",
        iterations: int = 60,
        *,
        tolerance: float = 1e-3,
        learnable: bool = False,
        tied: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(iterations, tolerance, learnable=learnable, tied=tied, checkpoint=checkpoint)
        for name, value in {"weight": weight, "delta": delta, "rho": rho}.items():
            checks.positive(name, value)
        checks.one_of("normalisation", normalisation, NORMALISATIONS)
        if normalisation == "pilot" and delta >= 1:
            raise ValueError(f"delta must be below 1, the level of the normalised data, not {delta}")
        self.weight, self.delta, self.rho, self.normalisation = weight, delta, rho, normalisation

    @classmethod
    def as_printed(cls, weight: float = 0.005) -> "WisTV":
        """The settings of the paper's experiments."""
        return cls(weight, delta=1e-5, rho=2.0, normalisation="sigmoid", iterations=150, tolerance=1e-3)

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        fitted = {"slope": sigmoid_slope(planes, mask)} if self.normalisation == "sigmoid" else {}
        if self.weight is None or self.normalisation == "pilot":
            fitted["grain"] = grain(planes, mask, calibration)
        return fitted

    def begin(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> tuple[Problem, State]:
        looks, fitted = calibration.looks, calibration.fitted
        if self.normalisation == "pilot":
            data, start, undo = by_pilot(planes, mask, looks, fitted["grain"], self.delta)
        else:
            data, start, undo = by_sigmoid(planes, fitted["slope"])
        if self.weight is None:
            # Any more at D=1 would let the log-determinant pull dark pixels down to delta.
            weight = mask * (0.7 * looks**0.75 / (max(dimension(planes), 2) * fitted["grain"])).view(
                -1, 1, 1, 1
            )
        else:
            weight = mask.to(planes.dtype) * self.weight
        factor, covariance = (
            pack_factor(unpack(map_planes("sqrt", start))),
            start + self.delta * identity(start),
        )
        state = State(factor, torch.zeros_like(factor), covariance, covariance)
        return Problem(data, weight, mask, undo, calibration), state

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        """Lines 5 to 7 of Algorithm 1."""
        weight = problem.weight
        if self.log_gains is not None:
            weight = weight * self.log_gains[iteration].to(weight.dtype).exp()
        dual = dual_step(state.dual, state.covariance, state.previous, weight, self.rho)
        factor, covariance = primal_step(state.factor, problem.data, dual, weight, self.rho, self.delta)
        return State(factor, dual, covariance, state.covariance)

    def variable(self, state: State) -> Tensor:
        return state.covariance

    def to_planes(self, variable: Tensor, problem: Problem) -> Tensor:
        return problem.undo(variable)

    def objective(self, variable: Tensor, problem: Problem) -> Tensor:
        """Eq. 5."""
        misfit = negative_log_likelihood(map_planes("log", variable), problem.data)
        variation = valid_gradient(variable, problem.mask).square().sum((1, 2)).sqrt()
        return (problem.weight * misfit).sum((1, 2, 3)) + variation.sum((1, 2))

    def residual(self, state: State, problem: Problem) -> Tensor:
        """The relative change of C."""
        change, size = (
            (x * problem.mask).flatten(1).norm(dim=1)
            for x in (state.covariance - state.previous, state.previous)
        )
        return change / size.clamp(min=torch.finfo(size.dtype).tiny)
