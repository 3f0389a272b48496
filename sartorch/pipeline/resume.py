"""Finished tiles on disk, from which a killed run goes on."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

import sartorch
from sartorch.io.atomic import workspace_of
from sartorch.tiling import Tile

#: The result of a tile: one array, or several layers.
Layers = np.ndarray | tuple[np.ndarray, ...]

_FORMAT_VERSION = 2
_DAMAGED = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile)


def fingerprint(files: Iterable[Path]) -> str:
    """Changes when the name, size or modification time of one of the files does."""
    states = [(file.name, file.stat()) for file in files if file.is_file()]
    return _digest([(name, state.st_size, state.st_mtime_ns) for name, state in states])


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]


class TileCache:
    """The tiles of one output, under a `key` that holds everything on which they depend.

    Create it while the output is being written: that locks the hidden folder in which it lies, and
    removes it when the output appears. Tiles made under another key or version are deleted.

    A tile is an .npz file. Its checksums find one that a power cut spoiled, so none is flushed to the disk.
    """

    def __init__(self, output: Path, key: Mapping[str, object]) -> None:
        self.workspace = workspace = workspace_of(output)
        self._folder = workspace / f"tiles-{_FORMAT_VERSION}-{_digest([dict(key), sartorch.__version__])}"
        for other in workspace.glob("tiles-*"):
            if other != self._folder:
                shutil.rmtree(other)
        self.reused = 0

    def _path(self, tile: Tile) -> Path:
        return self._folder / ("-".join(map(str, (*tile.core, *tile.padded))) + ".tile")

    def load(self, tile: Tile) -> Layers | None:
        """The tile's core, or None if it is not there or is damaged."""
        try:
            with self._path(tile).open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                core: Layers = saved["core"] if "core" in saved else tuple(saved.values())
        except _DAMAGED:
            return None
        self.reused += 1
        return core

    def load_layers(self, tile: Tile, numbers: Iterable[int]) -> list[np.ndarray]:
        """Some layers of a tile that was saved."""
        try:
            with self._path(tile).open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                return [saved[f"arr_{number}"] for number in numbers]
        except _DAMAGED as error:
            raise OSError(f"the finished tile {self._path(tile)} is damaged; run again") from error

    def save(self, tile: Tile, core: Layers) -> None:
        part = self._path(tile).with_suffix(".part")
        try:
            self._folder.mkdir(exist_ok=True)
            with part.open("wb") as stream:
                if isinstance(core, tuple):
                    np.savez(stream, *core)
                else:
                    np.savez(stream, core=core)
        except OSError as error:
            part.unlink(missing_ok=True)
            reason = error.strerror or "is the disk full?"
            raise OSError(f"cannot write to {self._folder.parent}: {reason}") from error
        part.replace(self._path(tile))

    def stored_bytes(self) -> int:
        return sum(file.stat().st_size for file in self._folder.glob("*.tile"))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


@contextmanager
def shared_cache(name: Path, key: Mapping[str, object]) -> Iterator[TileCache]:
    """The tiles of several outputs, beside `name`. They are removed once the block succeeds."""
    workspace = workspace_of(name)
    workspace.mkdir(parents=True, exist_ok=True)
    lock = FileLock(workspace / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another run is writing to {name.parent}") from None
    try:
        cache = TileCache(name, key)
        yield cache
        cache.clear()
    finally:
        lock.release()
        with suppress(OSError):
            (workspace / "lock").unlink(missing_ok=True)
            workspace.rmdir()


def check_space(output: Path, needed: int) -> None:
    """Fail now if not even the finished tiles, which are stored uncompressed, have room."""
    folder = next(path for path in (output.resolve(), *output.resolve().parents) if path.is_dir())
    if needed > (free := shutil.disk_usage(folder).free):
        raise OSError(f"{output} needs over {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free")
