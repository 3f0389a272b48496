"""The noise model of a series: each date's gain, looks and floor, and the speckle that they share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sartorch.kernels.tracing import has_values, known_true
from sartorch.linalg.packing import dimension, trace
from sartorch.solvers.calibration import Calibration
from sartorch.solvers.series.bands import kinship
from sartorch.solvers.series.persistence import fit_persistence, measure_ratio, pairs_of
from sartorch.solvers.series.stack import Stack
from sartorch.solvers.series.super_image import Dates
from sartorch.speckle.conditioning import repair, typical_power
from sartorch.speckle.fields import as_floor, as_looks, check_linear_power
from sartorch.speckle.noise import estimate_noise
from sartorch.speckle.thermal import add_floor

# Every date is read, so each needs fewer patches than an image alone.
_PATCHES = 48
_COMPARED_PIXELS = 50_000


@dataclass(frozen=True)
class SeriesCalibration(Calibration):
    """One row per date and band, whose ``scale`` is the date's gain; and that of their ``mean``."""

    bands: int = 1
    mean: Calibration | None = None

    def of_run(self, run: slice, like: Tensor) -> Calibration:
        rows = slice(run.start * self.bands, run.stop * self.bands)
        fitted = {name: x[rows].to(like) for name, x in self.fitted.items()}
        return Calibration(self.looks[rows].to(like), self.scale[rows].to(like), fitted)


