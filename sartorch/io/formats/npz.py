"""NumPy's .npz archives. The arrays that make the scene are read whole."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.tiling import Window

from ..raster import MAX_PIECE_BYTES, Raster, RasterSpec, Sink, unfinished
from . import npy
from .arrays import RECORD, make_record, open_variables, plan_variables


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or not an .npz file: {error}") from error


class _Member:
    """An array in the archive, loaded when first indexed."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, name: str) -> None:
        self._path, self._name = path, name
        with archive.open(name) as stream:
            self.shape, _, self.dtype = npy.read_header(stream)

    @cached_property
    def _values(self) -> np.ndarray:
        if prod(self.shape) * self.dtype.itemsize > MAX_PIECE_BYTES:
            raise ValueError(
                f"{self._path}: {self._name} claims the shape {self.shape}; the limit in an .npz "
                f"file is {MAX_PIECE_BYTES // 2**30} GiB, so save it as .npy"
            )
        with _archive(self._path) as archive, archive.open(self._name) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self._values[key])


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    with _archive(path) as archive:
        members = {
            name.removesuffix(".npy"): _Member(path, archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    has_record = RECORD in members and members[RECORD].dtype.kind == "U"
    text = str(members[RECORD][()]) if has_record else ""
    return open_variables(path, "npz", members, dataset, text)


class NpzSink(Sink):
    """Stages each variable as a .npy file, and packs them at the end."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        self._arrays = {
            variable: npy.allocate(unfinished(path.with_name(f"{path.name}.{number}")), variable)
            for number, variable in enumerate(plan_variables(spec, several=True))
        }

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        for variable, array in self._arrays.items():
            array.write(window, variable.arrange(planes), variable.row_axis)

    def finish(self) -> None:
        self._pack(unfinished(self.path), make_record(self.spec, list(self._arrays)))
        for array in self._arrays.values():
            array.path.unlink()
        unfinished(self.path).rename(self.path)

    def _pack(self, path: Path, record: str) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for variable, array in self._arrays.items():
                archive.write(array.path, f"{variable.name}.npy")
            with archive.open(f"{RECORD}.npy", "w") as stream:
                np.save(stream, np.str_(record))
