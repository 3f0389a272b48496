"""What a solver is given of one window."""

from typing import NamedTuple

import numpy as np

from sartorch.io.scene import Scene
from sartorch.tiling import Window

#: Looks or a noise floor: None to estimate it, a number, or a raster (..., h, w).
Known = float | np.ndarray | None


class Patch(NamedTuple):
    """Real pixels (..., h, w) or matrices (..., h, w, D, D), with NaN as nodata, and their noise model."""

    pixels: np.ndarray
    looks: Known = None
    noise: Known = None

    def crop(self, window: Window) -> "Patch":
        return Patch._make(window.crop(part) if isinstance(part, np.ndarray) else part for part in self)

    def image(self, index: int) -> "Patch":
        """One of the images along the first axis. A raster has one band for each, or one for all."""
        return Patch._make(part[index % len(part)] if isinstance(part, np.ndarray) else part for part in self)


def as_patch(scene: Scene) -> Patch:
    """The images (C, h, w) or (1, h, w, D, D) of a scene, with the product's own looks and noise.

    Results depend on the polarimetric basis, so coherency matrices are solved as covariances.
    """
    looks = 1.0 if scene.metadata.single_look else None if scene.looks is None else scene.looks[None]
    if not scene.is_covariance:
        return Patch(scene.pixels, looks, scene.noise)
    noise = None if scene.noise is None else scene.noise.mean(0, keepdims=True)
    return Patch(scene.in_basis("C").pixels[None], looks, noise)


def has_data(pixels: np.ndarray) -> np.ndarray:
    """Where the images (..., h, w) or (..., h, w, D, D) have data, as (..., h, w)."""
    return np.asarray(np.isfinite(pixels[..., 0, 0].real if np.iscomplexobj(pixels) else pixels))
