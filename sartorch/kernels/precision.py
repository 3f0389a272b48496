"""The precision of arithmetic on a GPU, where torch's defaults suit networks and little else."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_lock = threading.Lock()
_holders = 0
_suspended: list[Any] = []


def bulk_dtype(device: str | torch.device) -> torch.dtype:
    """The widest precision for per-pixel work. Most GPUs run float64 at a 32nd of float32's speed."""
    return torch.float64 if torch.device(device).type == "cpu" else torch.float32


@contextmanager
def exact_float32() -> Iterator[None]:
    """Keep cuDNN and cuBLAS from rounding float32 to TF32's ten bits. Also a decorator.

    Torch's switches are global, so they are put back when the last thread leaves. A backward pass is covered
    only if it too runs inside.
    """
    if torch.compiler.is_compiling():
        yield
        return
    _count_holder(1)
    try:
        yield
    finally:
        _count_holder(-1)


def _count_holder(change: int) -> None:
    global _holders
    with _lock:
        if not _holders:
            switches = torch.backends.cudnn.conv, torch.backends.cuda.matmul  # type: ignore[attr-defined]
            _suspended[:] = [switch for switch in switches if switch.fp32_precision == "tf32"]
        _holders += change
        for switch in _suspended:
            switch.fp32_precision = "ieee" if _holders else "tf32"
