"""Compares a kernel with its torch code on a fixed input. No GPU runs a kernel that has not passed."""

import warnings
from functools import cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sartorch.kernels.samples import samples

if TYPE_CHECKING:
    from sartorch.kernels.fused import FusedOp

TOLERANCE = 1e-3


def verify(op: "FusedOp", dimension: int, dtype: torch.dtype, device: torch.device) -> float:
    """The kernel's largest error in any output, over that output's largest value. Raises if it is wrong.

    The truth is the torch code, on the CPU and in double precision.
    """
    errors = []
    for inputs, numbers in samples(op.name, dimension):
        settings = [float(number) for number in numbers]
        with torch.no_grad():
            outputs = op._launch([tensor.to(device, dtype) for tensor in inputs], dimension, settings)
            found = [output.cpu().double() for output in outputs]
            expected = op._run_reference(inputs, dimension, settings)
        if op.name == "eigh":
            found[1], expected[1] = _without_phases(found[1]), _without_phases(expected[1])
        errors += [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    error = float(torch.stack(errors).max())
    if not error <= TOLERANCE:
        raise RuntimeError(f"it differs from the torch code by {error:.1e}")
    return error


def _without_phases(vectors: Tensor) -> Tensor:
    """Eigenvectors are defined up to a phase each; the sample's have a large entry on the diagonal."""
    columns = torch.view_as_complex(vectors)
    return columns * columns.diagonal(dim1=-2, dim2=-1).sgn().conj()[..., None, :]


@cache
def is_trusted(op: "FusedOp", dimension: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the kernel compiles, launches and passes :func:`verify`. If not, it warns, once."""
    try:
        verify(op, dimension, dtype, device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        warnings.warn(
            f"the CUDA kernel {op.name} cannot serve at D={dimension}; using torch, slowly: {error}",
            stacklevel=1,
        )
        return False
    return True
