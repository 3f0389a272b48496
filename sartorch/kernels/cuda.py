"""Loads CUDA kernels at first use, and launches them on torch's stream."""

import ctypes
import threading
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from sartorch.kernels import nvrtc
from sartorch.kernels.arguments import describe
from sartorch.kernels.nvrtc import SOURCES as SOURCES
from sartorch.kernels.nvrtc import checked
from sartorch.kernels.nvrtc import compile_kernel as compile_kernel

_BLOCK = 128
# The driver sets a kernel's stack aside for every thread that the card can hold, and does not give it back.
_MOST_STACK_BYTES, _MOST_STACK_SHARE = 2 * 2**30, 1 / 8
_loading = threading.Lock()


@cache
def obstacle() -> str | None:
    """Why CUDA kernels cannot be compiled here, or None if they can."""
    if not torch.version.cuda:
        return "this torch is not built for NVIDIA's CUDA"
    try:
        nvrtc.version()
    except Exception as error:
        # The bindings look for the NVRTC of their own major version, and torch brings that of its own.
        wanted = f"cuda-bindings=={torch.version.cuda.split('.')[0]}.*"
        return f'NVRTC could not be loaded ({type(error).__name__}); try pip install "{wanted}"'
    return None


def available() -> bool:
    """Whether torch is a CUDA build, and NVIDIA's Python bindings find NVRTC."""
    return obstacle() is None


@cache
def _function(name: str, dimension: int, dtype: torch.dtype, device: torch.device) -> Any:
    from cuda.bindings import driver

    major, minor = torch.cuda.get_device_capability(device)
    # Threads that meet a kernel together compile it once: the others find it on disk.
    with _loading:
        cubin, log = nvrtc.cached_kernel(name, dimension, dtype, 10 * major + minor)
    if stack := nvrtc.stack_bytes(log):
        _check_stack(stack, device)
    # A library, unlike a module, is tied to no context, so any thread may launch from it.
    library = checked(driver.cuLibraryLoadData(cubin, [], [], 0, [], [], 0))
    kernel = checked(driver.cuLibraryGetKernel(library, f"sartorch_{name}".encode()))
    return driver.CUfunction(int(kernel))


def _check_stack(stack: int, device: torch.device) -> None:
    card = torch.cuda.get_device_properties(device)
    reserved = stack * card.multi_processor_count * card.max_threads_per_multi_processor
    if reserved > min(_MOST_STACK_BYTES, _MOST_STACK_SHARE * card.total_memory):
        raise RuntimeError(f"its stack would take {reserved / 2**30:.1f} GiB of the card's memory")


def launch(
    name: str, dimension: int, inputs: Sequence[Tensor], outputs: Sequence[Tensor], settings: Sequence[float]
) -> None:
    """Queue a kernel, one thread per pixel, without waiting for it."""
    from cuda.bindings import driver

    first = inputs[0]
    arguments = describe(inputs, outputs, settings)
    pointers = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
    blocks = -(-arguments.batch * arguments.height * arguments.width // _BLOCK)
    with torch.cuda.device(first.device):
        function = _function(name, dimension, first.dtype, first.device)
        stream = driver.CUstream(torch.cuda.current_stream().cuda_stream)
        grid = (blocks, 1, 1, _BLOCK, 1, 1)
        queue = partial(driver.cuLaunchKernel, function, *grid, 0, stream, ctypes.addressof(pointers), 0)
        result = queue()
        # A new thread has no context until torch itself launches something: selecting a device binds none.
        if int(result[0]) and not int(checked(driver.cuCtxGetCurrent())):
            card = checked(driver.cuDeviceGet(torch.cuda.current_device()))
            checked(driver.cuCtxSetCurrent(checked(driver.cuDevicePrimaryCtxRetain(card))))
            result = queue()
        checked(result)
