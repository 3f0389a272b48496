"""WisTV-FRAM: Nie, Zhang, Chen and Qiao, "A new algorithm for optimizing TV-based PolSAR despeckling
model"."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, identity, trace, unpack
from sartorch.solvers.despeckler import Calibration
from sartorch.solvers.iterative import Iterate, IterativeDespeckler
from sartorch.solvers.variational import check_positive, grain, valid_gradient
from sartorch.solvers.wistv.normalisation import by_pilot, by_sigmoid, sigmoid_slope
from sartorch.solvers.wistv.steps import dual_step, pack_factor, primal_step

NORMALISATIONS = ("pilot", "sigmoid")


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

    >>> clean = WisTV()(torch.eye(3, dtype=torch.complex64).expand(16, 16, 3, 3), looks=4)
    """

    halo = 48

    def __init__(
        self,
        weight: float | None = None,
        delta: float = 0.2,
        rho: float = 5.0,
        normalisation: str = "pilot",
        iterations: int = 60,
        *,
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__(iterations, tolerance)
        for name, value in {"weight": weight, "delta": delta, "rho": rho}.items():
            check_positive(name, value)
        if normalisation not in NORMALISATIONS:
            raise ValueError(
                f"unknown normalisation {normalisation!r}; choose from {', '.join(NORMALISATIONS)}"
            )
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

    def iterates(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Iterator[Iterate]:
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
        for _ in range(self.iterations):
            state = self.step(state, data, weight)
            objective = partial(_objective, state.covariance, data, weight)
            yield Iterate(state.covariance, undo, objective, partial(_relative_change, state, mask))

    def step(self, state: State, data: Tensor, weight: Tensor) -> State:
        """Lines 5 to 7 of Algorithm 1. ``weight`` ``(B, 1, H, W)`` is lambda, and zero at nodata."""
        dual = dual_step(state.dual, state.covariance, state.previous, weight, self.rho)
        factor, covariance = primal_step(state.factor, data, dual, weight, self.rho, self.delta)
        return State(factor, dual, covariance, state.covariance)


def _objective(covariance: Tensor, data: Tensor, weight: Tensor) -> Tensor:
    """Eq. 5."""
    logs = map_planes("log", covariance)
    misfit = trace(logs) + (map_planes("exp", -logs) * data).sum(1, keepdim=True)
    variation = valid_gradient(covariance, weight > 0).square().sum((1, 2)).sqrt()
    return (weight * misfit).sum((1, 2, 3)) + variation.sum((1, 2))


def _relative_change(state: State, mask: Tensor) -> Tensor:
    change, size = (
        (x * mask).flatten(1).norm(dim=1) for x in (state.covariance - state.previous, state.previous)
    )
    return change / size.clamp(min=torch.finfo(size.dtype).tiny)
