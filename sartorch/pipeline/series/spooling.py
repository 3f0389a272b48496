"""Decompressing each block of a date once, where no cache could hold a row of tiles of all dates."""

from pathlib import Path

import numpy as np

from sartorch.io.reading import SceneReader
from sartorch.pipeline.patches import Patch, as_patch
from sartorch.tiling import Window

_STRIP_VALUES = 2**21


class Spool:
    """Reads a scene by strips of whole blocks, and keeps in `folder` those that a row of tiles needs.

    Windows should come from the top down: a strip above the latest window is deleted.
    """

    def __init__(self, reader: SceneReader, block_height: int, folder: Path) -> None:
        self._reader, self._folder = reader, folder
        self._height = block_height * max(
            _STRIP_VALUES // (block_height * reader.shape[1] * reader.planes), 1
        )
        self._strips: dict[int, Path] = {}
        folder.mkdir(parents=True)

    def read(self, window: Window) -> Patch:
        first, last = window.row // self._height, (window.row + window.height - 1) // self._height
        for number in [number for number in self._strips if number < first]:
            self._strips.pop(number).unlink()
        parts = []
        for number in range(first, last + 1):
            strip = Window(number * self._height, 0, self._height, self._reader.shape[1])
            if shared := strip.overlap(window):
                parts.append(shared.relative_to(strip).crop(self._mapped(number, strip)))
        return Patch(np.concatenate(parts, axis=1))

    def _mapped(self, number: int, strip: Window) -> np.ndarray:
        if number not in self._strips:
            pixels = as_patch(self._reader.read(strip.grown(0, self._reader.shape))).pixels
            path = self._folder / f"{number}.rows"
            try:
                with path.open("wb") as stream:
                    np.save(stream, pixels)
            except OSError as error:
                reason = error.strerror or "is the disk full?"
                raise OSError(f"cannot write to {self._folder.parent}: {reason}") from error
            self._strips[number] = path
        mapped: np.ndarray = np.load(self._strips[number], mmap_mode="r")
        return mapped
