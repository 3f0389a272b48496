"""The random choices that go into one scene."""

import torch
from torch import Tensor

from sartorch.speckle.simulation.textures import fractal, log_uniform, uniform

from ..patterns import MOST_PARCELS, chance, parcel_crop


class Dice:
    """Numbers, and patterns ``(side, side)``, from one generator."""

    def __init__(self, side: int, generator: torch.Generator) -> None:
        self.side, self.generator = side, generator

    def chance(self, probability: float) -> bool:
        return chance(self.generator, probability)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return uniform(self.generator, low, high)

    def log_uniform(self, low: float, high: float) -> float:
        return log_uniform(self.generator, low, high)

    def normal(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=dtype)

    def factor(self, deviation: float) -> float:
        """A log-normal factor."""
        return float((deviation * self.normal()).exp())

    def field(self, slope: float, grain: float = 0.0) -> Tensor:
        """A Gaussian field of unit variance."""
        return fractal(1, self.side, self.generator, slope, grain)[0]

    def by_parcel(self, count: int) -> Tensor:
        """``count`` maps with one normal value per parcel."""
        return self.normal(count, MOST_PARCELS + 1)[:, parcel_crop(self.side, self.generator)]

    def region(self) -> Tensor:
        """Some parcels, or a lake with a smooth or a ragged shore."""
        pattern = self.by_parcel(1)[0] if self.chance(0.4) else self.field(self.uniform(1.6, 3))
        return pattern > self.uniform(-0.7, 1.1)

    def half(self) -> Tensor:
        """One side of a straight line."""
        axis, normal = torch.arange(self.side) - self.side / 2, self.normal(2)
        normal = normal / normal.norm() if self.chance(0.6) else (normal.abs() == normal.abs().max()).float()
        return axis[:, None] * normal[0] + axis * normal[1] > self.uniform(-0.3, 0.3) * self.side

    def points(self, count: int) -> Tensor:
        """About ``count`` single pixels."""
        return torch.rand(self.side, self.side, generator=self.generator) < count / self.side**2
