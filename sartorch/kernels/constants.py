"""Small tensors that depend on no data. Made anew in each call, they would cost a GPU launches or a wait."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps

import torch
from torch import Tensor

from sartorch.kernels.tracing import has_values, is_plain_call


def constant(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turn ``make(*arguments)`` into ``get(like, *arguments)``, in the type and on the device of ``like``.

    The result is shared between calls, so it must never be written to.
    """

    @lru_cache(64)
    def kept(dtype: torch.dtype, device: torch.device, *arguments: Hashable) -> Tensor:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            return make(*arguments).to(device, dtype)

    @wraps(make)
    def get(like: Tensor, *arguments: Hashable) -> Tensor:
        if is_plain_call() and has_values(like):
            return kept(like.dtype, like.device, *arguments)
        return make(*arguments).to(like.device, like.dtype)

    return get
