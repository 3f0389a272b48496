"""How many threads read and write files."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_FILE_THREADS = 8


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_files(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, several at once. No two items may share an open file."""
    items = list(items)
    if (count := min(cores(), _MOST_FILE_THREADS, len(items))) <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count, thread_name_prefix="sartorch-files") as threads:
        return list(threads.map(function, items))
