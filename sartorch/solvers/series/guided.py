"""RABASAR (Zhao et al., "Ratio-based multitemporal SAR images denoising"), with a guided network."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.denoisers.registry import DenoiserChoice
from sartorch.denoisers.unrolled import as_staged
from sartorch.kernels.tracing import known_true
from sartorch.linalg.congruence import congruence
from sartorch.linalg.functions import map_planes
from sartorch.linalg.packing import dimension, identity, trace
from sartorch.solvers.calibration import Calibration
from sartorch.solvers.mulog import MuLoG
from sartorch.solvers.series.bands import pull_together
from sartorch.solvers.series.fitting import SeriesCalibration, fit_dates, of_dates
from sartorch.solvers.series.stack import Stack
from sartorch.solvers.series.super_image import Dates, SuperImage, super_image
from sartorch.speckle.conditioning import RESULT_CONDITION_NUMBER, condition
from sartorch.speckle.log_channels import LogChannels
from sartorch.speckle.thermal import remove_floor


class SeriesDespeckler(nn.Module):
    """Despeckles each date with the help of all the others::

        G   <- MuLoG(a robust mean of the dates)
        R_t <- MuLoG(G^-1/2 C_t G^-1/2), whose network is shown G and learns where to distrust it
        C_t <- G^1/2 R_t G^1/2

    Args:
        denoiser: as for :class:`MuLoG`. One that takes no guide gives plain RABASAR.

    >>> dates = SeriesDespeckler()(torch.rand(4, 32, 32), looks=1)
    """

    uses_looks = True

    def __init__(self, denoiser: DenoiserChoice | MuLoG = None) -> None:
        super().__init__()
        self.solver = denoiser if isinstance(denoiser, MuLoG) else MuLoG(denoiser)
        self.halo, self.alignment = self.solver.halo, self.solver.alignment

    @property
    def denoiser(self) -> Any:
        return self.solver.denoiser

    def settings(self) -> dict[str, Any]:
        """The arguments that are not attributes of the same name, for saving."""
        return {"denoiser": self.solver}

    def forward(
        self,
        stack: Tensor,
        looks: Any = None,
        calibration: SeriesCalibration | None = None,
        *,
        noise: Any = None,
        return_mean: bool = False,
    ) -> Any:
        """Despeckle ``(T, H, W)``, ``(T, C, H, W)`` or ``(T, H, W, D, D)``. NaN is where a date has no pixel.

        ``looks`` and ``noise`` are as for a despeckler, or one per date. ``return_mean`` adds the mean of the
        despeckled dates.
        """
        series = Stack(stack)
        fitted = self.calibrate(stack, looks, noise) if calibration is None else calibration

        def runs() -> Iterator[Dates]:
            return of_dates(series, fitted, looks, noise)

        mean = super_image(runs)
        guide = condition(self.solver.restore(*self._posed(mean, fitted.mean)))
        logs = map_planes("log", guide)
        root, inverse_root = map_planes("exp", logs / 2), map_planes("exp", -logs / 2)
        results, total, count = [], torch.zeros(()), torch.zeros(())
        for run, dates in zip(series.runs(), runs(), strict=True):
            own, mask = fitted.of_run(run, dates.planes), dates.mask.flatten(0, 1)
            white = condition(congruence(inverse_root, dates.planes).flatten(0, 1))
            problem, state = self.solver.begin(white, mask, self._guided(own, dates, mean, guide, logs))
            ratio = self.solver.to_logs(self.solver.run(problem, state).variable, problem)
            if series.bands > 1:
                kin = own.fitted["kinship"][: series.bands]
                ratio = pull_together(series.by_date(ratio), dates.mask, kin).flatten(0, 1)
            planes = congruence(root, series.by_date(map_planes("exp", ratio))).flatten(0, 1)
            planes = self.solver.with_power(planes, dates.planes.flatten(0, 1), mask)
            planes = planes if dates.floor is None else remove_floor(planes, dates.floor.flatten(0, 1))
            planes = condition(planes, RESULT_CONDITION_NUMBER) * own.scale.view(-1, 1, 1, 1)
            results.append(series.restored(planes, mask))
            if return_mean:
                total, count = total + series.by_date(planes * mask).sum(0), count + dates.mask.sum(0)
        if not return_mean:
            return torch.cat(results)
        return torch.cat(results), series.restored(total / count.clamp(min=1), count > 0)[0]

    def calibrate(self, sample: Tensor, looks: Any = None, noise: Any = None) -> SeriesCalibration:
        """Fit what all tiles share, on a series or on a mosaic of its windows parted by NaN."""
        series = Stack(sample)
        fitted = fit_dates(series, looks, noise)
        is_guided = as_staged(self.denoiser).takes_guide
        if is_guided and not sample.is_complex():
            # One channel has no axes to fit, and the mean's looks follow from the dates'.
            first = fitted.of_run(slice(0, 1), fitted.scale)
            variance = series.by_date(fitted.fitted["lasting"] / fitted.looks).mean(0)
            of_mean = 1 / (variance + ((1 - first.fitted["lasting"]) / series.by_date(fitted.looks).sum(0)))
            channels = LogChannels.fixed(of_mean.view(-1, 1, 1, 1), of_mean.rsqrt())._asdict()
            return replace(
                fitted, mean=Calibration(of_mean, torch.ones_like(of_mean), first.fitted | channels)
            )
        mean = super_image(lambda: of_dates(series, fitted, looks, noise))
        of_mean = torch.where(mean.mask, mean.looks, torch.nan).flatten(1).nanmedian(1).values.nan_to_num(1)
        known = Calibration(of_mean, torch.ones_like(of_mean), fitted.of_run(slice(0, 1), mean.planes).fitted)
        planes = self._posed(mean, known)[0]
        fitted = replace(
            fitted, mean=replace(known, fitted=known.fitted | self.solver.fit(planes, mean.mask, known))
        )
        if is_guided:
            return fitted
        inverse_root, parts = map_planes("exp", -map_planes("log", planes) / 2), []
        for run, dates in zip(series.runs(), of_dates(series, fitted, looks, noise), strict=True):
            white = condition(congruence(inverse_root, dates.planes).flatten(0, 1))
            parts.append(self.solver.fit(white, dates.mask.flatten(0, 1), fitted.of_run(run, white)))
        return replace(
            fitted, fitted=fitted.fitted | {key: torch.cat([x[key] for x in parts]) for key in parts[0]}
        )

    def _posed(self, mean: SuperImage, calibration: Calibration | None) -> tuple[Tensor, Tensor, Calibration]:
        assert calibration is not None
        planes = (
            mean.planes
            if known_true(mean.mask)
            else torch.where(mean.mask, mean.planes, identity(mean.planes))
        )
        calibration = calibration.beside(planes)
        maps = {"looks": torch.where(mean.mask, mean.looks, calibration.local_looks())}
        maps |= {} if mean.floor is None else {"floor": mean.floor}
        return condition(planes), mean.mask, replace(calibration, maps=maps)

    def _guided(
        self, own: Calibration, dates: Dates, mean: SuperImage, guide: Tensor, logs: Tensor
    ) -> Calibration:
        """The calibration of whitened dates."""
        maps = {"guide": logs.expand_as(dates.planes), "guide_gain": (mean.looks / dates.looks).clamp(1, 40)}
        if dates.looks.shape[3:] != (1, 1):
            maps["looks"] = dates.looks
        if dates.floor is not None:
            maps["floor"] = dates.floor * dimension(guide) / trace(guide)
        fitted = (
            own.fitted
            if "axes" in own.fitted
            else own.fitted | LogChannels.fixed(guide, own.looks.rsqrt())._asdict()
        )
        return Calibration(own.looks, own.scale, fitted, {name: x.flatten(0, 1) for name, x in maps.items()})
