"""The datasets of an HDF5 file as arrays with labels."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..labels import Labelled
from .chunks import Chunked

#: netCDF marks with this name a dimension that has no coordinates.
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_COMPLEX_FIELDS = (("r", "i"), ("real", "imag"))
_INTERNAL = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_INTERNAL |= {"_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict"}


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
            raise ValueError(f"{self._path} {self._fault(error)}") from error
        values = np.asarray(stored, self.dtype if self.dtype.kind == "O" else None)
        if self._fields:
            values = np.empty(stored.shape, self.dtype)
            values.real, values.imag = (stored[field] for field in self._fields)
        return values.T if self._transposed else values

    def _fault(self, error: OSError) -> str:
        settings = self._dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                return (
                    f"is compressed with HDF5's filter {code}, which is not installed; see HDF5_PLUGIN_PATH"
                )
        return f"is truncated or damaged: {error}"


def labelled(path: Path, dataset: h5py.Dataset, transposed: bool = False) -> Labelled:
    """Dimensions are named by the paths of their scales."""
    array: Dataset | Chunked = Dataset(path, dataset, transposed)
    if dataset.chunks and dataset.id.get_create_plist().get_nfilters():
        array = Chunked(array, dataset.chunks[::-1] if transposed else dataset.chunks)
    dims: tuple[str, ...] = ()
    if dataset.is_scale:
        dims = (dataset.name.strip("/"),)
    elif "DIMENSION_LIST" in dataset.attrs or "DIMENSION_LABELS" in dataset.attrs:
        dims = tuple((axis[0].name or "").strip("/") if len(axis) else axis.label for axis in dataset.dims)
    return Labelled(array, dims, attributes_of(dataset))


def attributes_of(item: h5py.HLObject) -> dict[str, Any]:
    """Texts and numbers, and lists of them."""
    found = {}
    for key in (key for key in item.attrs if key not in _INTERNAL):
        try:
            value = plain_value(item.attrs[key])
        except (OSError, TypeError):  # h5py has no type for it.
            continue
        if value is not None:
            found[key] = value
    return found


def plain_value(value: Any) -> Any:
    """netCDF keeps one number as an array of one, and text as bytes."""
    values = np.asarray(value)
    if values.dtype.kind in "uifc":
        single = values.reshape(-1)[0] if values.size == 1 else None
        return values if single is None else single.item() if values.dtype.kind != "f" else single
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.reshape(-1).tolist()]
    if not texts or not all(isinstance(text, str) for text in texts):
        return None
    return texts[0] if len(texts) == 1 else texts
