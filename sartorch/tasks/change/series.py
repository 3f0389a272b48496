"""A stack of dates, checked, and the sample covariances of its windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sartorch.kernels import bulk_dtype
from sartorch.linalg.packing import dimension, identity, trace
from sartorch.speckle.fields import as_planes, covariance, has_values
from sartorch.speckle.smoothing import box_sum
from sartorch.tasks.arrays import to_tensor

MAX_CHANNELS = 12
# The matrix entries of one batch of windows. Large batches spread the cost of the few slow windows.
BATCH_VALUES = 2**21
_DARK_QUANTILE, _DARK_SAMPLE = 0.01, 2**17
# A pixel this near zero stands for any value below the floor, whose mean is about the second share of it.
_CLIPPED, _BELOW_FLOOR = 0.005, 0.72


@dataclass(frozen=True)
class Series:
    """Co-registered dates.

    Attributes:
        planes: packed matrices ``(T, D*D, H, W)``, or bands of intensity ``(T, C, H, W)``; 0 at nodata.
        mask: ``(T, 1, H, W)``, true where a date has all its channels.
        looks: ``(T, 1, H, W)`` if they were given pixel by pixel; 0 at nodata.
        noise: ``(T, C or 1, H, W)`` if its power was given pixel by pixel.
    """

    planes: Tensor
    mask: Tensor
    is_matrix: bool
    single_look: bool = False
    looks: Tensor | None = None
    noise: Tensor | None = None

    @property
    def size(self) -> int:
        """D, which is 1 for bands."""
        return dimension(self.planes) if self.is_matrix else 1

    @property
    def bands(self) -> int:
        """C, which is 1 for matrices."""
        return 1 if self.is_matrix else self.planes.shape[1]

    @property
    def intensities(self) -> Tensor:
        """``(T, D or C, H, W)``."""
        return self.planes[:, : self.size * self.bands]

    def dark_level(self) -> float:
        """An intensity that few positive pixels are below, or 1 if none is positive."""
        values = self.intensities.detach().flatten()
        values = values[:: int(values.count_nonzero()) // _DARK_SAMPLE | 1]
        positive = values[values > 0]
        place = int(len(positive) * _DARK_QUANTILE) + 1
        return float(positive.kthvalue(place).values) if len(positive) else 1.0

    def with_floor(self, floor: Tensor) -> "Series":
        """The series with a subtracted noise floor put back. It broadcasts with the intensities."""
        planes = self.planes + floor * self._unit()
        if not self.is_matrix:
            clipped = (self.planes >= 0) & (self.planes <= _CLIPPED * floor)
            planes = torch.where(clipped, _BELOW_FLOOR * floor, planes)
        return replace(self, planes=planes * self.mask)

    def with_dark_pixels(self, level: float) -> "Series":
        """The series with ``level`` at pixels of zero or negative power, which are dark and not missing."""
        power = trace(self.planes) if self.is_matrix else self.planes
        return replace(self, planes=torch.where(self.mask & (power <= 0), level * self._unit(), self.planes))

    def windows(self, side: int) -> Iterator[tuple[Tensor, Tensor]]:
        """In batches, row by row, each window's mean planes ``(T, P, N)`` and valid pixels ``(N, T)``.

        A date that lacks the window's central pixel has a count of 0.
        """
        dates, planes, height, width = self.planes.shape
        reach, batch = side // 2, max(BATCH_VALUES // (dates * planes), 256)
        rows = max(batch // width, 2 * side)
        for top in range(0, height, rows):
            first, last = max(top - reach, 0), min(top + rows, height)
            padded, core = slice(first, last + reach), slice(top - first, last - first)
            mask = self.mask[:, :, padded].to(self.planes.dtype)
            pixels = (box_sum(mask, side) * mask)[:, :, core].flatten(2)
            if self.looks is None:
                sums = box_sum(self.planes[:, :, padded], side)
            else:
                looks = self.looks[:, :, padded]
                sums = box_sum(self.planes[:, :, padded] * looks, side) / mean_looks(looks, side)
            sums = sums[:, :, core].flatten(2)
            pieces = -(-sums.shape[2] // batch)
            for part, count in zip(sums.chunk(pieces, 2), pixels.chunk(pieces, 2), strict=True):
                yield self._means(part, count)

    def windows_at(self, side: int, places: Tensor) -> tuple[Tensor, Tensor]:
        """As one batch of :meth:`windows`, around the pixels with the flat indexes ``places``."""
        height, width = self.planes.shape[2:]
        steps = torch.arange(side, device=places.device) - side // 2
        rows, columns = (
            (places // width)[:, None, None] + steps[:, None],
            (places % width)[:, None, None] + steps,
        )
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        rows, columns = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        sums = torch.stack([(date[:, rows, columns] * inside).sum((2, 3)) for date in self.planes])
        pixels = (self.mask[:, :, rows, columns] & inside).sum((3, 4)) * self.mask.flatten(2)[..., places]
        return self._means(sums, pixels)

    def _unit(self) -> Tensor | float:
        return identity(self.planes) if self.is_matrix else 1.0

    def _means(self, sums: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
        # A statistic is a small difference of likelihoods that grow with the SNR.
        precision = torch.promote_types(sums.dtype, bulk_dtype(sums.device))
        pixels = pixels.to(precision)
        return sums.to(precision) / pixels.clamp(min=1), pixels[:, 0].T


def mean_looks(looks: Tensor, side: int) -> Tensor:
    """The mean of the looks ``(T, 1, H, W)`` of each window's valid pixels, or 1 where it has none."""
    pixels = box_sum((looks > 0).to(looks.dtype), side)
    return torch.where(pixels > 0, box_sum(looks, side) / pixels.clamp(min=1), 1)


