"""Uncompressed arrays in files, read and written by windows."""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal

import numpy as np

from ..window import Window


@dataclass(frozen=True)
class RawArray:
    """An array that starts `offset` bytes into a file."""

    path: Path
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: int = 0
    order: Literal["C", "F"] = "C"

    @property
    def end(self) -> int:
        return self.offset + prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        # The map lasts for one read, since its pages count as this process's memory.
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[key], dtype=self.dtype.newbyteorder("="), order="C")

    def allocate(self, header: bytes = b"") -> None:
        with self.path.open("wb") as stream:
            stream.write(header)
            stream.truncate(self.end)

    def write(self, window: Window, values: np.ndarray, row_axis: int) -> None:
        """Store a window, whose rows and columns are the axes `row_axis` and the next."""
        height, width = self.shape[row_axis : row_axis + 2]
        pixel = prod(self.shape[row_axis + 2 :]) * self.dtype.itemsize
        values = np.ascontiguousarray(values, self.dtype)
        planes = values.reshape(prod(self.shape[:row_axis]), window.height, -1)
        # Plain writes report a full disk as an error, where a memory map would crash.
        with self.path.open("r+b") as stream:
            for index, plane in enumerate(planes):
                for row, line in enumerate(plane, start=index * height + window.row):
                    stream.seek(self.offset + (row * width + window.column) * pixel)
                    stream.write(line.data)
