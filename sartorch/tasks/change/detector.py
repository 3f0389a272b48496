"""A change detector that is fitted once per scene, and then applied to any part of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.solvers.low_rank.fit import check_rank, choose_rank
from sartorch.solvers.low_rank.glrt import ChangeTest, Equality, LowRankEquality, Proportionality
from sartorch.speckle.fields import check_linear_power, has_values
from sartorch.tasks.change.drift import (
    DB,
    LASTING_SHARE,
    LONG_SERIES,
    change_sizes,
    lasting_change,
    measure_drift,
)
from sartorch.tasks.change.null import NullModel, null_spectra, site_values, speckle_pool
from sartorch.tasks.change.series import Series, mean_looks
from sartorch.tasks.change.settings import ChangeSettings
from sartorch.tasks.change.speckle import (
    LOCAL_REACH,
    Pair,
    local_looks,
    measure_floor,
    measure_speckle,
    window_area,
)
from sartorch.tasks.change.texture import texture_factor
from sartorch.tasks.change.thresholds import Threshold, comparable

_TEST_NAMES = {Proportionality: "proportionality", LowRankEquality: "low-rank", Equality: "equality"}
_TESTED = {
    "proportionality": "the kind of its scattering, at any power,",
    "low-rank": "its strongest scattering",
    "equality": "backscatter",
}
_NOTED_GAIN_DB = 0.3
# The thresholds that only date a change get this share of the trials.
_DATING_EFFORT = 0.04
# H0 and the rank are fitted on windows wide enough for so many independent samples per channel.
_NULL_SAMPLES, _RANK_SAMPLES, _WIDEST = 60, 3, 21
_WINDOW_SAMPLES, _WINDOW_SAMPLES_PER_CHANNEL = 20, 4


class ChangeMaps(NamedTuple):
    """The result of :func:`sartorch.map_change`, each ``(H, W)``.

    Attributes:
        statistic: the log-likelihood ratio; NaN where fewer than two dates have data.
        threshold: the level that it exceeds with the false-alarm rate, or if that is higher, the level of
            the smallest change that counts.
        changed: boolean, whether it does.
        first_change: the index of the first date that differs from those before it, or -1.
    """

    statistic: Any
    threshold: Any
    changed: Any
    first_change: Any


class _Windows(NamedTuple):
    """A batch of windows: their mean planes ``(T, P, N)``, and their pixels and samples ``(N, T)``."""

    means: Tensor
    pixels: Tensor
    samples: Tensor

    def at(self, index: Tensor, dates: int | None = None) -> "_Windows":
        return _Windows(self.means[:dates, :, index], self.pixels[index, :dates], self.samples[index, :dates])


@dataclass(frozen=True)
class ChangeDetector:
    """A test with all that is scene-wide. Tiles that overlap by ``halo`` give the whole scene's maps.

    Attributes:
        dark: the intensity that stands in for zero and negative ones.
        thresholds: that of the test, then those of dates 1, 2, ... against the dates before them.
        floor: the thermal noise that is put back, one power for each band.
        follows_looks: whether thresholds follow the looks that are measured around each pixel.
        gains: in dB, the shift of the whole scene that is taken out of each date and band.
        min_change: in dB, the least by which a marked date differs from those before it.
    """

    test: ChangeTest
    window: int
    looks: float
    dark: float
    date: int | None = None
    correlation: Pair = (0.0, 0.0)
    thresholds: tuple[Threshold, ...] = ()
    floor: tuple[float, ...] = ()
    follows_looks: bool = False
    gains: tuple[tuple[float, ...], ...] = ()
    min_change: float = 0.0

    @classmethod
    def fit(cls, sample: Series, settings: ChangeSettings, with_thresholds: bool = True) -> "ChangeDetector":
        """Fit a scene, or a mosaic of its windows parted by nodata."""
        settings = settings.for_series(sample)
        _check_fit(sample, settings)
        generator = torch.Generator().manual_seed(settings.seed)
        floor = _floor(sample, settings)
        sample = _with_noise(sample, floor, settings.test == "equality")
        looks, correlation = _speckle(sample, settings, with_thresholds or settings.rank is None)
        dark = sample.dark_level() if has_values(sample.planes) else 1.0
        sample = sample.with_dark_pixels(dark)
        window = int(settings.window or _default_window(sample.size, looks))
        test: ChangeTest = Equality(bands=not sample.is_matrix)
        if settings.test != "equality":
            rank = settings.rank or _scene_rank(sample, window, looks, correlation, generator)
            kind = Proportionality if settings.test == "proportionality" else LowRankEquality
            noise: Any = settings.noise if sample.noise is None else 1.0
            test = kind(int(rank), None if noise is None else float(noise))
        if window**2 * looks < test.least_samples(sample.size):
            raise ValueError(
                f"a window of {window}x{window} pixels of {looks:.3g} looks has fewer than "
                f"the {test.least_samples(sample.size)} samples that this test needs; widen the window"
            )
        date = None if settings.date is None else settings.date % len(sample.planes)
        detector = cls(test, window, looks, dark, date, correlation, floor=floor)
        if not with_thresholds:
            return detector
        if not (sample.mask.sum(0) >= 2).any():
            raise ValueError("no pixel has data on two dates")
        detector = replace(
            detector,
            thresholds=detector._fit_thresholds(sample, settings.pfa, generator),
            follows_looks=settings.looks is None and sample.looks is None and not sample.single_look,
            min_change=float(settings.min_change or 0),
        )
        if settings.min_change is None and not sample.is_matrix and len(sample.planes) >= LONG_SERIES:
            gains, least = measure_drift(sample, window, generator)
            return replace(detector, gains=tuple(map(tuple, gains.tolist())), min_change=least)
        return detector

    @property
    def rank(self) -> int | None:
        """The rank of the signal, or None for the equality test."""
        return self.test.rank if isinstance(self.test, LowRankEquality) else None

    @property
    def halo(self) -> int:
        """How far from a pixel its maps look."""
        return self.window // 2 + (LOCAL_REACH if self.follows_looks else 0)

    @property
    def _counts_lasting(self) -> bool:
        return len(self.gains) >= 2 * LONG_SERIES and self.min_change > 0 and self.date is None

    def settings_used(self, asked: ChangeSettings) -> ChangeSettings:
        """The settings that were ``asked`` for, with what the fit chose in place of what they left open."""
        return replace(
            asked,
            test=_TEST_NAMES[type(self.test)],
            rank=self.rank,
            window=self.window,
            looks=self.looks,
            noise=self.floor if any(self.floor) else asked.noise,
            correlation=self.correlation,
            min_change=self.min_change,
        )

    def describe(self) -> list[str]:
        """What is tested, in words."""
        name, (rows, columns) = _TEST_NAMES[type(self.test)], self.correlation
        rank = f" of rank {self.rank}" if self.rank else ""
        which = "a date differs from those before" if self.date is None else f"date {self.date + 1} differs"
        size = f", and by {self.min_change:g} dB or more" if self.min_change else ""
        if self._counts_lasting:
            size += f", or by {LASTING_SHARE * self.min_change:g} dB if it lasts"
        lines = [
            f"{name} test{rank}, {self.window}x{self.window} window, {self.looks:.3g} looks, "
            f"correlation {rows:.2f} and {columns:.2f}",
            f"marked where {which} in {_TESTED[name]} by more than speckle explains{size}",
        ]
        if any(self.floor):
            powers = " and ".join(
                f"{DB * math.log(power):.1f} dB" if power else "none" for power in self.floor
            )
            lines.append(f"the subtracted thermal noise is allowed for: {powers}")
        shifts = [(abs(gain), gain, date) for date, bands in enumerate(self.gains, 1) for gain in bands]
        if shifts and max(shifts)[0] >= _NOTED_GAIN_DB:
            _, gain, date = max(shifts)
            lines.append(
                f"shifts of the whole scene, as by weather, are not marked (the largest: {gain:+.1f} dB on "
                f"date {date}); --min-change 0 marks all"
            )
        return lines

    def statistic(self, series: Series) -> Tensor:
        """The log-likelihood ratio ``(H, W)``."""
        parts = [self._compare(batch, self.date) for batch in self._windows(self._prepared(series))]
        return torch.cat(parts).view(series.planes.shape[2:]).to(series.planes.dtype)

    @torch.no_grad()
    def maps(self, series: Series) -> ChangeMaps:
        """The statistic, and the decisions that follow from it."""
        series = self._prepared(series)
        remaining, parts = self._inflation(series).flatten(), []
        for batch in self._windows(series):
            inflation, remaining = remaining[: len(batch.pixels)], remaining[len(batch.pixels) :]
            statistic = self._compare(batch, self.date).to(series.planes.dtype)
            threshold = self.thresholds[0](batch.pixels).to(statistic.dtype) * inflation
            reach = torch.full_like(batch.pixels, torch.inf)
            steps = torch.full_like(statistic, -1, dtype=torch.int16)
            if self.min_change:
                reach, furthest, steps = self._reach(
                    batch.means[:, : series.size * series.bands], batch.pixels
                )
                # The statistic grows as a change's square, so this is its value at the least size.
                threshold = torch.maximum(threshold, statistic / furthest.to(statistic.dtype))
            changed = statistic > threshold
            first = torch.full_like(changed, -1, dtype=torch.int16)
            first[changed] = self._first_change(
                batch.at(changed), inflation[changed], reach[changed], steps[changed]
            )
            parts.append((statistic, threshold, changed, first))
        return ChangeMaps(
            *(torch.cat(part).view(series.planes.shape[2:]) for part in zip(*parts, strict=True))
        )

    def _prepared(self, series: Series) -> Series:
        series = _with_noise(series, self.floor, self.rank is None).with_dark_pixels(self.dark)
        if not self.gains:
            return series
        gains = (series.planes.new_tensor(self.gains) / DB).exp()
        return replace(series, planes=series.planes / gains[..., None, None])

    def _windows(self, series: Series) -> Iterator[_Windows]:
        given = None if series.looks is None else mean_looks(series.looks, self.window).flatten(1).T
        start = 0
        for means, pixels in series.windows(self.window):
            samples = pixels * (self.looks if given is None else given[start : start + len(pixels)])
            enough = samples >= self.test.least_samples(series.size)
            yield _Windows(means, pixels * enough, samples * enough)
            start += len(pixels)

    def _compare(self, batch: _Windows, date: int | None) -> Tensor:
        statistic = self.test.of_planes(batch.means, batch.samples, date)
        return torch.where(comparable(batch.pixels, date), statistic, torch.nan)

    def _inflation(self, series: Series) -> Tensor:
        """The factor ``(H, W)`` by which texture, and looks other than the scene's, raise the statistic."""
        if not self.follows_looks:
            return texture_factor(series, self.window, self._given_looks(series), self.correlation, self.rank)
        looks = local_looks(series, self.looks, self.correlation)
        return texture_factor(series, self.window, looks, self.correlation, self.rank) * self.looks / looks

    def _given_looks(self, series: Series) -> float | Tensor:
        """The looks ``(H, W)`` of the average date, or the scene's if no raster gives them."""
        if series.looks is None:
            return self.looks
        return mean_looks(series.looks.sum(0, True) / series.mask.sum(0).clamp(min=1), self.window)[0, 0]

    def _reach(self, powers: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Squared sizes over the least: each date's, and the largest. Then a lasting step's date, or -1."""
        reach = (change_sizes(powers, pixels, self.date) / self.min_change).square().clamp(min=1e-6)
        furthest = reach.amax(1)
        if not self._counts_lasting:
            return reach, furthest, torch.full_like(furthest, -1, dtype=torch.int16)
        sizes, dates = lasting_change(powers, pixels)
        lasting = (sizes / (LASTING_SHARE * self.min_change)).square()
        return reach, torch.maximum(furthest, lasting), dates.where(lasting > 1, -1).short()

    def _first_change(self, batch: _Windows, inflation: Tensor, reach: Tensor, steps: Tensor) -> Tensor:
        """The first date that is rejected against those before it, else a lasting step's, else the nearest.

        ``reach`` ``(N, T)`` is above 1 where a date's change is large enough.
        """
        first = torch.full_like(inflation, 1 if self.date is None else self.date, dtype=torch.int16)
        best = torch.full_like(batch.pixels[:, 0], -1)
        for date, threshold in enumerate(self.thresholds[1:], 1):
            undecided = ((best <= 1) & comparable(batch.pixels[:, : date + 1], date)).nonzero()[:, 0]
            if len(undecided):
                so_far = batch.at(undecided, date + 1)
                score = self._compare(so_far, date) / (threshold(so_far.pixels) * inflation[undecided])
                score = torch.minimum(score, reach[undecided, date])
                first[undecided[score > best[undecided]]] = date
                best[undecided] = torch.maximum(best[undecided], score)
        return first.where((best > 1) | (steps < 0), steps)

    @torch.no_grad()
    def _fit_thresholds(
        self, sample: Series, pfa: float, generator: torch.Generator
    ) -> tuple[Threshold, ...]:
        dates = len(sample.planes)
        whole = Threshold(self.test, sample.size, sample.bands, self.looks, self.correlation, pfa, self.date)
        dated = range(1, dates) if self.date is None and dates > 2 else ()
        # Shared among the dates, so that a wrong early date is no likelier than a false alarm.
        steps = [replace(whole, pfa=pfa / (dates - 1), date=date) for date in dated]
        if isinstance(self.test, Equality) and not any(self.correlation):
            return (whole, *steps)
        null, device = self._null_model(sample, generator), sample.planes.device
        full = torch.full((1, dates), float(self.window**2), dtype=torch.float64)
        return (
            whole.simulated(null, full, 1.0, generator, device),
            *(
                step.simulated(null, full[:, : k + 2], _DATING_EFFORT, generator, device)
                for k, step in enumerate(steps)
            ),
        )

    def _null_model(self, sample: Series, generator: torch.Generator) -> NullModel:
        spectra = torch.ones(1, len(sample.planes), sample.size, dtype=torch.float64)
        if isinstance(self.test, LowRankEquality):
            wanted = _NULL_SAMPLES * sample.size
            values, samples = _sites(sample, self.window, wanted, self.looks, self.correlation, generator)
            spectra = null_spectra(values, samples, self.test.rank, isinstance(self.test, Proportionality))
        pool = speckle_pool(sample.size, self.window, self.looks, self.correlation, generator)
        return NullModel(pool, spectra, sample.bands)


def _check_fit(sample: Series, settings: ChangeSettings) -> None:
    dates = len(sample.planes)
    if settings.date is not None and not (
        isinstance(settings.date, Integral) and -dates <= settings.date < dates
    ):
        raise ValueError(f"date {settings.date!r} is not the index of one of the {dates} dates")
    check_linear_power(sample.intensities.reshape(1, 1, -1, sample.planes.shape[3]))
    if settings.test == "equality":
        return
    if isinstance(settings.noise, tuple):
        raise ValueError(f"the {settings.test} test takes one noise power for all channels")
    if not sample.is_matrix:
        raise ValueError(
            f"the {settings.test} test needs a rank below the number of channels, and intensities have "
            "D = 1; use the equality test"
        )
    check_rank(settings.rank or 1, sample.size)


def _floor(sample: Series, settings: ChangeSettings) -> tuple[float, ...]:
    """The thermal floor of each band. In the low-rank tests, the noise is part of the model instead."""
    if settings.test != "equality" or sample.noise is not None:
        return ()
    if settings.noise is None:
        return measure_floor(sample) if has_values(sample.planes) and not sample.single_look else ()
    given = settings.noise if isinstance(settings.noise, tuple) else (float(settings.noise),) * sample.bands
    if len(given) != sample.bands:
        raise ValueError(f"noise has {len(given)} values for {sample.bands} bands")
    return given


def _with_noise(series: Series, floor: tuple[float, ...], subtracted: bool) -> Series:
    """The series with a subtracted floor put back, or else in units of its raster of noise."""
    if series.noise is None:
        return series.with_floor(series.planes.new_tensor(floor)[:, None, None]) if any(floor) else series
    if subtracted:
        # Floors that differ between dates would pass for change.
        return series.with_floor(series.noise.sum(0) / series.mask.sum(0).clamp(min=1))
    known = series.mask & (series.noise > 0)
    return replace(series, planes=series.planes * known / series.noise.where(known, 1), mask=known)


def _speckle(sample: Series, settings: ChangeSettings, with_correlation: bool) -> tuple[float, Pair]:
    looks = settings.looks or (1.0 if sample.single_look else None)
    if sample.looks is not None and sample.mask.any():
        looks = float(sample.looks[sample.mask].median())
    correlation = settings.correlation_pair if with_correlation else (0.0, 0.0)
    if looks is None or correlation is None:
        measured = measure_speckle(sample)
        looks, correlation = looks or measured[0], measured[1] if correlation is None else correlation
    return float(looks), correlation


def _default_window(size: int, looks: float) -> int:
    """The narrowest window with enough samples: a wider one only smears the outline of a change."""
    side = math.ceil(math.sqrt(max(_WINDOW_SAMPLES, _WINDOW_SAMPLES_PER_CHANNEL * size) / looks))
    return max(side + 1 - side % 2, 3)


def _sites(
    sample: Series, window: int, wanted: int, looks: float, correlation: Pair, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Eigenvalues and independent samples in windows of ``wanted`` samples, or as wide as is reasonable."""

    def samples(pixels: Tensor) -> Tensor:
        return looks * pixels / window_area(pixels.sqrt(), correlation)

    side = window
    while side < _WIDEST and samples(torch.tensor(float(side**2))) < wanted:
        side += 2
    values, pixels = site_values(sample, side, generator)
    return values, samples(pixels)


def _scene_rank(
    sample: Series, window: int, looks: float, correlation: Pair, generator: torch.Generator
) -> int:
    values, samples = _sites(sample, window, _RANK_SAMPLES * sample.size, looks, correlation, generator)
    return int(choose_rank(values[samples > 0], samples[samples > 0]).median())
