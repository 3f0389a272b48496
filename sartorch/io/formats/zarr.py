"""Zarr stores of version 2 and 3, in folders, archives or at URLs, as xarray, GDAL and SNAP write them."""

import asyncio
import base64
import json
import struct
import warnings
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync

from sartorch.tiling import Window

from ..labels import Labelled
from ..paths import is_virtual
from ..raster import Raster, RasterSpec, Sink
from . import znap
from .cf import reading as cf
from .cf.result import plan_labelled
from .chunks import Chunked

_DIMS = "_ARRAY_DIMENSIONS"
_CHUNK = 512
#: These would run code from the file, and are never decoded.
_UNSAFE_CODECS = ("pickle",)


class _VirtualStore(Store):
    """A store in an archive or at a URL."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Path) -> None:
        super().__init__(read_only=True)
        self._root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _VirtualStore) and self._root == other._root

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if not (file := self._root / key).exists():
            return None
        if byte_range is None:
            return prototype.buffer.from_bytes(file.read_bytes())
        with file.open("rb") as stream:  # Part of a shard.
            size = stream.seek(0, 2)
            start = getattr(byte_range, "start", getattr(byte_range, "offset", None))
            start = stream.seek(max(size - byte_range.suffix, 0) if start is None else start)
            return prototype.buffer.from_bytes(stream.read(getattr(byte_range, "end", size) - start))

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return (self._root / key).exists()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for entry in (self._root / prefix).iterdir():
            yield entry.name

    def _unsupported(self, *arguments: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]


class _Array:
    def __init__(self, path: Path, array: zarr.Array) -> None:
        self._path, self._array = path, array
        self.shape, self.dtype = array.shape, np.dtype(array.dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            return np.asarray(self._array[key])
        except (ValueError, RuntimeError, TypeError, EOFError) as error:
            raise ValueError(f"{self._path} has a damaged chunk in {self._array.path}: {error}") from error


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    try:
        with warnings.catch_warnings(action="ignore"):  # of files that are no part of the store
            store = (
                _VirtualStore(path)
                if is_virtual(path)
                else zarr.storage.LocalStore(str(path), read_only=True)
            )
            root = zarr.open(store, mode="r")
            members = root.members(max_depth=None) if isinstance(root, zarr.Group) else [(path.stem, root)]
            found = {name: x for name, x in sorted(members) if isinstance(x, zarr.Array)}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is a Zarr store that cannot be read: {error}") from error
    if not found and is_virtual(path):
        raise ValueError(f"{path} lists no arrays; a store on a web server needs consolidated metadata")
    variables = {name: _labelled(path, name, array) for name, array in found.items()}
    attributes = dict(root.attrs) if isinstance(root, zarr.Group) else {}
    if znap.is_znap(attributes):
        raster = znap.open_product(path, variables, dataset, attributes)
    else:
        raster = cf.open_variables(path, "zarr", variables, dataset, attributes)
    # A store's own time does not change with its arrays.
    raster.files += [
        path / name / key for name in found for key in (".zarray", "zarr.json") if not is_virtual(path)
    ]
    return cf.OpenFile(raster, variables)


def _labelled(path: Path, name: str, array: zarr.Array) -> Labelled:
    description = array.metadata.to_dict()
    codecs = json.dumps([description.get(key) for key in ("filters", "compressor", "codecs")], default=str)
    if any(codec in codecs.lower() for codec in _UNSAFE_CODECS):
        raise ValueError(f"{path} holds pickled Python objects in {name}, which are never loaded")
    attrs: dict[str, Any] = dict(array.attrs)
    dims = attrs.pop(_DIMS, None) or getattr(array.metadata, "dimension_names", None) or ()
    if isinstance(attrs.get("_FillValue"), str):  # xarray encodes a float's bytes, since JSON has no NaN.
        encoded = attrs.pop("_FillValue")
        with suppress(ValueError, struct.error):
            (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(encoded))
    # Outside xarray's conventions, a fill of zero is only the default.
    is_declared = array.metadata.zarr_format == 2 and bool(dims or array.fill_value)
    if np.asarray(array.fill_value).dtype.kind in "uif" and is_declared:
        attrs.setdefault("_FillValue", array.fill_value)
    if isinstance(system := attrs.get("_CRS"), Mapping):  # GDAL's
        attrs.setdefault("crs_wkt", system.get("wkt"))
    group = name.rpartition("/")[0]
    full = tuple(f"{group}/{dim}".lstrip("/") for dim in dims)
    return Labelled(Chunked(_Array(path, array), array.chunks), full, attrs)


@contextmanager
def _settled_on_failure() -> Iterator[None]:
    """Zarr reports the first write that fails. The others go on, and would leave files after the clean-up."""

    async def others() -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=10)

    try:
        yield
    except OSError:
        sync(others())
        raise


class ZarrSink(Sink):
    """A store of version 2 with consolidated metadata, which every reader opens."""

    has_band_types = True

    @_settled_on_failure()
    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        plan = plan_labelled(spec)
        group = zarr.open_group(path, mode="w", zarr_format=2, attributes=_as_json(plan.attributes))
        for name, (values, dims, attrs) in plan.coordinates.items():
            if values.dtype.kind in "OT":
                texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.flat]
                values = np.array(texts).reshape(values.shape)
            attrs = {**attrs, _DIMS: dims}
            fill = attrs.pop("_FillValue", None)
            options = {
                "fill_value": fill,
                "attributes": _as_json(attrs),
                "config": {"write_empty_chunks": True},
            }
            group.create_array(name, shape=values.shape, dtype=values.dtype, **options)[...] = values
        self._arrays = {}
        for variable, dims, attrs, nodata in plan.images:
            grid = (variable.row_axis, variable.row_axis + 1)
            self._arrays[variable] = group.create_array(
                variable.name,
                shape=variable.shape,
                dtype=variable.dtype,
                chunks=tuple(min(size, _CHUNK) if i in grid else 1 for i, size in enumerate(variable.shape)),
                fill_value=nodata,
                attributes=_as_json({**attrs, _DIMS: dims}),
                config={"write_empty_chunks": nodata is None},
            )

    @_settled_on_failure()
    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        for variable, array in self._arrays.items():
            array[(slice(None),) * variable.row_axis + window.slices] = variable.arrange(planes)

    @_settled_on_failure()
    def finish(self) -> None:
        zarr.consolidate_metadata(self.path)


def _as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(dict(attrs), default=lambda value: np.asarray(value).tolist())))
