"""Speckle, and noise-free scenes to put it on."""

from sartorch.speckle.simulation.sampling import (
    Correlation,
    Seed,
    look_weights,
    make_generator,
    simulate,
    single_look,
)

__all__ = ["Correlation", "Seed", "look_weights", "make_generator", "simulate", "single_look"]
