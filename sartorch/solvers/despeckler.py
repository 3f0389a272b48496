"""What every despeckler shares: checks, scale, looks, nodata and the repair of bad pixels."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.kernels.tracing import has_values, known_true
from sartorch.linalg.packing import dimension
from sartorch.solvers.calibration import Calibration as Calibration
from sartorch.solvers.calibration import with_local_looks
from sartorch.speckle.conditioning import (
    FILL_RADIUS,
    RESULT_CONDITION_NUMBER,
    condition,
    repair,
    typical_power,
)
from sartorch.speckle.estimation.local import CELL, unevenness
from sartorch.speckle.estimation.looks import estimate_looks
from sartorch.speckle.fields import as_floor, as_looks, as_planes, as_raster, check_linear_power, from_planes
from sartorch.speckle.noise import estimate_noise
from sartorch.speckle.thermal import add_floor, deviation_db, remove_floor


class Despeckler(nn.Module):
    """Base of the despecklers. A subclass writes :meth:`restore`, and :meth:`fit` if it fits anything.

    Tiles give the result of the whole scene if they share a calibration, overlap by ``halo`` pixels and
    start at multiples of ``alignment``.
    """

    halo: int = FILL_RADIUS
    alignment: int = 1
    uses_looks: bool = True

    #: Whether it looks for a thermal floor and for looks that vary. Any despeckler takes a given floor.
    models_noise: bool = False
    #: Whether it writes :meth:`restore_with_deviation`.
    gives_uncertainty: bool = False

    def forward(
        self,
        data: Tensor,
        looks: float | Tensor | None = None,
        calibration: Calibration | None = None,
        *,
        noise: float | Tensor | None = None,
        return_uncertainty: bool = False,
    ) -> Any:
        """Despeckle intensities ``(..., H, W)`` or covariances ``(..., H, W, D, D)``. NaN is nodata.

        ``looks``, and the thermal ``noise`` that was subtracted, are each a number, one per image, a raster
        ``(..., H, W)``, or None to estimate it. A ``calibration`` brings its own numbers, but no raster.
        ``return_uncertainty`` adds the standard deviation ``(..., H, W)`` of the span's error, in dB.
        """
        if return_uncertainty and not self.gives_uncertainty:
            raise ValueError("only MuLoG with the default or the fast denoiser gives an uncertainty")
        planes, mask, calibration = self.prepare(data, looks, calibration, **_if_given(noise))
        if not return_uncertainty:
            return self.finish(self.restore(planes, mask, calibration), mask, calibration, data)
        restored, deviation = self.restore_with_deviation(planes, mask, calibration)
        clean = self.finish(restored, mask, calibration, data)
        deviation = torch.where(
            mask, deviation_db(deviation, restored, calibration.maps.get("floor")), torch.nan
        )
        return clean, deviation.reshape(clean.shape[:-2] if clean.is_complex() else clean.shape).to(
            clean.real.dtype
        )

    def calibrate(
        self, sample: Tensor, looks: float | Tensor | None = None, noise: float | Tensor | None = None
    ) -> Calibration:
        """Fit the scene-wide quantities on a scene, or on a mosaic of its windows parted by NaN."""
        return replace(self.prepare(sample, looks, None, **_if_given(noise))[2], maps={})

    def prepare(
        self,
        data: Tensor,
        looks: float | Tensor | None,
        calibration: Calibration | None,
        known: dict[str, Tensor] | None = None,
        noise: float | Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Calibration]:
        """The arguments of :meth:`restore` for this data. :meth:`fit` finds ``known`` in ``fitted``."""
        planes, mask = as_planes(data, may_wait=calibration is None)
        by_pixel, floor = as_raster("looks", looks, data, planes), as_raster("noise", noise, data, planes)
        by_pixel = None if by_pixel is None else torch.where(by_pixel > 0, by_pixel, torch.nan)
        is_new = calibration is None
        if calibration is None:
            looks = looks if by_pixel is None else _mean(by_pixel.log(), mask).exp()
            noise = (
                noise
                if floor is None
                else torch.where(floor.isnan(), _mean(floor, mask).view(-1, 1, 1, 1), floor)
            )
            calibration = self._fit_noise(planes, mask, looks, noise, known or {})
        else:
            calibration = calibration.beside(planes)
        scale, fitted, maps = calibration.scale.view(-1, 1, 1, 1), calibration.fitted, {}
        planes = planes / scale
        if by_pixel is not None and self.models_noise:
            maps["looks"] = torch.where(by_pixel.isnan(), calibration.local_looks(), by_pixel).clamp(min=0.5)
            if is_new:
                by_cell = maps["looks"][..., ::CELL, ::CELL]
                fitted["unevenness"] = unevenness(by_cell, calibration.looks).detach()
        if floor is not None or ("floor" in fitted and not known_true(fitted["floor"] == 0)):
            level = (calibration.noise / calibration.scale).view(-1, 1, 1, 1)
            maps["floor"] = level if floor is None else torch.where(floor.isnan(), level, floor / scale)
            planes = add_floor(planes, mask, maps["floor"], calibration.local_looks(), fitted.get("clip"))
        planes, calibration = repair(planes, mask), replace(calibration, maps=maps)
        if self.models_noise and by_pixel is None and (looks is None if is_new else "reference" in fitted):
            calibration = with_local_looks(calibration, planes, mask)
        if is_new:
            calibration = replace(
                calibration, fitted=calibration.fitted | self.fit(planes, mask, calibration)
            )
        return planes, mask, calibration

    def finish(self, planes: Tensor, mask: Tensor, calibration: Calibration, data: Tensor) -> Tensor:
        """The result of :meth:`restore` in the units and shape of ``data``, with NaN at its nodata."""
        if "floor" in calibration.maps:
            planes = remove_floor(planes, calibration.maps["floor"])
        planes = condition(planes, RESULT_CONDITION_NUMBER) * calibration.scale.view(-1, 1, 1, 1)
        return from_planes(planes if known_true(mask) else torch.where(mask, planes, torch.nan), data)

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        """Scene-wide quantities for ``calibration.fitted``, each with one row per image."""
        return {}

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        """Despeckle positive definite planes ``(B, D*D, H, W)`` of typical power 1.

        Pixels that are false in ``mask`` ``(B, 1, H, W)`` hold finite stand-ins, and must get no weight.
        """
        raise NotImplementedError

    def restore_with_deviation(
        self, planes: Tensor, mask: Tensor, calibration: Calibration
    ) -> tuple[Tensor, Tensor]:
        """:meth:`restore`, and the standard deviation ``(B, 1, H, W)`` of its log span's error."""
        raise NotImplementedError

    def _fit_noise(
        self, planes: Tensor, mask: Tensor, looks: Any, noise: Any, known: dict[str, Tensor]
    ) -> Calibration:
        if noise is None:
            check_linear_power(planes)
        scale, given = typical_power(planes, mask), None if looks is None else as_looks(looks, planes)
        if not self.models_noise and noise is None:
            found = (
                estimate_looks(planes.detach() / scale.detach().view(-1, 1, 1, 1), mask)
                if given is None
                else given
            )
            return Calibration(found, scale, known)
        is_raster = isinstance(noise, Tensor) and noise.shape == mask.shape
        floor = noise if noise is None or is_raster else as_floor(noise, planes)
        estimate = estimate_noise(planes, mask, given, floor)
        fitted = {"correlation": estimate.correlation, "estimated": torch.full_like(scale, given is None)}
        # For matrices a floor costs a square root, so on a GPU too it is left out unless it is there.
        if noise is not None or dimension(planes) == 1 or (has_values(planes) and bool(estimate.floor.any())):
            level = estimate.floor if floor is None or is_raster else floor
            fitted |= {"floor": level / scale, "clip": estimate.clip / scale.detach()}
        return Calibration(estimate.looks if given is None else given, scale, fitted | known)


def _if_given(noise: Any) -> dict[str, Any]:
    """A subclass's ``prepare`` need not know of noise."""
    return {} if noise is None else {"noise": noise}


def _mean(raster: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, raster, torch.nan).flatten(1).nanmean(1).nan_to_num(0)
