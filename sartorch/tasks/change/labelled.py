"""Change detection for a DataArray or a Dataset."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sartorch.tasks.arrays import Device, choose_device, to_tensor
from sartorch.tasks.change.detector import ChangeDetector, ChangeMaps
from sartorch.tasks.change.series import Series, as_series, check_dates
from sartorch.tasks.change.settings import ChangeSettings
from sartorch.tasks.change.speckle import LOCAL_REACH
from sartorch.tasks.labelled.axes import Axes, beside, series_axes
from sartorch.tasks.labelled.jobs import Job
from sartorch.tasks.labelled.running import run
from sartorch.tasks.labelled.variables import Group, derived, find_groups, split_bands, values_for

# A lazy result is tiled before the fit has chosen a window, so this much is allowed for.
_WIDEST_CHOSEN_WINDOW = 21


class _Change(Job):
    def __init__(self, settings: ChangeSettings, axes: Axes, dtype: Any, device: Device, maps: bool) -> None:
        self.settings, self.axes, self.device, self.maps = settings, axes, device, maps
        self.halo = (settings.window or _WIDEST_CHOSEN_WINDOW) // 2 + (LOCAL_REACH if maps else 0)
        real = np.result_type(np.finfo(dtype).dtype, np.float32)
        self.outputs = [(axes.grid, kind) for kind in ((real, real, bool, np.int16) if maps else (real,))]

    def fit(self, pixels: np.ndarray, looks: Any, noise: Any) -> ChangeDetector:
        detector = ChangeDetector.fit(self._series(pixels, looks, noise), self.settings, self.maps)
        if detector.halo > self.halo:
            raise ValueError(
                f"chunks are too little padded for the chosen window; pass window={detector.window}"
            )
        return detector

    def apply(self, pixels: np.ndarray, looks: Any, noise: Any, fitted: Any = None) -> list[np.ndarray]:
        series = self._series(pixels, looks, noise)
        detector = fitted or ChangeDetector.fit(series, self.settings, self.maps)
        return [
            x.cpu().numpy() for x in (detector.maps(series) if self.maps else [detector.statistic(series)])
        ]

    def _series(self, pixels: np.ndarray, looks: Any, noise: Any) -> Series:
        return as_series(to_tensor(pixels, self.device), looks, noise)


def change_of_labelled(
    stack: Any, settings: ChangeSettings, looks: Any, noise: Any, device: Device, maps: bool
) -> Any:
    """The statistic as a DataArray, or with ``maps`` all of :class:`ChangeMaps`."""
    choose_device(device)
    if isinstance(stack, xr.DataArray) and (split := split_bands(stack)):
        stack = split[0].assign_attrs(stack.attrs)
    groups = find_groups(stack) if isinstance(stack, xr.Dataset) else [Group({stack.name: stack})]
    # A matrix holds all the channels.
    groups = groups[:1] if groups[0].places else groups
    pixels = _as_channels([group.pixels() for group in groups])
    axes = series_axes(pixels)
    check_dates(pixels.sizes[axes.leading[0]])
    single = [dim for dim in axes.leading[1:] if pixels.sizes[dim] == 1]
    time, *bands = (dim for dim in axes.leading if dim not in single)
    if pixels.dtype.kind == "c":
        axes = Axes((time,), *axes.grid, axes.trailing or tuple(bands))
    else:
        axes = Axes((time, *bands), *axes.grid)

    inputs: dict[str, Any] = {"pixels": pixels.variable.squeeze(single)}
    for name, given in (("looks", looks), ("noise", noise)):
        values = [values_for(given, name, group) for group in groups]
        found = beside(given if values[0] is given else _as_channels(values), name, pixels, axes)
        if isinstance(found, float):
            settings, found = replace(settings, **{name: found}), None  # type: ignore[arg-type]
        inputs[name] = found
    results = run(_Change(settings, axes, pixels.dtype, device, maps), inputs)

    like = groups[0].first
    if isinstance(stack, xr.Dataset):
        # A file's grid mapping is a variable, unless it was opened with decode_coords="all".
        mapping = {name: x for name, x in stack.data_vars.items() if name == like.attrs.get("grid_mapping")}
        like = like.assign_coords(mapping).assign_attrs(stack.attrs | like.attrs)
    labelled = [derived(x, like, name) for x, name in zip(results, ChangeMaps._fields, strict=False)]
    return ChangeMaps(*labelled) if maps else labelled[0]


def _as_channels(parts: list[Any]) -> xr.DataArray:
    arrays = xr.broadcast(*(x if isinstance(x, xr.DataArray) else xr.DataArray(x) for x in parts))
    if len(arrays) == 1:
        return arrays[0]
    return xr.DataArray(xr.Variable.concat([x.variable for x in arrays], "variable"), arrays[0].coords)
