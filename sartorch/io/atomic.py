"""Atomic outputs that also clear what belongs to the raster that they replace."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from .. import files
from ..files import check_output, workspace_of
from .formats.polsarpro import product_files

__all__ = ["atomic_output", "check_output", "workspace_of"]

#: GDAL would apply an old result's statistics, overviews or mask to the new one.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")


def atomic_output(
    path: str | os.PathLike[str], overwrite: bool = False, inputs: Iterable[Path] = ()
) -> AbstractContextManager[Path]:
    """Yield a path to write a file or folder to, and move that to `path` if the block succeeds.

    See `sartorch.files.atomic_output`.
    """
    return files.atomic_output(path, overwrite, inputs, _stale_files)


def _stale_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path.with_name(path.name + suffix) for suffix in _STALE_SIDECARS]
    if (path / ".zgroup").exists() or (path / "zarr.json").exists():
        return sorted(filter(Path.is_file, path.rglob("*")), key=lambda file: len(file.parts))
    return product_files(path)
