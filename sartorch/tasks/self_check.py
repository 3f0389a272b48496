"""A verdict on this machine: do the kernels agree with torch, and how fast is the default?"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

import sartorch
from sartorch import solvers
from sartorch.kernels import cuda
from sartorch.kernels.backend import backend_name
from sartorch.kernels.fused import FusedOp
from sartorch.kernels.verification import verify
from sartorch.speckle.simulation import simulate
from sartorch.tasks.arrays import Device, choose_device
from sartorch.tasks.despeckling import despeckle

CHECK_VERSION = 1
# Larger matrices take minutes to compile for a GPU, and are verified at their first use.
_VARIANTS = {torch.float32: (1, 2, 3), torch.float64: (1, 2)}
_COMPARED_SIDE = 64
_TIMED_SIDE = {"cpu": 384, "gpu": 1024}
# Root mean square. The network may run in a short float, and speckle itself is decibels.
_MOST_DIFFERENCE_DB = 0.1


def pixel_ops() -> dict[str, FusedOp]:
    """The ops that have a kernel for both the CPU and CUDA."""
    # Importing a solver registers its ops.
    for name in dir(solvers):
        getattr(solvers, name)
    return {path.stem: FusedOp.registry[path.stem] for path in sorted(cuda.SOURCES.glob("ops/*.cpp"))}


def check_device(device: Device = None) -> dict[str, Any]:
    """Run every kernel against torch on a device, then compare and time the default. The result is JSON."""
    chosen = choose_device(device)
    backend = backend_name(chosen)
    kernels = [] if backend == "torch" else [_check_kernel(op, chosen) for op in pixel_ops().values()]
    defaults = [_check_default(size, chosen) for size in (1, 3)]
    return {
        "version": CHECK_VERSION,
        "sartorch": sartorch.__version__,
        "torch": str(torch.__version__),
        "device": str(chosen),
        "card": torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else None,
        "threads": torch.get_num_threads(),
        "backend": backend,
        "kernels": kernels,
        "default": defaults,
        "passed": bool(kernels) and not any(row["failure"] for row in kernels + defaults),
    }


def describe_check(facts: dict[str, Any]) -> list[str]:
    """The result of :func:`check_device` as lines of text, with the verdict last."""
    hardware = facts["card"] or f"{facts['threads']} thread{'s' * (facts['threads'] > 1)}"
    rows = [
        ("versions", f"sartorch {facts['sartorch']}, torch {facts['torch']}"),
        ("back end", f"{facts['backend']} on {facts['device']} ({hardware})"),
    ]
    failed = [row["name"] for row in facts["kernels"] + facts["default"] if row["failure"]]
    for row in facts["kernels"]:
        rows.append((row["name"], row["failure"] or f"ok, error {row['error']:.0e}"))
    for row in facts["default"]:
        passed = "ok, {difference_db:.3f} dB from torch on the CPU, {microseconds_per_pixel:.3g} µs a pixel"
        rows.append((row["name"], row["failure"] or passed.format(**row)))
    verdict = f"FAILED: {', '.join(failed)}" if failed else "FAILED: no kernels; the slower torch path serves"
    rows.append(("verdict", "passed" if facts["passed"] else verdict))
    return [f"{label:<19}{text}" for label, text in rows]


def _check_kernel(op: FusedOp, device: torch.device) -> dict[str, Any]:
    errors = []
    for dtype, sizes in _VARIANTS.items():
        for size in filter(op.dimensions.__contains__, sizes):
            try:
                errors.append(verify(op, size, dtype, device))
            except Exception as error:
                return {"name": op.name, "error": None, "failure": f"at D={size} in {dtype}: {error}"}
    return {"name": op.name, "error": max(errors), "failure": None}


def _check_default(size: int, device: torch.device) -> dict[str, Any]:
    row: dict[str, Any] = {"name": f"default at D={size}", "difference_db": None}
    row |= {"microseconds_per_pixel": None, "failure": None}
    small, large = (
        _scene(size, _COMPARED_SIDE),
        _scene(size, _TIMED_SIDE.get(device.type, _TIMED_SIDE["gpu"])),
    )
    try:
        with _on_the_torch_path():
            expected = despeckle(small, device="cpu")
        ratio = _powers(despeckle(small, device=device)) / _powers(expected)
        difference = float(10 * ratio.log10().square().mean().sqrt())
        if not difference <= _MOST_DIFFERENCE_DB:
            raise RuntimeError(f"it differs from torch on the CPU by {difference:.2f} dB")
        seconds = min(_seconds(large, device) for _ in range(2))
    except Exception as error:
        return row | {"failure": str(error) or type(error).__name__}
    return row | {"difference_db": difference, "microseconds_per_pixel": 1e6 * seconds / len(large) ** 2}


def _scene(size: int, side: int) -> Tensor:
    """Two fields of four looks, on the CPU."""
    power = torch.ones(side, side)
    power[:, side // 2 :] = 4
    matrix = (torch.eye(size, dtype=torch.complex64) + 0.5) / size
    return simulate(power if size == 1 else power[..., None, None] * matrix, looks=4, seed=0)


def _powers(data: Tensor) -> Tensor:
    return data.diagonal(dim1=-2, dim2=-1).real if data.is_complex() else data


def _seconds(scene: Tensor, device: torch.device) -> float:
    # The result comes back to the host, so the device has finished.
    start = time.perf_counter()
    despeckle(scene, device=device)
    return time.perf_counter() - start


@contextmanager
def _on_the_torch_path() -> Iterator[None]:
    before = os.environ.get("SARTORCH_BACKEND")
    os.environ["SARTORCH_BACKEND"] = "torch"
    try:
        yield
    finally:
        del os.environ["SARTORCH_BACKEND"]
        if before is not None:
            os.environ["SARTORCH_BACKEND"] = before
