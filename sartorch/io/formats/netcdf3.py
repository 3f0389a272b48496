"""Classic netCDF files, through SciPy. Those of version 4 are HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..labels import Labelled
from ..paths import is_virtual
from ..raster import Raster
from .cf import reading as cf
from .hdf5_datasets import plain_value


class _Variable:
    """Classic files have no unsigned types, and mark them with an attribute."""

    def __init__(self, values: np.ndarray, is_unsigned: bool) -> None:
        self._values, self.shape = values, values.shape
        self.dtype = np.dtype(f"u{values.itemsize}") if is_unsigned else values.dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._values[key]).astype(self.dtype, copy=False)


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            file = scipy.io.netcdf_file(stream, mmap=not is_virtual(path))
            found, attributes = dict(file.variables), dict(file._attributes)
            file.close()  # The map lasts as long as the arrays that use it.
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise ValueError(f"{path} is truncated or not a netCDF file: {error}") from error
    variables = {}
    for name, variable in found.items():
        attrs = {key: plain_value(value) for key, value in variable._attributes.items()}
        values, dims = variable.data, variable.dimensions
        if values.dtype.kind == "S" and values.ndim == 2:  # Text is a row of characters.
            values, dims = (
                np.array([row.tobytes().rstrip(b"\0").decode(errors="replace") for row in values]),
                dims[:1],
            )
        is_unsigned = values.dtype.kind == "i" and str(attrs.pop("_Unsigned", "")).lower() == "true"
        if is_unsigned and "_FillValue" in attrs:
            attrs["_FillValue"] %= 256**values.itemsize
        variables[name] = Labelled(_Variable(values, is_unsigned), dims, attrs)
    plain = {key: plain_value(value) for key, value in attributes.items()}
    return cf.open_variables(path, "netcdf", variables, dataset, plain)
