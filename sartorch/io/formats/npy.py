"""NumPy's .npy files. Nothing is ever unpickled."""

import io
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from sartorch.tiling import Window

from ..raster import Raster, RasterSpec, Sink, unfinished
from .arrays import ArrayRaster, Variable, apply_record, make_record, plan_variables, recorded_axes
from .raw import RawArray

_MAX_RECORD_BYTES = 2**24


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    try:
        if npy_format.read_magic(stream) == (1, 0):
            return npy_format.read_array_header_1_0(stream)
        return npy_format.read_array_header_2_0(stream)
    except (TokenError, SyntaxError) as error:
        raise ValueError("its header cannot be parsed") from error


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    with path.open("rb") as stream:
        try:
            shape, fortran, dtype = read_header(stream)
        except ValueError as error:
            raise ValueError(f"{path} is truncated or not a .npy file: {error}") from error
        array = RawArray(path, dtype, shape, stream.tell(), "F" if fortran else "C")
        if dtype.hasobject:
            raise ValueError(f"{path} holds pickled Python objects, which are never loaded")
        size = path.stat().st_size
        if size < array.end or min(shape, default=0) < 0:
            raise ValueError(
                f"{path} is truncated: it has {size:,} bytes, but {dtype.name} of shape {shape} "
                f"needs {array.end:,}"
            )
        stream.seek(array.end)
        text = _read_record(path, stream.read(_MAX_RECORD_BYTES))
    raster = ArrayRaster(path, "npy", array, axes=recorded_axes(text))
    apply_record(raster, text)
    return raster


def _read_record(path: Path, rest: bytes) -> str:
    """A result's record is a second array in the same file, which `numpy.load` passes over."""
    if not rest:
        return ""
    stream = io.BytesIO(rest)
    try:
        dtype = read_header(stream)[2]
    except ValueError:
        raise ValueError(f"{path} disagrees with its header: it is longer than its shape") from None
    return stream.read().decode("ascii", errors="replace") if dtype.kind == "S" else ""


def allocate(path: Path, variable: Variable) -> RawArray:
    """An empty .npy file for `variable`."""
    header = io.BytesIO()
    description = npy_format.dtype_to_descr(variable.dtype)
    npy_format.write_array_header_1_0(
        header, {"descr": description, "fortran_order": False, "shape": variable.shape}
    )
    array = RawArray(path, variable.dtype, variable.shape, header.tell())
    array.allocate(header.getvalue())
    return array


class NpySink(Sink):
    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        (self._variable,) = plan_variables(spec, several=False)
        self._array = allocate(unfinished(path), self._variable)

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        self._array.write(window, self._variable.arrange(planes), self._variable.row_axis)

    def finish(self) -> None:
        record = io.BytesIO()
        np.save(record, np.bytes_(make_record(self.spec, [self._variable])))
        with self._array.path.open("ab") as stream:
            stream.write(record.getvalue())
        self._array.path.rename(self.path)
