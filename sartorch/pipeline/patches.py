"""What a solver is given of one window, and where it comes from."""

from typing import NamedTuple, Protocol

import numpy as np

from sartorch.tiling import Window


class Patch(NamedTuple):
    """Real pixels (..., h, w) or matrices (..., h, w, D, D), with NaN as nodata.

    `looks` and `noise` are rasters (..., h, w), where the product or the user gives them.
    """

    pixels: np.ndarray
    looks: np.ndarray | None = None
    noise: np.ndarray | None = None

    def crop(self, window: Window) -> "Patch":
        return Patch._make(None if layer is None else window.crop(layer) for layer in self)


class PatchReader(Protocol):
    """A scene or a series, read by windows. `planes` counts the real numbers in a pixel."""

    shape: tuple[int, int]
    planes: int

    def read(self, window: Window) -> Patch: ...


def has_data(pixels: np.ndarray) -> np.ndarray:
    """Where the images (..., h, w) or (..., h, w, D, D) have data, as (..., h, w)."""
    return np.asarray(np.isfinite(pixels[..., 0, 0].real if np.iscomplexobj(pixels) else pixels))
