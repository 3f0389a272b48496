"""Loads the CPU libraries that the install built, and launches their kernels."""

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from sartorch.kernels.arguments import describe

_FASTEST_FIRST = ("avx512", "avx2", "baseline", "scalar")


@cache
def _library(name: str) -> ctypes.CDLL | None:
    for path in Path(__file__).parent.glob(f"_{name}.*"):
        try:
            return ctypes.CDLL(str(path))
        except OSError:
            continue
    return None


@cache
def runnable() -> list[str]:
    """The builds that are installed and that the processor can run, the fastest first."""
    first = {"AVX512": 0, "AVX2": 1}.get(torch.backends.cpu.get_cpu_capability(), 2)
    return [name for name in _FASTEST_FIRST[first:] if _library(name)]


@cache
def _torch_thread_pool() -> ctypes.c_void_p | None:
    """The entry to torch's OpenMP runtime, or None for the library to start its own threads.

    Torch's workers spin for a while after each operation, and would take the cores from new threads.
    """
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"))
        return ctypes.cast(library.GOMP_parallel, ctypes.c_void_p)
    except (OSError, AttributeError):
        return None


def launch(
    build: str,
    name: str,
    dimension: int,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    settings: Sequence[float],
) -> None:
    """Run a kernel on torch's number of threads."""
    kernel = getattr(_library(build), f"sartorch_{name}", None)
    arguments = ctypes.byref(describe(inputs, outputs, settings))
    double = inputs[0].dtype == torch.float64
    if kernel is None or kernel(arguments, dimension, double, torch.get_num_threads(), _torch_thread_pool()):
        raise RuntimeError(f"the {build} library cannot run {name} at D={dimension}; reinstall sartorch")
