"""Rectangles of pixels, and cutting an image into tiles that overlap. Every layer may use it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """The pixels of `height` rows from `row` on, and of `width` columns from `column` on."""

    row: int
    column: int
    height: int
    width: int

    @classmethod
    def whole(cls, shape: tuple[int, int]) -> Window:
        return cls(0, 0, *shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.column, self.column + self.width)

    def grown(self, margin: int, shape: tuple[int, int]) -> Window:
        """This window with `margin` more pixels on each side, cut to an image of `shape`."""
        top, left = max(self.row - margin, 0), max(self.column - margin, 0)
        bottom = min(self.row + self.height + margin, shape[0])
        right = min(self.column + self.width + margin, shape[1])
        return Window(top, left, bottom - top, right - left)

    def relative_to(self, outer: Window) -> Window:
        return Window(self.row - outer.row, self.column - outer.column, self.height, self.width)

    def scaled(self, factor: int) -> Window:
        """The same ground on a grid with `factor` times as many rows and columns."""
        return Window(*(factor * number for number in self))

    def overlap(self, other: Window) -> Window | None:
        """The pixels that both hold, or None if there are none."""
        top, left = max(self.row, other.row), max(self.column, other.column)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.column + self.width, other.column + other.width)
        return Window(top, left, bottom - top, right - left) if bottom > top and right > left else None

    def check_inside(self, shape: tuple[int, int]) -> None:
        if min(self.shape) < 1 or self.grown(0, shape) != self:
            raise ValueError(f"{self} does not lie inside the {shape[0]} x {shape[1]} image")

    def crop(self, pixels: np.ndarray) -> np.ndarray:
        """A view of this window in real (..., H, W) or complex (..., H, W, D, D) pixels."""
        rows, columns = self.slices
        if np.iscomplexobj(pixels) and pixels.ndim >= 4:
            return pixels[..., rows, columns, :, :]
        return pixels[..., rows, columns]


def spread_windows(shape: tuple[int, int], size: int, count: int) -> list[Window]:
    """About `count` disjoint windows of `size` pixels a side, evenly spread, corners included."""
    height, width = min(size, shape[0]), min(size, shape[1])
    rows = int(np.clip(round((count * shape[0] / shape[1]) ** 0.5), 1, shape[0] // height))
    columns = int(np.clip(count // rows, 1, shape[1] // width))
    return [
        Window(int(row), int(column), height, width)
        for row in np.linspace(0, shape[0] - height, min(rows, count))
        for column in np.linspace(0, shape[1] - width, columns)
    ]


def covering_windows(shape: tuple[int, int], height: int, width: int) -> Iterator[Window]:
    """Disjoint windows that cover an image, row by row."""
    for row in range(0, shape[0], height):
        for column in range(0, shape[1], width):
            yield Window(row, column, min(height, shape[0] - row), min(width, shape[1] - column))


class Tile(NamedTuple):
    """`padded` is read and computed on; of the result, only `core` is kept."""

    core: Window
    padded: Window

    @property
    def inner(self) -> Window:
        """Where the core lies in a result on `padded`."""
        return self.core.relative_to(self.padded)

    def scaled(self, factor: int) -> Tile:
        """This tile in a result with `factor` times as many rows and columns."""
        return Tile(self.core.scaled(factor), self.padded.scaled(factor))

    def crop(self, result: np.ndarray) -> np.ndarray:
        """The core of a result on `padded`: real (..., h, w), or complex (..., h, w, D, D)."""
        return self.inner.crop(result)


def plan_tiles(
    shape: tuple[int, int], size: int | tuple[int, int], halo: int, alignment: int = 1
) -> list[Tile]:
    """Tiles, row by row, whose cores of about `size` a side cover the image without overlap.

    Each is padded by at least `halo` inside the image, and starts at multiples of `alignment`. All have
    one padded shape, so that any of them make a batch: those at an edge have the larger core.
    """
    sizes = size if isinstance(size, tuple) else (size, size)
    if min(sizes) < 1:
        raise ValueError(f"the tile size must be positive, not {size}")
    rows, columns = (_cut(*axis, halo, alignment) for axis in zip(shape, sizes, strict=True))
    return [
        Tile(*(Window(y.start, x.start, len(y), len(x)) for y, x in zip(down, across, strict=True)))
        for down, across in product(rows, columns)
    ]


def largest_core(shape: tuple[int, int], pixels: int, halo: int, alignment: int = 1) -> tuple[int, int]:
    """The `size` for `plan_tiles` that wastes least on overlap, with about `pixels` in a padded tile at most.

    A core is never narrower than twice the halo, however few the pixels.
    """
    margin = 2 * _round_up(halo, alignment)
    least = max(margin, 16)
    spans = [max(length - margin, 1) for length in shape]
    choices = []
    for rows in range(1, -(-spans[0] // least) + 1):
        height = -(-spans[0] // rows)
        widest = pixels // min(height + margin, shape[0]) - margin
        columns = -(-spans[1] // max(widest, least))
        work = (shape[0] + margin * (rows - 1)) * (shape[1] + margin * (columns - 1))
        width = -(-spans[1] // columns)
        excess = max(min(height + margin, shape[0]) * min(width + margin, shape[1]) - pixels, 0)
        choices.append((excess, work, height + width, (height, width)))
    return min(choices)[-1]


def _cut(length: int, size: int, halo: int, alignment: int) -> list[tuple[range, range]]:
    """The cores and the padded spans along one axis."""
    halo = _round_up(halo, alignment)
    count = -(-(length - 2 * halo) // _round_up(size, alignment))
    # In units of the alignment: how far the last tile starts from the first. No step may leave a gap.
    units = (length - 2 * halo) // alignment
    travel = units - -(-units // max(count, 1))
    if count <= 1 or travel < 1:
        return [(range(length), range(length))]
    starts = sorted({alignment * (travel * number // (count - 1)) for number in range(count)})
    edges = [0, *(start + halo for start in starts[1:]), length]
    side = length - starts[-1]
    return [
        (range(*core), range(start, start + side))
        for core, start in zip(pairwise(edges), starts, strict=True)
    ]


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step
