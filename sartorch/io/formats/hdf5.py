"""HDF5 files: plain datasets, netCDF-4 and MATLAB 7.3 here, and NISAR products through `nisar`."""

import io
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sartorch.tiling import Window

from ..labels import Labelled
from ..paths import is_virtual
from ..raster import Raster, RasterSpec, Sink, unfinished
from . import nisar
from .cf import reading as cf
from .cf.result import Plan, plan_labelled, plan_plain
from .hdf5_datasets import BARE_DIMENSION, attributes_of, labelled
from .raw import RawArray


def open_raster(path: Path, dataset: str | None = None, format: str = "") -> Raster:
    with ExitStack() as on_error:
        try:
            source = on_error.enter_context(path.open("rb")) if is_virtual(path) else path
            file = on_error.enter_context(h5py.File(source, "r"))
            if frequencies := nisar.find_frequencies(file):
                raster, variables = nisar.open_product(path, frequencies, dataset)
            else:
                format = format or ("netcdf" if path.suffix.lower() in (".nc", ".nc4") else "hdf5")
                variables = _variables(path, file, transposed=format == "mat")
                raster = cf.open_variables(path, format, variables, dataset, attributes_of(file))
        except (OSError, KeyError, RuntimeError) as error:
            if getattr(error, "errno", None):  # Such as a lock that another program holds.
                raise OSError(f"cannot read {path}: {error}") from error
            raise ValueError(f"{path} is truncated or not an HDF5 file: {error}") from error
        return cf.OpenFile(raster, variables, on_error.pop_all())


def _variables(path: Path, group: h5py.Group, transposed: bool) -> dict[str, Labelled]:
    """MATLAB stores its column-major arrays with the axes reversed."""
    names: list[str] = []
    group.visit(names.append)
    # netCDF's variables come in the order in which they were made.
    order = {name: position for position, name in enumerate(group)}
    items = ((name, group[name]) for name in sorted(names, key=lambda name: order[name.partition("/")[0]]))
    return {
        name: labelled(path, item, transposed)
        for name, item in items
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and not _is_bare(item)
    }


def _is_bare(dataset: h5py.Dataset) -> bool:
    return bool(dataset.is_scale) and BARE_DIMENSION in str(dataset.attrs.get("NAME"))


class _Draft(io.RawIOBase):
    """A file in memory that keeps only what is written. HDF5 can crash when a write to a disk fails."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        self.writes.append((self._position, bytes(content)))
        self.size = max(self.size, self.seek(len(content), io.SEEK_CUR))
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        view[:] = bytes(len(view))
        for offset, content in self.writes:
            low, high = max(offset, start), min(offset + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - offset : high - offset]
        self._position += len(view)
        return len(view)


class Hdf5Sink(Sink):
    """Plain datasets at the root, with the record as an attribute.

    HDF5 lays out the file, and the pixels are written to their places in it as to a raw file.
    """

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        plan, draft = self._plan(), _Draft()
        with h5py.File(draft, "w", track_order=True) as file:
            offsets = _lay_out(file, plan)
        with unfinished(path).open("wb") as stream:
            for offset, content in draft.writes:
                stream.seek(offset)
                stream.write(content)
            stream.truncate(draft.size)
        self._arrays = {
            image.variable: RawArray(unfinished(path), image.variable.dtype, image.variable.shape, offset)
            for image, offset in zip(plan.images, offsets, strict=True)
        }

    def _plan(self) -> Plan:
        return plan_plain(self.spec)

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        for variable, array in self._arrays.items():
            array.write(window, variable.arrange(planes), variable.row_axis)

    def finish(self) -> None:
        unfinished(self.path).rename(self.path)


class NetcdfSink(Hdf5Sink):
    """A netCDF-4 file, with the source's variables and coordinates."""

    has_band_types = True

    def _plan(self) -> Plan:
        return plan_labelled(self.spec)


def _lay_out(file: h5py.File, plan: Plan) -> list[int]:
    """Make all variables, and return where each image's pixels begin."""
    _set_attributes(file, plan.attributes)
    dims_of = {}
    for name, (values, dims, attrs) in plan.coordinates.items():
        values = values.astype(object) if values.dtype.kind in "UT" else values
        file.create_dataset(
            name, data=values, dtype=h5py.string_dtype() if values.dtype.kind == "O" else None
        )
        _set_attributes(file[name], attrs)
        dims_of[name] = dims
    for variable, dims, attrs, nodata in plan.images:
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = file.create_dataset(
            variable.name, variable.shape, variable.dtype, dcpl=settings, fill_time="never"
        )
        _set_attributes(dataset, attrs | ({} if nodata is None else {"_FillValue": nodata}))
        dims_of[variable.name] = dims
    for name, dims in dims_of.items():
        for axis, dim in enumerate(dims):
            if dim not in file:
                size = file[name].shape[axis]
                file.create_dataset(dim, (size,), ">f4").make_scale(f"{BARE_DIMENSION}{size:10}")
            elif not file[dim].is_scale:
                file[dim].make_scale(dim)
            if dim != name:
                file[name].dims[axis].attach_scale(file[dim])
    return [file[image.variable.name].id.get_offset() for image in plan.images]


def _set_attributes(item: h5py.HLObject, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        if key == "_FillValue" and isinstance(item, h5py.Dataset):
            if item.dtype.kind in "uif":
                item.attrs[key] = np.array([value]).astype(item.dtype)
        elif isinstance(value, str):
            # Every netCDF reader knows text of a fixed length, but that must fit in the object's header.
            is_plain = value.isascii() and 0 < len(value) < 2**15
            item.attrs[key] = np.bytes_(value) if is_plain else value.replace("\0", "")
        elif not isinstance(value, dict | bool) and value is not None and np.asarray(value, object).ndim < 2:
            values = np.asarray(value)
            if values.dtype.kind in "uifU":
                item.attrs[key] = values.astype(object) if values.dtype.kind == "U" else values
