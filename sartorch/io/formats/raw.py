"""Uncompressed arrays in files, read and written by windows."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from math import prod
from pathlib import Path
from typing import IO, Literal

import numpy as np

from sartorch.tiling import Window

from ..paths import is_virtual
from ..raster import Band, Raster

Key = tuple[int | slice, ...]
_LINE_BYTES = 2**22


@dataclass(frozen=True)
class RawArray:
    """An array that starts `offset` bytes into a file."""

    path: Path
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: int = 0
    order: Literal["C", "F"] = "C"
    #: The latest lines of each plane, if they had to be unpacked or fetched: the next tile has the same.
    _lines: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def end(self) -> int:
        return self.offset + prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: Key) -> np.ndarray:
        if self._stream is None:
            # The map lasts for one read, since its pages count as this process's memory.
            values = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[key]
        else:
            key, way = (*key, *[slice(None)] * (len(self.shape) - len(key))), 1 if self.order == "C" else -1
            values = self._fetch(self._stream, self.offset, self.shape[::way], key[::way])
            values = values if way == 1 else values.T
        return np.array(values, dtype=self.dtype.newbyteorder("="), order="C")

    @cached_property
    def _stream(self) -> IO[bytes] | None:
        return self.path.open("rb") if is_virtual(self.path) else None

    def _fetch(self, stream: IO[bytes], offset: int, shape: tuple[int, ...], key: Key) -> np.ndarray:
        step = prod(shape[1:]) * self.dtype.itemsize
        if isinstance(key[0], int):
            return self._fetch(stream, offset + key[0] * step, shape[1:], key[1:])
        start, stop, _ = key[0].indices(shape[0])
        if step > _LINE_BYTES:
            return np.stack([self._fetch(stream, offset, shape, (i, *key[1:])) for i in range(start, stop)])
        first, lines = self._lines.get(offset, (0, np.empty(0)))
        if not first <= start <= stop <= first + len(lines):
            first, lines = start, np.empty((stop - start, *shape[1:]), self.dtype)
            stream.seek(offset + start * step)
            if stream.readinto(lines.reshape(-1).view(np.uint8)) != lines.nbytes:  # type: ignore[attr-defined]
                raise ValueError(f"{self.path} is truncated")
            self._lines[offset] = first, lines
        return lines[(slice(start - first, stop - first), *key[1:])]

    def check_length(self, origin: Path) -> None:
        """The file must end with the array, as the header `origin` describes it."""
        if (actual := self.path.stat().st_size) != self.end:
            problem = "is truncated or disagrees" if actual < self.end else "disagrees"
            raise ValueError(
                f"{self.path} {problem} with {origin.name}: it has {actual:,} bytes, but "
                f"{' x '.join(map(str, self.shape))} values of {self.dtype.itemsize} bytes need {self.end:,}"
            )

    def allocate(self, header: bytes = b"") -> None:
        with self.path.open("wb") as stream:
            stream.write(header)
            stream.truncate(self.end)

    def write(self, window: Window, values: np.ndarray, row_axis: int) -> None:
        """Store a window, whose rows and columns are the axes `row_axis` and the next."""
        height, width = self.shape[row_axis : row_axis + 2]
        pixel = prod(self.shape[row_axis + 2 :]) * self.dtype.itemsize
        values = np.ascontiguousarray(values, self.dtype)
        # Whole rows lie end to end, and go in one piece.
        planes = values.reshape(
            prod(self.shape[:row_axis]), 1 if window.width == width else window.height, -1
        )
        # Plain writes report a full disk as an error, where a memory map would crash.
        with self.path.open("r+b", buffering=0) as stream:
            file = stream.fileno()
            for index, plane in enumerate(planes):
                start = self.offset + ((index * height + window.row) * width + window.column) * pixel
                for offset, line in zip(count(start, width * pixel), plane.view(np.uint8)):
                    written = _write_at(file, line, offset)
                    while written < len(line):
                        written += _write_at(file, line[written:], offset + written)


def _seek_and_write(file: int, content: np.ndarray, offset: int) -> int:
    os.lseek(file, offset, os.SEEK_SET)
    return os.write(file, content.data)


# One call to the system in place of two, where there is such a call.
_write_at = getattr(os, "pwrite", _seek_and_write)


class RawRaster(Raster):
    """One band that fills a file, as the file `origin` describes it. A pair of integers is complex."""

    def __init__(
        self, path: Path, format: str, shape: tuple[int, int], dtype: np.dtype, origin: Path
    ) -> None:
        stored = np.dtype(np.complex64) if dtype.names else dtype.newbyteorder("=")
        super().__init__(path, format, shape, [Band("", stored)])
        self._array = RawArray(path, dtype, shape)
        self._array.check_length(origin)
        self.files.append(origin)

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        values = self._array[window.slices]
        if values.dtype.names:
            values = values["real"].astype(np.float32) + 1j * values["imag"].astype(np.float32)
        return [values] * len(indexes)
