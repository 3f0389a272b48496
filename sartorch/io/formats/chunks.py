"""Arrays in large compressed chunks, read through one cache so that windows do not decompress them anew."""

import threading
from collections import OrderedDict
from itertools import count, product
from math import prod
from typing import Any, Protocol

import numpy as np

_CACHE_BYTES = 384 * 2**20
#: Smaller chunks cost less to decompress twice than to copy.
_MIN_CHUNK_BYTES = 2**18

_cache: OrderedDict[tuple[int, tuple[int, ...]], np.ndarray] = OrderedDict()
_lock = threading.Lock()
_serial_numbers = count()


class Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: Any) -> np.ndarray: ...


class Chunked:
    """`array`, which is stored in chunks of the shape `chunks`. It takes tuples of plain slices."""

    def __init__(self, array: Array, chunks: tuple[int, ...]) -> None:
        self._array, self.chunks, self._number = array, chunks, next(_serial_numbers)
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        if prod(self.chunks) * self.dtype.itemsize < _MIN_CHUNK_BYTES:
            return self._array[key]
        key = (*key, *[slice(None)] * (len(self.shape) - len(key)))
        spans = [range(*part.indices(size)) for part, size in zip(key, self.shape, strict=True)]
        result = np.empty([len(span) for span in spans], self.dtype)
        starts = [range(x.start - x.start % n, x.stop, n) for x, n in zip(spans, self.chunks, strict=True)]
        for corner in product(*starts):
            source, target = [], []
            for span, start, size in zip(spans, corner, self.chunks, strict=True):
                low, high = max(span.start, start), min(span.stop, start + size)
                source.append(slice(low - start, high - start))
                target.append(slice(low - span.start, high - span.start))
            result[tuple(target)] = self._chunk(corner)[tuple(source)]
        return result

    def _chunk(self, corner: tuple[int, ...]) -> np.ndarray:
        with _lock:
            chunk = _cache.pop((self._number, corner), None)
        if chunk is None:
            chunk = self._array[tuple(slice(x, x + n) for x, n in zip(corner, self.chunks, strict=True))]
        with _lock:
            _cache[self._number, corner] = chunk
            # The latest chunk of every array stays, however large: the next window needs it.
            latest = {number: (number, place) for number, place in _cache}.values()
            excess = sum(kept.nbytes for kept in _cache.values()) - _CACHE_BYTES
            for key in [key for key in _cache if key not in latest] if excess > 0 else ():
                if excess > 0:
                    excess -= _cache.pop(key).nbytes
        return chunk

    def release(self) -> None:
        with _lock:
            for key in [key for key in _cache if key[0] == self._number]:
                del _cache[key]
