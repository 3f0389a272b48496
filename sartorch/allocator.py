"""Keeping freed memory for the next tensor, where the C library would hand it back to the system."""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# The parameters of glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_MMAP_MAX.
_TRIM_ABOVE, _MAP_ABOVE, _MOST_MAPS = -1, -3, -4
_KEEPING = {_TRIM_ABOVE: 2**31 - 1, _MOST_MAPS: 0}
# What glibc settles on by itself in a program with large arrays.
_USUAL = {_TRIM_ABOVE: 2**26, _MAP_ABOVE: 2**25, _MOST_MAPS: 2**16}

_lock = threading.Lock()
_users = 0


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Within this block, large arrays reuse each other's pages. They are handed back at its end.

    glibc maps each one afresh, and the page faults take a sixth of a solver's time. This does nothing with
    another C library, or if the environment tunes the allocator.
    """
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def release_freed_memory() -> None:
    """Hand freed pages back now, those of other threads too."""
    if library := _glibc():
        library.malloc_trim(0)


def _count(change: int) -> None:
    global _users
    with _lock:
        _users += change
        if (library := _glibc()) is None or _users != max(change, 0):
            return
        for parameter, value in (_KEEPING if _users else _USUAL).items():
            library.mallopt(parameter, value)
        if not _users:
            release_freed_memory()


@cache
def _glibc() -> ctypes.CDLL | None:
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" and not is_tuned else None
