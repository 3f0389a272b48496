"""NumPy in, NumPy out; tensor in, tensor out."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

Device = str | torch.device | None
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def choose_device(device: Device, data: Any = None) -> torch.device:
    """The device asked for, else that of a tensor, else a GPU if there is one. The CPU stands in for MPS."""
    chosen = _named_device(device, data)
    if chosen.type != "mps":
        return chosen
    warnings.warn("Apple's MPS has neither float64 nor sartorch's kernels; using the CPU", stacklevel=1)
    return torch.device("cpu")


def _named_device(device: Device, data: Any) -> torch.device:
    if device is None:
        if isinstance(data, Tensor):
            return data.device
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {device!r}; use cpu, cuda or cuda:N") from None
    if chosen.type != "cpu":
        accelerator = torch.accelerator.current_accelerator()
        kind = accelerator.type if accelerator else None
        if chosen.type != kind or (chosen.index or 0) >= torch.accelerator.device_count():
            raise ValueError(f"device {str(device)!r} is not available on this machine")
    return chosen


def is_labelled(data: Any) -> bool:
    """Whether it is an xarray DataArray or Dataset, asked without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def to_tensor(data: Any, device: Device = None) -> Tensor:
    """A tensor, or a copy of an array of any byte order and strides. Masked entries become NaN."""
    target = choose_device(device, data)
    if isinstance(data, Tensor):
        return data.to(target)
    array = np.asarray(data)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"expected an array of numbers, not one of type {array.dtype}")
    precision = np.float32 if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    array = np.array(array, dtype=precision, order="C")
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    return torch.from_numpy(array).to(target)


def like_input(result: Tensor, data: Any) -> Any:
    """``result`` as the kind of thing that ``data`` is: a tensor on its device, or a NumPy array."""
    if isinstance(data, Tensor):
        if data.device.type == "mps" and result.dtype in _NARROWER:
            result = result.to(_NARROWER[result.dtype])
        return result.to(data.device)
    array = result.detach().cpu().numpy()
    return np.ma.masked_invalid(array, copy=False) if np.ma.isMaskedArray(data) else array
