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
    forced = _forced()
    choices = [*instruction_sets(), "torch"]
    if forced and forced not in choices:
        raise ValueError(f"SARTORCH_BACKEND={forced} is not available; choose from {', '.join(choices)}")
    kind = torch.device(device).type
    if kind == "cpu":
        if not forced and choices[0] == "torch":
            warn_of_torch_path("its kernels were not built; reinstall it with a C++17 compiler")
        return forced or choices[0]
    if kind == "cuda" and forced != "torch" and cuda.available():
        return "cuda"
    if kind != "meta":
        warn_of_torch_path(cuda.obstacle() if kind == "cuda" else f"it has no kernels for {kind}")
    return "torch"


def warn_of_torch_path(reason: str | None) -> None:
    """Say, once for each reason, that a kernel cannot serve, unless the user asked for torch."""
    if _forced() != "torch":
        _warn_once(reason)


def _forced() -> str:
    return os.environ.get("SARTORCH_BACKEND", "").strip().lower()


@cache
def _warn_once(reason: str | None) -> None:
    warnings.warn(
        f"sartorch is on the slower torch path, because {reason}. SARTORCH_BACKEND=torch accepts that",
        stacklevel=1,
    )
