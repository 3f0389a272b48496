"""A change detector that is fitted once per scene, and then applied to any part of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.solvers.low_rank.fit import check_rank, choose_rank
from sartorch.solvers.low_rank.glrt import ChangeTest, Equality, LowRankEquality, Proportionality
from sartorch.speckle.fields import has_values
from sartorch.tasks.change.null import NullModel, null_spectra, site_values, speckle_pool
from sartorch.tasks.change.series import Series
from sartorch.tasks.change.speckle import Pair, measure_speckle, window_area
from sartorch.tasks.change.texture import texture_factor
from sartorch.tasks.change.thresholds import PFA_RANGE, Threshold, comparable

TESTS = ("proportionality", "low-rank", "equality", "auto")
# The thresholds that only date a change get this share of the trials.
_DATING_EFFORT = 0.04
# H0 and the rank are fitted on windows wide enough for so many independent samples per channel.
_NULL_SAMPLES, _RANK_SAMPLES, _WIDEST = 60, 3, 21
_WINDOW_SAMPLES, _WINDOW_SAMPLES_PER_CHANNEL = 20, 4


class ChangeMaps(NamedTuple):
    """The result of :func:`sartorch.map_change`, each ``(H, W)``.

    Attributes:
        statistic: the log-likelihood ratio; NaN where fewer than two dates have data.
        threshold: the level that it exceeds with the false-alarm rate.
        changed: boolean, whether it does.
        first_change: the index of the first date that differs from those before it, or -1.
    """

    statistic: Any
    threshold: Any
    changed: Any
    first_change: Any


@dataclass(frozen=True)
class ChangeSettings:
    """What is asked for; see :func:`sartorch.detect_change` and :func:`sartorch.map_change`."""

    test: str = "proportionality"
    rank: int | None = 1
    window: int | None = 5
    looks: float | None = None
    noise: float | None = None
    date: int | None = None
    pfa: float = 1e-3
    correlation: float | Pair | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.test not in TESTS:
            raise ValueError(f"unknown test {self.test!r}; choose from {', '.join(TESTS)}")
        if self.rank is not None:
            check_rank(self.rank)
        odd = isinstance(self.window, Integral) and self.window > 0 and self.window % 2 == 1
        if self.window is not None and not odd:
            raise ValueError(f"the window must be an odd number of pixels, not {self.window!r}")
        for name, value in (("looks", self.looks), ("noise", self.noise)):
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive and finite number, not {value!r}")
        if self.noise is not None and self.test == "equality":
            raise ValueError("the equality test has no noise power; leave noise out")
        if not (isinstance(self.pfa, Real) and PFA_RANGE[0] <= self.pfa <= PFA_RANGE[1]):
            raise ValueError(f"pfa must lie between {PFA_RANGE[0]} and {PFA_RANGE[1]}, not {self.pfa!r}")
        pair = self.correlation_pair
        if pair is not None and not (len(pair) == 2 and all(0 <= value < 1 for value in pair)):
            raise ValueError(f"correlation must be one or two numbers in [0, 1), not {self.correlation}")

    def for_series(self, series: Series) -> "ChangeSettings":
        """These settings with the test ``auto`` decided."""
        if self.test != "auto":
            return self
        return replace(self, test="proportionality" if series.is_matrix else "equality")

    @property
    def correlation_pair(self) -> Pair | None:
        given: Any = self.correlation
        return (float(given), float(given)) if isinstance(given, Real) else given


@dataclass(frozen=True)
class ChangeDetector:
    """A test with all that is scene-wide. Tiles that overlap by ``window // 2`` give the whole scene's maps.

    Attributes:
        dark: the intensity that stands in for zero and negative ones.
        thresholds: that of the test, then those of dates 1, 2, ... against the dates before them.
    """

    test: ChangeTest
    window: int
    looks: float
    dark: float
    date: int | None = None
    correlation: Pair = (0.0, 0.0)
    thresholds: tuple[Threshold, ...] = ()

    @classmethod
    def fit(cls, sample: Series, settings: ChangeSettings, with_thresholds: bool = True) -> "ChangeDetector":
        """Fit a scene, or a mosaic of its windows parted by nodata."""
        settings = settings.for_series(sample)
        _check_fit(sample, settings)
        generator = torch.Generator().manual_seed(settings.seed)
        looks, correlation = _speckle(sample, settings, with_thresholds or settings.rank is None)
        dark = sample.dark_level() if has_values(sample.planes) else 1.0
        sample = sample.with_dark_pixels(dark)
        window = int(settings.window or _default_window(sample.size, looks))
        test: ChangeTest = Equality(bands=not sample.is_matrix)
        if settings.test != "equality":
            rank = settings.rank or _scene_rank(sample, window, looks, correlation, generator)
            kind = Proportionality if settings.test == "proportionality" else LowRankEquality
            test = kind(int(rank), settings.noise and float(settings.noise))
        if window**2 * looks < test.least_samples(sample.size):
            raise ValueError(
                f"a window of {window}x{window} pixels of {looks:.3g} looks has fewer than "
                f"the {test.least_samples(sample.size)} samples that this test needs; widen the window"
            )
        date = None if settings.date is None else settings.date % len(sample.planes)
        detector = cls(test, window, looks, dark, date, correlation)
        if not with_thresholds:
            return detector
        if not (sample.mask.sum(0) >= 2).any():
            raise ValueError("no pixel has data on two dates")
        return replace(detector, thresholds=detector._fit_thresholds(sample, settings.pfa, generator))

    @property
    def rank(self) -> int | None:
        """The rank of the signal, or None for the equality test."""
        return self.test.rank if isinstance(self.test, LowRankEquality) else None

    def statistic(self, series: Series) -> Tensor:
        """The log-likelihood ratio ``(H, W)``."""
        series = series.with_dark_pixels(self.dark)
        parts = [self._compare(means, pixels, self.date) for means, pixels in self._windows(series)]
        return torch.cat(parts).view(series.planes.shape[2:]).to(series.planes.dtype)

    @torch.no_grad()
    def maps(self, series: Series) -> ChangeMaps:
        """The statistic, and the decisions that follow from it."""
        series = series.with_dark_pixels(self.dark)
        remaining = texture_factor(series, self.window, self.looks, self.correlation, self.rank).flatten()
        parts = []
        for means, pixels in self._windows(series):
            texture, remaining = remaining[: len(pixels)], remaining[len(pixels) :]
            statistic = self._compare(means, pixels, self.date).to(series.planes.dtype)
            threshold = self.thresholds[0](pixels).to(statistic.dtype) * texture
            changed = statistic > threshold
            first = torch.full_like(changed, -1, dtype=torch.int16)
            first[changed] = self._first_change(means[..., changed], pixels[changed], texture[changed])
            parts.append((statistic, threshold, changed, first))
        return ChangeMaps(
            *(torch.cat(part).view(series.planes.shape[2:]) for part in zip(*parts, strict=True))
        )

    def _windows(self, series: Series) -> Iterator[tuple[Tensor, Tensor]]:
        for means, pixels in series.windows(self.window):
            yield means, pixels * (pixels * self.looks >= self.test.least_samples(series.size))

    def _compare(self, means: Tensor, pixels: Tensor, date: int | None) -> Tensor:
        return torch.where(
            comparable(pixels, date), self.test.of_planes(means, pixels * self.looks, date), torch.nan
        )

    def _first_change(self, means: Tensor, pixels: Tensor, texture: Tensor) -> Tensor:
        """The first date that is rejected against those before it, else the one that comes nearest."""
        first = torch.full_like(pixels[:, 0], 1 if self.date is None else self.date, dtype=torch.int16)
        best = torch.full_like(pixels[:, 0], -1)
        for date, threshold in enumerate(self.thresholds[1:], 1):
            undecided = ((best <= 1) & comparable(pixels[:, : date + 1], date)).nonzero()[:, 0]
            if len(undecided):
                counts = pixels[undecided, : date + 1]
                statistic = self._compare(means[: date + 1, :, undecided], counts, date)
                score = statistic / (threshold(counts) * texture[undecided])
                first[undecided[score > best[undecided]]] = date
                best[undecided] = torch.maximum(best[undecided], score)
        return first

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
    if settings.test == "equality":
        return
    if not sample.is_matrix:
        raise ValueError(
            f"the {settings.test} test needs a rank below the number of channels, and intensities have "
            "D = 1; use the equality test"
        )
    check_rank(settings.rank or 1, sample.size)


def _speckle(sample: Series, settings: ChangeSettings, with_correlation: bool) -> tuple[float, Pair]:
    looks = settings.looks or (1.0 if sample.single_look else None)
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
