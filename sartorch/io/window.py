"""Rectangles of pixels."""

from __future__ import annotations

from collections.abc import Iterator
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
