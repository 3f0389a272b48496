"""Change detection in a series of co-registered dates."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.tasks.arrays import Device, is_labelled, like_input, to_tensor
from sartorch.tasks.change.detector import ChangeDetector, ChangeMaps
from sartorch.tasks.change.series import Series, as_series, check_dates
from sartorch.tasks.change.settings import ChangeSettings


def detect_change(
    stack: Any,
    test: str = "auto",
    rank: int | None = 1,
    window: int | None = 5,
    looks: Any = None,
    noise: Any = None,
    date: int | None = None,
    device: Device = None,
) -> Any:
    """The log-likelihood ratio ``(H, W)`` of change in the window around each pixel. Larger means changed.

    Args:
        stack: single-look complex vectors ``(T, H, W, D)`` or images ``(T, H, W)``, covariances
            ``(T, H, W, D, D)``, intensities ``(T, H, W)`` or bands of them ``(T, C, H, W)``, or a list of
            dates. NaN is nodata. A pixel that has fewer than two dates comes out as NaN. An xarray
            DataArray or Dataset, whose axes are found by name, gives a DataArray.
        test: ``proportionality`` ignores a change of power alone; ``low-rank`` does not; ``equality``
            compares whole matrices, and is the one for intensities. ``auto`` is the first for matrices and
            the last for intensities.
        rank: of the signal in the first two tests, below D. None chooses it from the data.
        window: the odd side of the window, in pixels. None chooses it from the looks and channels.
        looks: a number, one per date, or a raster ``(H, W)``, ``(T, H, W)`` or ``(T, C, H, W)``. By default
            1 for single-look data, and otherwise estimated.
        noise: a linear power per channel, in the same forms. For ``equality`` it is the thermal floor that
            was subtracted, and for the other tests the white noise under the signal. By default estimated.
        date: the index of one date to test against the others. By default any date may differ.

    Example:
        >>> stack = torch.randn(4, 64, 64, 3, dtype=torch.complex64)
        >>> statistic = detect_change(stack, test="proportionality", rank=1, window=5)
    """
    stack = _stacked(stack)
    if is_labelled(stack):
        return _of_labelled(stack, ChangeSettings(test, rank, window, date=date), looks, noise, device, False)
    series, looks, noise = _series(stack, looks, noise, device)
    settings = ChangeSettings(test, rank, window, looks, noise, date)
    return like_input(ChangeDetector.fit(series, settings, with_thresholds=False).statistic(series), stack)


def map_change(
    stack: Any,
    test: str = "auto",
    rank: int | None = 1,
    window: int | None = 5,
    looks: Any = None,
    noise: Any = None,
    date: int | None = None,
    device: Device = None,
    pfa: float = 1e-3,
    correlation: float | tuple[float, float] | None = None,
    seed: int = 0,
    min_change: float | None = None,
) -> ChangeMaps:
    """The statistic of :func:`detect_change`, its threshold, the change mask and the first date of change.

    Args:
        pfa: the share of unchanged pixels that may be marked as changed.
        correlation: the speckle's lag-1 intensity correlation, one number or (between rows, between
            columns). By default estimated.
        seed: of the simulation that finds a threshold where no formula does.
        min_change: the smallest change of power to mark, in dB. By default there is none, except in six or
            more dates of intensities: there it follows the shifts of the whole scene from date to date,
            which are taken out before the test.
    """
    stack = _stacked(stack)
    settings = ChangeSettings(test, rank, window, None, None, date, pfa, correlation, seed, min_change)
    if is_labelled(stack):
        return _of_labelled(stack, settings, looks, noise, device, True)
    series, looks, noise = _series(stack, looks, noise, device)
    settings = replace(settings, looks=looks, noise=noise)
    return ChangeMaps(
        *(like_input(part, stack) for part in ChangeDetector.fit(series, settings).maps(series))
    )


def _of_labelled(*arguments: Any) -> Any:
    from sartorch.tasks.change.labelled import change_of_labelled

    return change_of_labelled(*arguments)


def _series(stack: Any, looks: Any, noise: Any, device: Device) -> tuple[Series, Any, Any]:
    """The series, which takes those of the looks and noise that are rasters, and those that are left."""
    rasters = [x if isinstance(x, np.ndarray | Tensor | list | tuple) else None for x in (looks, noise)]
    series = as_series(to_tensor(stack, device), *rasters)
    return series, looks if rasters[0] is None else None, noise if rasters[1] is None else None


def _stacked(stack: Any) -> Any:
    if not isinstance(stack, list | tuple):
        return stack
    check_dates(len(stack))
    shapes = [tuple(np.shape(date)) for date in stack]
    if len(set(shapes)) > 1:
        raise ValueError(f"the dates are on different grids: their shapes are {', '.join(map(str, shapes))}")
    if all(map(is_labelled, stack)):
        from sartorch.tasks.labelled.axes import stack_dates

        return stack_dates(stack)
    if all(isinstance(date, Tensor) for date in stack):
        return torch.stack(list(stack))
    return (np.ma.stack if any(map(np.ma.isMaskedArray, stack)) else np.stack)(stack)
