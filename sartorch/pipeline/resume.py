"""Finished tiles on disk, from which a killed run goes on."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from sartorch.io.atomic import workspace_of
from sartorch.tiling import Tile

_FORMAT_VERSION = 1


def fingerprint(files: Iterable[Path]) -> str:
    """Changes when the name, size or modification time of one of the files does."""
    states = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]
    return _digest(states)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]


class TileCache:
    """The tiles of one output, under a `key` that holds everything on which they depend.

    Create it while the output is being written: that locks the hidden folder in which it lies, and
    removes it when the output appears. Tiles made under another key are deleted.
    """

    def __init__(self, output: Path, key: Mapping[str, object]) -> None:
        workspace = workspace_of(output)
        self._folder = workspace / f"tiles-{_FORMAT_VERSION}-{_digest(dict(key))}"
        for other in workspace.glob("tiles-*"):
            if other != self._folder:
                shutil.rmtree(other)
        self.reused = 0

    def _path(self, tile: Tile) -> Path:
        return self._folder / ("-".join(map(str, (*tile.core, *tile.padded))) + ".tile")

    def load(self, tile: Tile) -> np.ndarray | None:
        """The tile's core, or None if it is not there or is damaged."""
        try:
            core: np.ndarray = np.load(self._path(tile), allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        self.reused += 1
        return core

    def save(self, tile: Tile, core: np.ndarray) -> None:
        part = self._path(tile).with_suffix(".part")
        try:
            self._folder.mkdir(exist_ok=True)
            with part.open("wb") as stream:
                np.save(stream, np.ascontiguousarray(core))
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            part.unlink(missing_ok=True)
            reason = error.strerror or "is the disk full?"
            raise OSError(f"cannot write to {self._folder.parent}: {reason}") from error
        part.replace(self._path(tile))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
