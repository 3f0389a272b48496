"""Change detection in a series of co-registered dates."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.tasks.arrays import Device, like_input, to_tensor
from sartorch.tasks.change.detector import ChangeDetector, ChangeMaps, ChangeSettings
from sartorch.tasks.change.series import as_series, check_dates


def detect_change(
    stack: Any,
    test: str = "proportionality",
    rank: int | None = 1,
    window: int | None = 5,
    looks: float | None = None,
    noise: float | None = None,
    date: int | None = None,
    device: Device = None,
) -> Any:
    """The log-likelihood ratio ``(H, W)`` of change in the window around each pixel. Larger means changed.

    Args:
        stack: single-look complex vectors ``(T, H, W, D)`` or images ``(T, H, W)``, covariances
            ``(T, H, W, D, D)``, intensities ``(T, H, W)`` or bands of them ``(T, C, H, W)``, or a list of
            dates. NaN is nodata. A pixel that has fewer than two dates comes out as NaN.
        test: ``proportionality`` ignores a change of power alone; ``low-rank`` does not; ``equality``
            compares whole matrices, and is the one for intensities. ``auto`` is the first for matrices and
            the last for intensities.
        rank: of the signal in the first two tests, below D. None chooses it from the data.
        window: the odd side of the window, in pixels. None chooses it from the looks and channels.
        looks: of each pixel. By default 1 for single-look data, and otherwise estimated.
        noise: the power per channel of the white noise under the signal. By default estimated per window.
        date: the index of one date to test against the others. By default any date may differ.

    Example:
        >>> stack = torch.randn(4, 64, 64, 3, dtype=torch.complex64)
        >>> statistic = detect_change(stack, test="proportionality", rank=1, window=5)
    """
    settings = ChangeSettings(test, rank, window, looks, noise, date)
    stack = _stacked(stack)
    series = as_series(to_tensor(stack, device))
    return like_input(ChangeDetector.fit(series, settings, with_thresholds=False).statistic(series), stack)


def map_change(
    stack: Any,
    test: str = "proportionality",
    rank: int | None = 1,
    window: int | None = 5,
    looks: float | None = None,
    noise: float | None = None,
    date: int | None = None,
    device: Device = None,
    pfa: float = 1e-3,
    correlation: float | tuple[float, float] | None = None,
    seed: int = 0,
) -> ChangeMaps:
    """The statistic of :func:`detect_change`, its threshold, the change mask and the first date of change.

    Args:
        pfa: the share of unchanged pixels that may be marked as changed.
        correlation: the speckle's lag-1 intensity correlation, one number or (between rows, between
            columns). By default estimated.
        seed: of the simulation that finds a threshold where no formula does.
    """
    settings = ChangeSettings(test, rank, window, looks, noise, date, pfa, correlation, seed)
    stack = _stacked(stack)
    series = as_series(to_tensor(stack, device))
    return ChangeMaps(
        *(like_input(part, stack) for part in ChangeDetector.fit(series, settings).maps(series))
    )


def _stacked(stack: Any) -> Any:
    if not isinstance(stack, list | tuple):
        return stack
    check_dates(len(stack))
    shapes = [tuple(np.shape(date)) for date in stack]
    if len(set(shapes)) > 1:
        raise ValueError(f"the dates are on different grids: their shapes are {', '.join(map(str, shapes))}")
    if all(isinstance(date, Tensor) for date in stack):
        return torch.stack(list(stack))
    return (np.ma.stack if any(map(np.ma.isMaskedArray, stack)) else np.stack)(stack)
