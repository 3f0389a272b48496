"""CPU kernels with no derivative, in native/cpu_ops. Each is a shortcut for some torch code."""

import platform
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.kernels import cpu
from sartorch.kernels.backend import backend_name
from sartorch.kernels.tracing import has_values, is_plain_call

# On x86 the baseline is compiled for a quick build, and is slower than torch.
_OPTIMISED = ("avx512", "avx2") if platform.machine().lower() in ("x86_64", "amd64") else ("baseline",)


def serves(*tensors: Tensor) -> bool:
    """Whether these kernels may compute from the tensors: single precision, with nothing to record."""
    return (
        is_plain_call()
        and all(tensor.is_cpu and tensor.dtype == torch.float32 for tensor in tensors)
        and not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))
        and not torch.is_autocast_enabled("cpu")
        and not torch.jit.is_tracing()
        and has_values(tensors[0])
        and tensors[0].numel() > 0
        and backend_name() in _OPTIMISED
    )


def launch(
    name: str, inputs: Sequence[Tensor | None], outputs: Sequence[Tensor], settings: Sequence[float]
) -> None:
    """Run a kernel, which trusts the shapes. An input of None is one that the settings tell it to ignore."""
    first = inputs[0]
    assert first is not None
    dense = [(first if tensor is None else tensor).resolve_neg().contiguous() for tensor in inputs]
    cpu.launch(backend_name(), name, 1, dense, outputs, [float(setting) for setting in settings])
