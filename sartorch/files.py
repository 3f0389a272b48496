"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

#: Given an output's path, the files there that belong to an old result, the one that opens it first.
Stale = Callable[[Path], list[Path]]
#: A matrix folder or a Zarr store does not open without these.
_KEYSTONES = ("C11", "T11", ".zgroup")


def check_output(path: str | os.PathLike[str], overwrite: bool = False, inputs: Iterable[Path] = ()) -> None:
    """Raise ValueError if writing `path` would replace an input, or a result without leave."""
    path = Path(path)
    _check_not_input(path, _identities(inputs))
    if path.exists() and not overwrite and not (path.is_dir() and not any(path.iterdir())):
        raise ValueError(f"{path} exists; pass --overwrite to replace it")


@contextmanager
def atomic_output(
    path: str | os.PathLike[str],
    overwrite: bool = False,
    inputs: Iterable[Path] = (),
    stale: Stale = lambda path: [],
) -> Iterator[Path]:
    """Yield a path to write a file or folder to, and move that to `path` if the block succeeds.

    The yielded path has the final name, in a hidden folder beside `path`. Files written next to
    it, such as headers, are moved too, and first. What a killed run left there is cleared. Of a folder
    that is replaced, only the files that `stale` lists and those of the same names are lost.

    Example:
        with atomic_output("wake.json", overwrite, inputs=scene.metadata.files) as staged:
            staged.write_text(text)
    """
    inputs = list(inputs)
    check_output(path, overwrite, inputs)
    path = Path(path).resolve()
    workspace = workspace_of(path)
    stage = workspace / "stage"
    workspace.mkdir(parents=True, exist_ok=True)
    lock = FileLock(workspace / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another run is writing {path}") from None
    try:
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir()
        yield stage / path.name
        check_output(path, overwrite, inputs)
        _publish(stage / path.name, path, _identities(inputs), stale(path))
        shutil.rmtree(workspace, ignore_errors=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            (workspace / "lock").unlink(missing_ok=True)
            workspace.rmdir()  # It stays if it holds finished tiles to resume from.


def workspace_of(path: Path) -> Path:
    """The hidden folder in which `path` is made. It is removed once `path` appears."""
    path = path.resolve()
    return path.with_name(f".{path.name}.partial")


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """Devices and inodes, which see through links and through file systems that ignore case."""
    found = set()
    for path in paths:
        with suppress(OSError):
            status = Path(path).stat()
            found.add((status.st_dev, status.st_ino))
    return found


def _check_not_input(path: Path, inputs: set[tuple[int, int]]) -> None:
    if _identities([path]) & inputs:
        raise ValueError(f"{path} is an input, and is never replaced; choose another output")


def _publish(staged: Path, path: Path, inputs: set[tuple[int, int]], stale: list[Path]) -> None:
    if not staged.exists():
        raise OSError(f"nothing was written for {path}")
    sidecars = [entry for entry in staged.parent.iterdir() if entry != staged]
    moves = [move for entry in [*sidecars, staged] for move in _moves(entry, path.parent)]
    if len(moves) > 1 and not path.is_dir():
        stale = [path, *stale]
    for target in [*stale, *(target for _, target in moves)]:
        _check_not_input(target, inputs)
    for file in staged.parent.rglob("*"):
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
    # What makes the old result readable goes first, and what makes the new one so comes last.
    for file in stale:
        file.unlink(missing_ok=True)
    for source, target in moves:
        source.replace(target)


def _moves(source: Path, folder: Path) -> list[tuple[Path, Path]]:
    """The renames that put `source` in `folder`. Other files in an existing folder are kept."""
    target = folder / source.name
    if target.exists() and source.is_dir() != target.is_dir():
        kinds = ("file", "folder") if source.is_dir() else ("folder", "file")
        raise ValueError("{} is a {}, but the result is a {}".format(target, *kinds))
    if not target.is_dir():
        return [(source, target)]
    entries = sorted(source.iterdir(), key=lambda entry: entry.stem in _KEYSTONES)
    return [move for entry in entries for move in _moves(entry, target)]
