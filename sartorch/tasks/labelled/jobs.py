"""Work on labelled pixels, as the eager and the lazy path both see it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr

from sartorch.tasks.labelled.axes import Axes, Dims

#: ``pixels``, and ``looks`` and ``noise``, which may also be numbers or None.
Inputs = dict[str, Any]


class Job(ABC):
    """Fitted once to a scene, then applied to any part of it that is padded by ``halo``.

    Its methods get NumPy arrays, in the order of ``axes``.

    Attributes:
        outputs: the dimensions and the type of each result.
        apart: the leading dimensions along which every image has a fit of its own.
    """

    axes: Axes
    outputs: list[tuple[Dims, Any]]
    apart: Dims = ()
    halo: int
    alignment: int = 1

    @abstractmethod
    def fit(self, pixels: np.ndarray, looks: Any, noise: Any) -> Any:
        """What is scene-wide, from a scene or from a mosaic of its windows parted by NaN."""

    @abstractmethod
    def apply(self, pixels: np.ndarray, looks: Any, noise: Any, fitted: Any = None) -> list[np.ndarray]:
        """The results. Without ``fitted`` the pixels are a whole scene."""


def select(inputs: Inputs, indexes: dict) -> Inputs:
    return {
        name: x.isel(indexes, missing_dims="ignore") if isinstance(x, xr.Variable) else x
        for name, x in inputs.items()
    }


def as_arrays(inputs: Inputs, axes: Axes) -> dict[str, Any]:
    """Pixels in the solvers' order, and the others as a number, one per image, or a raster of each image."""
    pixels = inputs["pixels"].transpose(*axes.dims, missing_dims="ignore")
    arrays = {"pixels": pixels.values}
    for name in ("looks", "noise"):
        values = inputs[name]
        if isinstance(values, xr.Variable):
            dims = axes.leading if set(axes.grid).isdisjoint(values.dims) else axes.leading + axes.grid
            sizes = {dim: size for dim, size in pixels.sizes.items() if dim in dims}
            values = np.array(values.set_dims(sizes).values) if sizes else float(values)
        arrays[name] = values
    return arrays
