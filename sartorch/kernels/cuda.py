"""Compiles kernels with NVRTC at first use, and launches them on torch's stream."""

import ctypes
import importlib.util
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sartorch.kernels.arguments import describe

SOURCES = Path(__file__).with_name("native")
_BLOCK = 128


@cache
def available() -> bool:
    """Whether torch is a CUDA build, and NVIDIA's Python bindings are installed."""
    find = importlib.util.find_spec
    return bool(torch.version.cuda and find("cuda") and find("cuda.bindings"))


def _checked(result: tuple[Any, ...]) -> Any:
    status, *values = result
    if int(status):
        raise RuntimeError(f"CUDA call failed: {status!r}")
    return values[0] if values else None


def compile_kernel(
    name: str, dimension: int, dtype: torch.dtype, architecture: int, extra_options: Sequence[str] = ()
) -> tuple[bytes, str]:
    """The cubin for an architecture such as 80, and the log with registers and spills. Needs no GPU."""
    from cuda.bindings import nvrtc

    headers = sorted(SOURCES.glob("*.h"))
    program = _checked(
        nvrtc.nvrtcCreateProgram(
            (SOURCES / "ops" / f"{name}.cpp").read_bytes(),
            f"{name}.cu".encode(),
            len(headers),
            [header.read_bytes() for header in headers],
            [header.name.encode() for header in headers],
        )
    )
    options = [
        f"--gpu-architecture=sm_{architecture}",
        "--std=c++17",
        "--device-as-default-execution-space",
        "--ptxas-options=-v",
        f"-DSARTORCH_DIMENSION={dimension}",
        f"-DSARTORCH_REAL={'double' if dtype == torch.float64 else 'float'}",
        *extra_options,
    ]
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        report = log.decode(errors="replace").rstrip("\0")
        if int(status):
            raise RuntimeError(f"NVRTC could not compile {name}: {report}")
        cubin = bytearray(_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, cubin))
        return bytes(cubin), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@cache
def _function(name: str, dimension: int, dtype: torch.dtype, device: torch.device) -> Any:
    from cuda.bindings import driver

    major, minor = torch.cuda.get_device_capability(device)
    cubin, _ = compile_kernel(name, dimension, dtype, 10 * major + minor)
    # A library, unlike a module, is tied to no context, so any thread may launch from it.
    library = _checked(driver.cuLibraryLoadData(cubin, [], [], 0, [], [], 0))
    kernel = _checked(driver.cuLibraryGetKernel(library, f"sartorch_{name}".encode()))
    return driver.CUfunction(int(kernel))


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
        _checked(
            driver.cuLaunchKernel(
                function, blocks, 1, 1, _BLOCK, 1, 1, 0, stream, ctypes.addressof(pointers), 0
            )
        )
