"""Despecklers of time series, in which every date borrows from the others."""

from sartorch.solvers.series.guided import SeriesDespeckler
from sartorch.solvers.series.quegan import Quegan

__all__ = ["Quegan", "SeriesDespeckler"]