def fit_dates(series: Stack, looks: Any, noise: Any) -> SeriesCalibration:
    like = series.planes(slice(0, 1))[0]
    found = []
    for run in series.runs():
        planes, mask = series.planes(run, may_wait=True)
        if noise is None:
            check_linear_power(planes)
        given_looks, given_floor = (
            series.setting("looks", looks, like, run),
            series.setting("noise", noise, like, run),
        )
        stated = None if given_looks is None else as_looks(_typical(given_looks, positive=True), planes)
        floor = None if given_floor is None else as_floor(_typical(given_floor), planes)
        estimate = estimate_noise(planes, mask, stated, floor, _PATCHES // dimension(planes))
        found.append((*estimate, typical_power(planes, mask), mask.flatten(1).any(1)))
    own, correlation, floor, clip, scale, has_data = (
        series.by_date(torch.cat(x)) for x in zip(*found, strict=True)
    )
    own, correlation = _filled(own, has_data), _filled(correlation, has_data[..., None])
    if noise is None:
        # A sensor's floor hardly changes, and is estimated better from all dates than from each.
        usual = _filled(floor, has_data).median(0).values
        shared = torch.where(floor > 3 * usual, floor, usual)
        own = own if looks is not None else _filled(own, has_data & ((floor - shared).abs() <= 0.3 * shared))
        floor = shared
    fitted = {"floor": floor / scale, "clip": clip / scale, "lasting": torch.zeros_like(own)}
    draft = _calibration(series, own, scale, fitted)
    (gain, changes), (near, far) = _gains(series, draft, looks, noise), _ratios(series, draft, looks, noise)
    persistence = fit_persistence(near, far, own, correlation, looks is not None)
    fitted = {
        "floor": fitted["floor"] / gain,
        "clip": fitted["clip"] / gain,
        "kinship": kinship(changes).expand(series.dates, -1, -1),
        "lasting": persistence.lasting,
        "correlation": persistence.correlation,
        "estimated": torch.full_like(own, looks is None),
    }
    if like.shape[1] > 1 and noise is None and not (has_values(floor) and bool(floor.any())):
        del fitted["floor"]
    return _calibration(series, persistence.looks, scale * gain, fitted)


def of_dates(series: Stack, fitted: SeriesCalibration, looks: Any, noise: Any) -> Iterator[Dates]:
    """Each run of dates: divided by its gain, with its floor added back, and repaired."""
    if len(fitted.looks) != series.dates * series.bands:
        raise ValueError(
            f"the calibration is for {len(fitted.looks)} images, not {series.dates * series.bands}"
        )
    return (_prepared(series, run, fitted, looks, noise) for run in series.runs())


def _prepared(series: Stack, run: slice, fitted: SeriesCalibration, looks: Any, noise: Any) -> Dates:
    planes, mask = series.planes(run)
    own = fitted.of_run(run, planes)
    scale, local, floor = own.scale.view(-1, 1, 1, 1), own.local_looks(), None
    planes = planes / scale
    if "floor" in fitted.fitted and not known_true(fitted.fitted["floor"] == 0):
        floor = own.fitted["floor"].view(-1, 1, 1, 1)
    by_pixel, floors = (
        _raster(series, run, name, x, planes) for name, x in (("looks", looks), ("noise", noise))
    )
    if by_pixel is not None:
        local = torch.where(by_pixel > 0, by_pixel, local).clamp(min=0.5)
    if floors is not None:
        floor = torch.where(floors.isnan(), 0 if floor is None else floor, floors / scale)
    if floor is not None:
        planes = add_floor(planes, mask, floor, local, own.fitted["clip"])
    parts = (repair(planes, mask), mask, local, own.fitted["lasting"].view(-1, 1, 1, 1))
    planes, mask, local, lasting = map(series.by_date, parts)
    return Dates(planes, mask, local, lasting, None if floor is None else series.by_date(floor))


def _raster(series: Stack, run: slice, name: str, value: Any, planes: Tensor) -> Tensor | None:
    setting = series.setting(name, value, planes, run) if getattr(value, "ndim", 0) >= 2 else None
    return None if setting is None or setting.shape[3:] == (1, 1) else setting.flatten(0, 1)


def _calibration(series: Stack, looks: Tensor, scale: Tensor, fitted: dict[str, Tensor]) -> SeriesCalibration:
    rows = {name: x.flatten(0, 1) for name, x in fitted.items()}
    return SeriesCalibration(looks.flatten(), scale.flatten(), rows, bands=series.bands)


def _typical(setting: Tensor, positive: bool = False) -> Tensor:
    """One number per image."""
    values = setting.flatten(2).flatten(0, 1)
    if values.shape[1] == 1:
        return values[:, 0]
    return (
        torch.where(values > 0, values, torch.nan).log().nanmean(1).nan_to_num(0).exp()
        if positive
        else values.nanmean(1).nan_to_num(0)
    )


def _filled(values: Tensor, usable: Tensor) -> Tensor:
    """The median over dates in place of what is not usable, if any date is."""
    usual = torch.where(usable, values, torch.nan).nanmedian(0).values
    return torch.where(usable | usual.isnan(), values, usual)


def _gains(series: Stack, draft: SeriesCalibration, looks: Any, noise: Any) -> tuple[Tensor, Tensor]:
    """Each date's gain ``(T, C)`` on the ground that it shares with others, and its blocks' log changes."""
    logs, valid = [], []
    for dates in of_dates(series, draft, looks, noise):
        # Blocks, so that the looks do not bias the logarithm.
        parts = [
            (trace(dates.planes) * dates.mask).flatten(0, 1),
            dates.mask.flatten(0, 1).to(dates.planes.dtype),
        ]
        sums, share = (torch.nn.functional.avg_pool2d(x, 8, ceil_mode=True).flatten(1) for x in parts)
        logs.append((sums / share.clamp(min=1e-6)).clamp(min=1e-20).log())
        valid.append(share > 0.25)
    levels = series.by_date(torch.where(torch.cat(valid), torch.cat(logs), torch.nan))
    gain = torch.zeros_like(levels[..., :1])
    for _ in range(4):
        gain = (levels - (levels - gain).nanmean(0)).nanmedian(2, keepdim=True).values.nan_to_num(0)
    return gain[..., 0].exp(), (levels - gain - (levels - gain).nanmean(0)).detach()


def _ratios(series: Stack, draft: SeriesCalibration, looks: Any, noise: Any) -> list[Tensor]:
    """``measure_ratio`` of each pair of neighbouring dates, and of each pair of distant ones."""
    logs: list[Tensor] = []
    masks: list[Tensor] = []
    for dates in of_dates(series, draft, looks, noise):
        planes, mask = dates.planes[:, :, : dimension(dates.planes)].detach(), dates.mask
        step = min(-(-mask[0, 0].numel() // _COMPARED_PIXELS), mask.shape[3] // 8)
        if step > 1:
            # Every so-manyth strip of whole cells.
            planes, mask = (x.unfold(3, 8, 8 * step).mT.flatten(3, 4) for x in (planes, mask))
        logs += planes.log().unbind()
        masks += mask.unbind()
    none = draft.looks.new_zeros(0, series.bands, 4)
    return [
        torch.cat([none, *(measure_ratio(logs[s], logs[t], masks[s] & masks[t])[None] for s, t in pairs)])
        for pairs in pairs_of(series.dates)
    ]
