"""The one argument of every kernel; ``Arguments`` in native/pixel.h is its twin."""

import ctypes
from collections.abc import Sequence

from torch import Tensor


class Arguments(ctypes.Structure):
    _fields_ = (
        ("inputs", ctypes.c_void_p * 8),
        ("outputs", ctypes.c_void_p * 8),
        ("settings", ctypes.c_double * 8),
        ("batch", ctypes.c_int64),
        ("height", ctypes.c_int64),
        ("width", ctypes.c_int64),
    )


def describe(inputs: Sequence[Tensor], outputs: Sequence[Tensor], settings: Sequence[float]) -> Arguments:
    """Point at contiguous tensors. The first input ``(B, C, H, W)`` gives the grid of pixels."""
    batch, _, height, width = inputs[0].shape
    pointers = (tuple(tensor.data_ptr() for tensor in group) for group in (inputs, outputs))
    return Arguments(*pointers, tuple(settings), batch, height, width)
