"""The choice between the fused kernels and the torch modules."""

import os
import warnings
from functools import cache

import torch

from sartorch.kernels import cpu, cuda


def instruction_sets() -> list[str]:
    """The installed builds of the CPU kernels that this processor can run, the fastest first."""
    return cpu.runnable()


def backend_name(device: str | torch.device = "cpu") -> str:
    """The back end on a device: ``avx512``, ``avx2``, ``baseline``, ``scalar``, ``cuda`` or ``torch``.

    ``SARTORCH_BACKEND`` forces ``torch``, or one of :func:`instruction_sets`.
    """
    forced = os.environ.get("SARTORCH_BACKEND", "").strip().lower()
    choices = [*instruction_sets(), "torch"]
    if forced and forced not in choices:
        raise ValueError(f"SARTORCH_BACKEND={forced} is not available; choose from {', '.join(choices)}")
    kind = torch.device(device).type
    if kind == "cpu":
        if not forced and choices[0] == "torch":
            _warn_of_missing_kernels()
        return forced or choices[0]
    return "cuda" if kind == "cuda" and forced != "torch" and cuda.available() else "torch"


@cache
def _warn_of_missing_kernels() -> None:
    warnings.warn(
        "sartorch's kernels were not built, so it is on the slower torch path; "
        "reinstall it with a C++17 compiler, or set SARTORCH_BACKEND=torch to accept that",
        stacklevel=1,
    )
