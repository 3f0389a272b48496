"""Cutting a scene into tiles that overlap."""

from typing import NamedTuple

import numpy as np

from sartorch.io.window import Window, covering_windows


class Tile(NamedTuple):
    """`padded` is read and computed on; of the result, only `core` is kept."""

    core: Window
    padded: Window

    def crop(self, result: np.ndarray) -> np.ndarray:
        """The core of a result on `padded`: real (..., h, w), or complex (..., h, w, D, D)."""
        return self.core.relative_to(self.padded).crop(result)


def plan_tiles(shape: tuple[int, int], size: int, halo: int, alignment: int = 1) -> list[Tile]:
    """Tiles, row by row, whose cores of about `size` a side cover the image without overlap.

    Each is padded by at least `halo` inside the image, and starts at multiples of `alignment`.
    """
    if size < 1:
        raise ValueError(f"the tile size must be positive, not {size}")
    halo = _round_up(halo, alignment)

    def core_length(length: int) -> int:
        if length <= size + 2 * halo:
            return length
        # Equal shares leave no sliver at the end that would be nearly all halo.
        count = -(-length // size)
        return _round_up(-(-length // count), alignment)

    cores = covering_windows(shape, core_length(shape[0]), core_length(shape[1]))
    return [Tile(core, core.grown(halo, shape)) for core in cores]


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step