def as_series(stack: Tensor, looks: Any = None, noise: Any = None) -> Series:
    """Check a stack, and rasters of its looks and noise; see ``detect_change`` for their shapes."""
    _check_shape(stack)
    series = _unpacked(stack)
    if looks is not None:
        looks = _raster(looks, "looks", series).mean(1, keepdim=True)
        series = replace(series, mask=series.mask & (looks > 0))
    if noise is not None:
        noise = _raster(noise, "noise", series)
        series = replace(series, mask=series.mask & noise.isfinite().all(1, keepdim=True))
    if looks is None and noise is None:
        return series
    looks, noise = (x if x is None else x.where(series.mask, 0) for x in (looks, noise))
    return replace(series, planes=series.planes.where(series.mask, 0), looks=looks, noise=noise)


def _raster(values: Any, name: str, series: Series) -> Tensor:
    """Values of each date, pixel or both as ``(T, C or 1, H, W)``. NaN is nodata."""
    raster = to_tensor(values, series.planes.device).detach()
    dates, _, *grid = series.planes.shape
    readings: dict[tuple[int, ...], tuple[int, ...]] = {(): (1, 1, 1, 1)}
    readings |= {(dates,): (dates, 1, 1, 1), (dates, series.bands): (dates, -1, 1, 1)}
    readings |= {(*grid,): (1, 1, *grid), (series.bands, *grid): (1, -1, *grid)}
    readings |= {(dates, *bands, *grid): (dates, -1, *grid) for bands in ((), (1,), (series.bands,))}
    if raster.shape not in readings or raster.is_complex():
        raise ValueError(
            f"{name} must be a number, one for each of the {dates} dates, or a real raster of "
            f"{grid[0]} x {grid[1]} pixels; got shape {tuple(raster.shape)}"
        )
    if has_values(raster) and ((raster < 0) | raster.isinf()).any():
        raise ValueError(f"{name} must be finite and not negative")
    return raster.to(series.planes.dtype).reshape(readings[raster.shape]).expand(dates, -1, *grid)


def _unpacked(stack: Tensor) -> Series:
    if not stack.is_complex() or stack.ndim == 3:
        power = stack.real.square() + stack.imag.square() if stack.is_complex() else stack
        power = power.to(torch.promote_types(power.dtype, torch.float32))
        power = power if power.ndim == 4 else power[:, None]
        mask = power.isfinite().all(1, keepdim=True)
        return Series(torch.where(mask, power, 0), mask, False, stack.is_complex())
    dates = [as_planes(covariance(date) if stack.ndim == 4 else date) for date in stack]
    planes, mask = (torch.cat(parts) for parts in zip(*dates, strict=True))
    return Series(planes, mask, stack.shape[-1] > 1, stack.ndim == 4)


def check_dates(count: int) -> None:
    if count < 2:
        raise ValueError(
            f"change detection needs at least two dates, not {'a single date' if count else 'none'}"
        )


def _check_shape(stack: Tensor) -> None:
    shape = tuple(stack.shape)
    if stack.ndim == 2:
        raise ValueError(f"shape {shape} is a single date; change detection needs at least two, as (T, H, W)")
    fits = stack.ndim in (3, 4) or (stack.ndim == 5 and stack.is_complex() and shape[3] == shape[4])
    if not fits or stack.dtype == torch.bool or 0 in shape[1:]:
        raise ValueError(
            "expected complex vectors (T, H, W, D), complex covariances (T, H, W, D, D), or real "
            f"intensities (T, H, W) or (T, C, H, W); got {stack.dtype} of shape {shape}"
        )
    check_dates(len(stack))
    if stack.is_complex() and stack.ndim > 3 and shape[-1] > MAX_CHANNELS:
        raise ValueError(
            f"shape {shape} has {shape[-1]} channels on its last axis; the limit is {MAX_CHANNELS}"
        )
    if stack.ndim == 4 and not stack.is_complex() and shape[3] <= 4 and min(shape[1:3]) > MAX_CHANNELS:
        raise ValueError(f"real shape {shape} is ambiguous: bands of intensity go first, as (T, C, H, W)")
    square = stack.ndim == 4 and stack.is_complex() and shape[2] == shape[3] and has_values(stack)
    if square and torch.allclose(stack, stack.mH, 1e-3, 0, equal_nan=True):
        raise ValueError(f"shape {shape} holds the covariances of a single date; at least two are needed")
