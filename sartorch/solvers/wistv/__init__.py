"""WisTV-FRAM: the solver, its two steps and its normalisations."""

from sartorch.solvers.wistv.solver import NORMALISATIONS, State, WisTV

__all__ = ["NORMALISATIONS", "State", "WisTV"]
