"""GDAL's virtual file systems as Python files.

rasterio opens only rasters through them. Headers, HDF5 and raw files take the same way, so that all
formats share one set of archives, protocols and credentials.
"""

import ctypes
import ctypes.util
import io
from contextlib import suppress
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import rasterio
import rasterio._base

from .gdal_support import environment, without_secrets

_SIGNATURES: dict[str, tuple[Any, ...]] = {  # The result, then the arguments.
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSIStatExL": (c_int, c_char_p, c_void_p, c_int),
    "VSIReadDir": (POINTER(c_char_p), c_char_p),
    "CSLDestroy": (None, POINTER(c_char_p)),
    "VSIErrorReset": (None,),
    "CPLErrorReset": (None,),
    "VSIGetLastErrorMsg": (c_char_p,),
    "CPLGetLastErrorMsg": (c_char_p,),
}
_STAT_BYTES, _STAT_EXISTS = 512, 1


@cache
def _gdal() -> ctypes.CDLL:
    """The library that rasterio has loaded. Windows does not find it through rasterio's own module."""
    bundled = Path(rasterio.__file__).parent.with_name("rasterio.libs").glob("gdal*.dll")
    for name in [rasterio._base.__file__, *map(str, bundled), "gdal.dll"]:
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(name)
            for function, (result, *arguments) in _SIGNATURES.items():
                getattr(library, function).restype, getattr(library, function).argtypes = result, arguments
            return library
    raise OSError("GDAL's library was not found, which archives and URLs need; unpack or download the file")


def _call(function: str, *arguments: object) -> Any:
    with environment():
        _gdal().VSIErrorReset()
        _gdal().CPLErrorReset()
        result = getattr(_gdal(), function)(*arguments)
        return result, _gdal().VSIGetLastErrorMsg() or _gdal().CPLGetLastErrorMsg()


def _encoded(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def exists(name: str) -> bool:
    status = ctypes.create_string_buffer(_STAT_BYTES)
    return bool(_call("VSIStatExL", _encoded(name), status, _STAT_EXISTS)[0] == 0)


def list_folder(name: str) -> list[str]:
    """The names in a folder; none if it is no folder, or cannot be listed."""
    listed = _call("VSIReadDir", _encoded(name))[0]
    entries = list(takewhile(lambda entry: entry is not None, listed)) if listed else []
    _gdal().CSLDestroy(listed)
    names = (entry.decode(errors="surrogateescape").rstrip("/") for entry in entries)
    return [name for name in names if name not in ("", ".", "..") and "/" not in name]


class File(io.RawIOBase):
    """A file opened for reading. Errors call it `label`, since `name` may hold credentials."""

    def __init__(self, name: str, label: str) -> None:
        self._label, self._size = label, -1
        self._handle, message = _call("VSIFOpenExL", _encoded(name), b"rb", 1)
        if not self._handle:
            if not message or b"No such file" in message:
                raise FileNotFoundError(f"{label} does not exist")
            raise self._failure(message)

    def _failure(self, message: bytes) -> OSError:
        return OSError(f"cannot read {self._label}: {without_secrets(message.decode(errors='replace'))}")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(_gdal().VSIFTellL(self._handle))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END and self._size < 0:
            _call("VSIFSeekL", self._handle, 0, io.SEEK_END)
            self._size = self.tell()
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.tell(), io.SEEK_END: self._size}[whence]
        if position < 0:
            raise self._failure(b"it is too short")
        if position != self.tell():
            _call("VSIFSeekL", self._handle, position, io.SEEK_SET)
        return self.tell()

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        target = (ctypes.c_char * len(view)).from_buffer(view)
        count, message = _call("VSIFReadL", target, 1, len(view), self._handle)
        if count < len(view) and message:
            raise self._failure(message)
        return int(count)

    def close(self) -> None:
        if self._handle:
            _gdal().VSIFCloseL(self._handle)
            self._handle = None
        super().close()
