"""Compiles a CUDA kernel with NVRTC, and keeps the result on disk. Needs no GPU."""

import hashlib
import os
import re
import uuid
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

SOURCES = Path(__file__).with_name("native")
_CACHE_VERSION = 1


def checked(result: tuple[Any, ...]) -> Any:
    """The value that a call of NVIDIA's bindings returned after its status."""
    status, *values = result
    if int(status):
        raise RuntimeError(f"CUDA call failed: {status!r}")
    return values[0] if values else None


def version() -> tuple[int, int]:
    from cuda.bindings import nvrtc

    return nvrtc.nvrtcVersion()[1:]


def stack_bytes(log: str) -> int:
    """The local memory of one thread, from the log of a compilation."""
    return max(map(int, re.findall(r"(\d+) bytes (?:stack frame|cumulative stack size)", log)), default=0)


def compile_kernel(
    name: str, dimension: int, dtype: torch.dtype, architecture: int, extra_options: Sequence[str] = ()
) -> tuple[bytes, str]:
    """The cubin for an architecture such as 80, and the log with registers and spills."""
    from cuda.bindings import nvrtc

    source, *headers = _files(name)
    program = checked(
        nvrtc.nvrtcCreateProgram(
            source.read_bytes(),
            f"{name}.cu".encode(),
            len(headers),
            [header.read_bytes() for header in headers],
            [header.name.encode() for header in headers],
        )
    )
    options = [option.encode() for option in (*_options(dimension, dtype, architecture), *extra_options)]
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(program)))
        checked(nvrtc.nvrtcGetProgramLog(program, log))
        report = log.decode(errors="replace").rstrip("\0")
        if int(status):
            raise RuntimeError(f"NVRTC could not compile {name}: {report}")
        cubin = bytearray(checked(nvrtc.nvrtcGetCUBINSize(program)))
        checked(nvrtc.nvrtcGetCUBIN(program, cubin))
        return bytes(cubin), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def cached_kernel(name: str, dimension: int, dtype: torch.dtype, architecture: int) -> tuple[bytes, str]:
    """:func:`compile_kernel`, once per machine. A cache that is damaged or read-only costs only time."""
    texts = [path.read_bytes() for path in _files(name)]
    key = repr((_CACHE_VERSION, version(), _options(dimension, dtype, architecture), texts))
    path = _cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.zip"
    # A zip, for its checksums. Damage to its headers raises errors of many kinds.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return archive.read("cubin"), archive.read("log").decode()
    cubin, log = compile_kernel(name, dimension, dtype, architecture)
    staged = path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(staged, "w") as archive:
                archive.writestr("cubin", cubin)
                archive.writestr("log", log)
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)
    return cubin, log


def _cache_folder() -> Path:
    shared = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    # Unlike Path's, this expanduser does not raise for a user with no home, as in containers.
    folder = os.path.expanduser(os.environ.get("SARTORCH_CACHE") or Path(shared, "sartorch"))  # noqa: PTH111
    return Path(folder, "cuda")


def _files(name: str) -> list[Path]:
    return [SOURCES / "ops" / f"{name}.cpp", *sorted(SOURCES.glob("*.h"))]


def _options(dimension: int, dtype: torch.dtype, architecture: int) -> list[str]:
    return [
        f"--gpu-architecture=sm_{architecture}",
        "--std=c++17",
        "--device-as-default-execution-space",
        "--ptxas-options=-v",
        f"-DSARTORCH_DIMENSION={dimension}",
        f"-DSARTORCH_REAL={'double' if dtype == torch.float64 else 'float'}",
        # A hit in NVRTC's own cache would leave the log empty.
        *(["--no-cache"] if version() >= (12, 9) else []),
    ]
