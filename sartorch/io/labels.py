"""The names and attributes of a netCDF or Zarr source, which its result inherits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Labelled(NamedTuple):
    """An array, the names of its dimensions if it has any, and its attributes."""

    array: Any
    dims: tuple[str, ...]
    attrs: Mapping[str, Any]

    def values(self) -> np.ndarray:
        return np.asarray(self.array[(slice(None),) * len(self.array.shape)])


class Template(NamedTuple):
    """An image without its pixels: `sizes` are those of its other dimensions, and `bands` lie along them."""

    dims: tuple[str, ...]
    sizes: Mapping[str, int]
    attrs: Mapping[str, Any]
    bands: tuple[str, ...]


class Labels(NamedTuple):
    """`grid` names the dimensions of rows and columns; `coordinates` are all the small variables."""

    grid: tuple[str, str] = ("y", "x")
    images: Mapping[str, Template] = {}
    coordinates: Mapping[str, Labelled] = {}
    attributes: Mapping[str, Any] = {}
