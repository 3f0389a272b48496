"""``despeckle`` and ``despeckle_series`` for a DataArray or a Dataset."""

from collections.abc import Hashable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import nn

from sartorch.solvers.despeckler import Despeckler
from sartorch.tasks.arrays import Device, choose_device, to_tensor
from sartorch.tasks.labelled.axes import Axes, beside, image_axes, series_axes
from sartorch.tasks.labelled.jobs import Job
from sartorch.tasks.labelled.running import run
from sartorch.tasks.labelled.variables import Group, derived, find_groups, split_bands, values_for


class _Despeckling(Job):
    """``extra`` is the solver's keyword for a second result, or None."""

    def __init__(self, solver: Any, axes: Axes, dtype: Any, device: Device, extra: str | None) -> None:
        self.solver, self.axes, self.device, self.extra = solver, axes, device, extra
        self.halo, self.alignment = solver.halo, solver.alignment
        self.outputs = [(axes.dims, dtype)]
        if extra == "return_mean":
            self.outputs.append((axes.dims[1:], dtype))
        elif extra:
            self.outputs.append((axes.leading + axes.grid, np.finfo(dtype).dtype))

    @torch.no_grad()
    def fit(self, pixels: np.ndarray, looks: Any, noise: Any) -> Any:
        tensor, options = self._arguments(pixels, looks, noise)
        return self.solver.to(tensor.device).calibrate(tensor, **options)

    @torch.no_grad()
    def apply(self, pixels: np.ndarray, looks: Any, noise: Any, fitted: Any = None) -> list[np.ndarray]:
        tensor, options = self._arguments(pixels, looks, noise)
        options |= {self.extra: True} if self.extra else {}
        results = self.solver.to(tensor.device)(tensor, calibration=fitted, **options)
        return [x.cpu().resolve_conj().numpy() for x in (results if self.extra else [results])]

    def _arguments(self, pixels: np.ndarray, looks: Any, noise: Any) -> tuple[torch.Tensor, dict[str, Any]]:
        tensor = to_tensor(pixels, self.device)
        given = {name: x for name, x in (("looks", looks), ("noise", noise)) if x is not None}
        return tensor, {k: x if np.isscalar(x) else to_tensor(x, tensor.device) for k, x in given.items()}


def despeckle_labelled(
    solver: nn.Module, data: Any, device: Device, looks: Any, noise: Any, **wanted: bool
) -> Any:
    """Clean each image, or each series. ``wanted`` is ``return_uncertainty`` or ``return_mean``."""
    series = not isinstance(solver, Despeckler)
    extra = next((name for name, is_wanted in wanted.items() if is_wanted), None)
    choose_device(device)
    # A lazy result outlives the call, and must not follow later changes to the user's denoiser.
    solver = deepcopy(solver).eval()

    def solve(group: Group) -> list[dict[Hashable, xr.DataArray]]:
        pixels = group.pixels()
        axes = series_axes(pixels) if series else image_axes(pixels)
        if pixels.dtype.kind == "c" and not axes.trailing:
            pixels = pixels.real**2 + pixels.imag**2
        single = {dim: 1 for dim in axes.leading[1:] if series and pixels.sizes[dim] == 1}
        axes = Axes(tuple(dim for dim in axes.leading if dim not in single), *axes.grid, axes.trailing)
        job = _Despeckling(solver, axes, pixels.dtype.newbyteorder("="), device, extra)
        job.apart = () if series else axes.leading
        inputs = {"pixels": pixels.variable.squeeze(list(single))}
        for name, values in (("looks", looks), ("noise", noise)):
            inputs[name] = beside(values_for(values, name, group), name, pixels, axes)
        clean, *others = (x.set_dims(single | dict(x.sizes)) for x in run(job, inputs))
        if extra == "return_uncertainty":
            deviation = derived(others[0], group.first, "deviation_db", units="dB")
            return [group.like_members(clean), {group.name: deviation}]
        return [group.like_members(x) for x in (clean, *others)]

    def solve_all(dataset: xr.Dataset) -> list[xr.Dataset]:
        solved = [solve(group) for group in find_groups(dataset)]
        clean, *others = (
            {k: x for part in parts for k, x in part.items()} for parts in zip(*solved, strict=True)
        )
        # Scalars hold the CRS, where a file's grid mapping was not read as a coordinate.
        scalars = {name: x for name, x in dataset.data_vars.items() if not x.ndim}
        return [dataset.assign(clean), *(xr.Dataset(x | scalars, attrs=dataset.attrs) for x in others)]

    results: list[Any]
    if isinstance(data, xr.Dataset):
        results = solve_all(data)
    elif split := split_bands(data):
        clean, *others = (x.to_dataarray(split[1], data.name) for x in solve_all(split[0]))
        results = [data.copy(data=clean.transpose(*data.dims).data), *others]
    else:
        results = [parts[data.name] for parts in solve(Group({data.name: data}))]
    return tuple(results) if extra else results[0]
