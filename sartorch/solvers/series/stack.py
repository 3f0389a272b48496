"""A series as planes, a few dates at a time."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sartorch.speckle.fields import as_planes, as_raster, from_planes

# The network runs best on about this many values at once.
_VALUES_AT_ONCE = 600_000


class Stack:
    """Intensities ``(T, H, W)`` or ``(T, C, H, W)``, or covariances ``(T, H, W, D, D)``.

    Its images are counted date by date, and within a date band by band.
    """

    def __init__(self, data: Tensor) -> None:
        if not isinstance(data, Tensor):
            raise ValueError(f"expected a tensor, not {type(data).__name__}; despeckle_series takes arrays")
        shape = tuple(data.shape)
        if (data.ndim != 5 or shape[3] != shape[4]) if data.is_complex() else data.ndim not in (3, 4):
            advice = (
                "; make single-look vectors into covariances with sartorch.covariance" * data.is_complex()
            )
            raise ValueError(
                f"a series is real (T, H, W) or (T, C, H, W), or complex (T, H, W, D, D), not {shape}{advice}"
            )
        if data.numel() == 0:
            raise ValueError(f"the series is empty: its shape is {shape}")
        self.data, self.dates, self.bands = data, shape[0], shape[1] if data.ndim == 4 else 1
        self.batch = data.shape[: 2 if data.ndim == 4 else 1]

    def runs(self) -> Iterator[slice]:
        """Runs of dates that together hold them all."""
        step = max(_VALUES_AT_ONCE // self.data[0].numel(), 1)
        return (slice(first, min(first + step, self.dates)) for first in range(0, self.dates, step))

    def planes(self, run: slice, may_wait: bool = False) -> tuple[Tensor, Tensor]:
        """Planes ``(dates * bands, D*D, H, W)`` and their mask."""
        return as_planes(self.data[run], may_wait)

    def restored(self, planes: Tensor, mask: Tensor) -> Tensor:
        """Planes of whole dates in the shape and precision of the data, with NaN outside the mask."""
        like = self.data[:1].expand(len(planes) // self.bands, *self.data.shape[1:])
        return from_planes(torch.where(mask, planes, torch.nan), like)

    def by_date(self, images: Tensor) -> Tensor:
        return images.unflatten(0, (-1, self.bands))

    def setting(self, name: str, value: Any, like: Tensor, run: slice = slice(None)) -> Tensor | None:
        """Looks or noise of a run of dates, as ``(T, bands, 1, H or 1, W or 1)``.

        A number serves all, ``(T,)`` or ``(T, C)`` each date or image, and a raster any dates that it
        broadcasts to.
        """
        if value is None:
            return None
        grid = like.shape[2:]
        try:
            value = torch.as_tensor(value, dtype=like.dtype)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a number, not {value!r}") from None
        if value.ndim == 3 and len(self.batch) == 2 and len(value) == self.dates:
            value = value[:, None]
        if value.ndim >= 2 and value.shape[-2:] == grid and value.shape != self.batch:
            value = value[run] if value.ndim == len(self.batch) + 2 and len(value) == self.dates else value
            data = self.data[run]
            rasters = as_raster(name, value, data, like[:1].expand(len(data) * self.bands, -1, -1, -1))
            if rasters is not None:
                return self.by_date(rasters)
        if value.numel() not in (1, self.dates, self.dates * self.bands):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but the series has {(*self.batch, *grid)}"
            )
        per_date = value.reshape(self.dates if value.numel() > 1 else 1, -1, 1, 1, 1)
        return per_date.to(like.device).expand(self.dates, self.bands, 1, 1, 1)[run]
