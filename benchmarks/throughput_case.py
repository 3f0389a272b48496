"""One measurement of `benchmarks.throughput`, in a process of its own, on whichever sartorch is on the path.

It prints JSON. What it calls must exist in the released version too, but for the series.
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio  # noqa: F401 (its import is no part of the time)
import torch
from torch.utils.flop_counter import FlopCounterMode

import sartorch
from sartorch import io, pipeline

Figures = dict[str, Any]


def timed(run: Callable[[], object], repeats: int = 1) -> Figures:
    """The wall and CPU seconds of the fastest run."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        run()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return dict(zip(("wall", "cpu"), min(times), strict=True))


def in_memory(source: str, denoiser: str | None = None) -> Figures:
    pixels = io.read(source).pixels
    # The first run is the slowest, and so serves to warm up.
    return timed(lambda: sartorch.despeckle(pixels, denoiser=denoiser, device="cpu"), repeats=4)


def from_files(source: str, is_batch: bool, stubbed: bool) -> Figures:
    settings = pipeline.DespeckleSettings(device="cpu")
    solver, small = settings.solver.eval(), torch.rand(1, 64, 64)
    with torch.no_grad():
        calibration = solver.calibrate(small, 4)
        solver(small, None, calibration)
    if stubbed:
        solver.calibrate = lambda *arguments, **options: calibration
        solver.forward = lambda data, *arguments, **options: data
    with tempfile.TemporaryDirectory(dir=Path(source).parent) as folder:
        if not is_batch:
            return timed(lambda: pipeline.despeckle_file(source, Path(folder, Path(source).name), settings))
        outcomes: list[Any] = []
        figures = timed(
            lambda: outcomes.extend(
                pipeline.run_batch(pipeline.plan_batch([source], folder, settings), settings)
            )
        )
        if errors := [outcome.error for outcome in outcomes if outcome.status != "done"]:
            raise RuntimeError(errors[0])
        differences = []
        for outcome in outcomes[:: max(len(outcomes) // 10, 1)]:
            alone = pipeline.despeckle_file(outcome.job.source, Path(folder, "alone.tif"), settings, True)
            ratio = io.read(alone.output).pixels / io.read(outcome.job.output).pixels
            differences.append(float(abs(10 * np.log10(ratio)).max()))
        return figures | {"difference_db": max(differences)}


def series(sources: list[str]) -> Figures:
    settings = pipeline.DespeckleSettings(device="cpu", series=True)
    settings.solver.eval()
    with tempfile.TemporaryDirectory(dir=Path(sources[0]).parent.parent) as folder:
        return timed(lambda: pipeline.despeckle_series_files(sources, folder, settings))


def arithmetic(source: str, denoiser: str | None = None) -> Figures:
    """The operations for each pixel in convolutions and products, counted as if done directly."""
    pixels = io.read(source).pixels
    pixels = pixels[:128, :128] if pixels.ndim == 4 else pixels[:, :128, :128]
    with FlopCounterMode(display=False) as counter:
        sartorch.despeckle(pixels, 4, denoiser=denoiser, device="cpu")
    return {"flops": counter.get_total_flops() / 128**2}


def peak(side: int) -> Figures:
    """The operations a second of matrix products."""

    def rate(dtype: torch.dtype) -> float:
        matrix = torch.rand(side, side, dtype=dtype)
        return float(2 * side**3 / timed(lambda: matrix @ matrix, repeats=5)["wall"])

    # Where the processor lacks bfloat16, torch takes minutes to emulate it.
    kinds = ["float32", *["bfloat16"] * torch.ops.mkldnn._is_mkldnn_bf16_supported()]
    return {kind: rate(getattr(torch, kind)) for kind in kinds}


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({**measured, "bytes": most, "package": sartorch.__file__}))
