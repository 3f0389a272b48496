"""MATLAB's .mat files: versions 4 to 7 through SciPy, read whole, and 7.3 as HDF5."""

import re
import zlib
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np
import scipy.io

from ..raster import MAX_PIECE_BYTES, Raster, RasterSpec
from .arrays import RECORD, open_variables
from .npz import NpzSink

_MAX_VARIABLE_BYTES = 2**31


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    with path.open("rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            from . import hdf5

            return hdf5.open_raster(path, dataset, "mat")
    try:
        with path.open("rb") as stream:
            listed = scipy.io.whosmat(stream)
            too_large = [name for name, shape, _ in listed if prod(shape) * 8 > MAX_PIECE_BYTES]
            content = {} if too_large else scipy.io.loadmat(stream)
    except (
        scipy.io.matlab.MatReadError,
        OSError,
        ValueError,
        TypeError,
        IndexError,
        zlib.error,
    ) as error:
        raise ValueError(f"{path} is truncated or not a .mat file: {error}") from error
    if too_large:
        raise ValueError(
            f"{path}: {too_large[0]} claims more than {MAX_PIECE_BYTES // 8:,} values, the limit "
            "in a .mat file; save it with -v7.3"
        )
    variables = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    record = variables.get(RECORD)
    text = str(record[0]) if record is not None and record.dtype.kind == "U" and record.size else ""
    return open_variables(path, "mat", variables, dataset, text)


class MatSink(NpzSink):
    """A version 5 file."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        if 2 * prod(spec.shape) * len(spec.names) * spec.dtype.itemsize > _MAX_VARIABLE_BYTES:
            raise ValueError("this scene is too large for a .mat file; write .h5, .npy or .tif")
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", spec.storage.variable, re.ASCII):
            spec = replace(spec, storage=replace(spec.storage, variable=""))
        super().__init__(path, spec)

    def _pack(self, path: Path, record: str) -> None:
        content = {variable.name: array[()] for variable, array in self._arrays.items()}
        scipy.io.savemat(path, {**content, RECORD: record}, appendmat=False, long_field_names=True)
