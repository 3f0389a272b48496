"""HDF5 files: plain datasets and MATLAB 7.3 here, and NISAR products through `nisar`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..raster import Band, Raster, RasterSpec, Sink, Stack, unfinished
from ..window import Window
from .arrays import RECORD, make_record, open_variables, plan_variables

_COMPLEX_FIELDS = (("r", "i"), ("real", "imag"))


class Dataset:
    """An HDF5 dataset as an array. Pairs such as NISAR's two float16 are read as complex."""

    def __init__(self, path: Path, dataset: h5py.Dataset, transposed: bool = False) -> None:
        self._path, self._dataset, self._transposed = path, dataset, transposed
        shape = dataset.shape or ()
        self.shape: tuple[int, ...] = shape[::-1] if transposed else shape
        self.dtype: np.dtype = dataset.dtype
        self._fields = dataset.dtype.names if dataset.dtype.names in _COMPLEX_FIELDS else None
        if self._fields:
            self.dtype = np.dtype(np.complex128 if dataset.dtype[0] == "f8" else np.complex64)

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._transposed:
            key = (*key, *[slice(None)] * (len(self.shape) - len(key)))[::-1]
        try:
            stored = self._dataset[key]
        except OSError as error:
            raise ValueError(f"{self._path} is truncated or damaged: {error}") from error
        values = stored
        if self._fields:
            values = np.empty(stored.shape, self.dtype)
            values.real, values.imag = (stored[field] for field in self._fields)
        return np.asarray(values.T if self._transposed else values)

    def describe(self, band: Band) -> Band:
        """`band`, with what the CF attributes of this dataset say."""
        attributes = self._dataset.attrs

        def number(key: str, default: Any) -> Any:
            value = np.ravel(attributes.get(key, []))
            return float(value[0].real) if value.size and value.dtype.kind in "uifc" else default

        return replace(
            band,
            nodata=number("_FillValue", band.nodata),
            scale=number("scale_factor", 1.0),
            offset=number("add_offset", 0.0),
            unit=as_text(attributes.get("units", "")),
        )


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _OpenFile(Stack):
    """A raster that closes its HDF5 file."""

    def __init__(self, raster: Raster, file: h5py.File) -> None:
        super().__init__(raster.path, raster.format, [raster])
        self.storage, self._raster, self._file = raster.storage, raster, file

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        return self._raster.read(window, indexes)

    def close(self) -> None:
        self._file.close()


def _open(path: Path, interpret: Callable[[h5py.File], Raster]) -> Raster:
    file = None
    try:
        file = h5py.File(path, "r")
        return _OpenFile(interpret(file), file)
    except BaseException as error:
        if file is not None:
            file.close()
        if isinstance(error, OSError | KeyError | RuntimeError):
            raise ValueError(f"{path} is truncated or not an HDF5 file: {error}") from error
        raise


def _open_datasets(path: Path, file: h5py.File, format: str, wanted: str | None) -> Raster:
    found = {}

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            # MATLAB stores its column-major arrays with the axes reversed.
            found[name] = Dataset(path, item, transposed=format == "mat")

    file.visititems(collect)
    wanted = wanted and ",".join(name.strip("/") for name in wanted.split(","))
    raster = open_variables(path, format, found, wanted, as_text(file.attrs.get(RECORD, "")))
    chosen = wanted.split(",") if wanted else found
    by_name = {name.rpartition("/")[2]: found[name] for name in chosen}
    raster.bands = [
        dataset.describe(band) if (dataset := by_name.get(raster.storage.variable or band.name)) else band
        for band in raster.bands
    ]
    return raster


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    from . import nisar

    def interpret(file: h5py.File) -> Raster:
        if frequencies := nisar.find_frequencies(file):
            return nisar.open_product(path, frequencies, dataset)
        return _open_datasets(path, file, "hdf5", dataset)

    return _open(path, interpret)


def open_matlab(path: Path, dataset: str | None) -> Raster:
    return _open(path, lambda file: _open_datasets(path, file, "mat", dataset))


class Hdf5Sink(Sink):
    """Plain datasets at the root, with the record as an attribute."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        self._variables = plan_variables(spec, several=True)
        self._file = h5py.File(unfinished(path), "w")
        self._file.attrs[RECORD] = make_record(spec, self._variables)
        for variable in self._variables:
            self._file.create_dataset(variable.name, variable.shape, variable.dtype)

    def write(self, window: Window, planes: np.ndarray) -> None:
        for variable in self._variables:
            key = (slice(None),) * variable.row_axis + window.slices
            self._file[variable.name][key] = variable.arrange(planes)

    def finish(self) -> None:
        try:
            self._file.close()
        except RuntimeError as error:
            raise OSError(str(error)) from error
        unfinished(self.path).rename(self.path)

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            self._file.close()
