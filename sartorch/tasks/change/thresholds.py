"""The threshold that gives a false-alarm rate, at every pixel."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sartorch.kernels import bulk_dtype
from sartorch.solvers.low_rank.glrt import ChangeTest, LowRankEquality
from sartorch.tasks.change.laws import equality_quantile, wilks_quantile
from sartorch.tasks.change.null import NullModel
from sartorch.tasks.change.speckle import Pair, window_area

PFA_RANGE = (1e-12, 0.2)
# So many simulated false alarms fix a rate to 7%.
_EXCEEDANCES = 200
_FEWEST_TRIALS, _MOST_TRIALS = 2_000, 200_000
# Bounds the simulation for long series of large matrices, in matrix entries.
_MOST_VALUES = 2**24


@dataclass(frozen=True)
class Threshold:
    """The threshold of one comparison of dates, as a function of the pixels that each has in a window.

    A formula follows the image's edges and the masks. It is exact for the equality test on white speckle.
    Otherwise ``factor`` corrects it to what a simulation of full windows gives.

    Attributes:
        date: the date that is tested against the others, or None for all against all.
    """

    test: ChangeTest = field(repr=False)
    size: int
    bands: int
    looks: float
    correlation: Pair
    pfa: float
    date: int | None = None
    factor: float = 1.0

    def __call__(self, pixels: Tensor) -> Tensor:
        """The thresholds ``(N,)`` for counts of pixels ``(N, T)``; NaN where no comparison is possible."""
        counts = pixels.cpu().double()
        ordered = counts.sort(1).values if self.date is None else counts
        # Few patterns of counts occur. One generic projection tells them apart far sooner than unique rows.
        keys, inverse = (ordered @ torch.arange(2, counts.shape[1] + 2).double().sin()).unique(
            return_inverse=True
        )
        patterns = ordered.new_zeros(len(keys), counts.shape[1]).index_copy(0, inverse, ordered)
        levels = torch.full_like(keys, torch.nan)
        usable = comparable(patterns, self.date)
        levels[usable] = self.factor * self._formula(patterns[usable], self.pfa)
        return levels[inverse].to(pixels)

    def simulated(
        self, null: NullModel, full: Tensor, effort: float, generator: torch.Generator, device: torch.device
    ) -> "Threshold":
        """A copy corrected for windows of ``full`` ``(1, T)`` pixels, by ``effort`` times the trials."""
        dates = full.shape[1]
        trials = min(
            _EXCEEDANCES / self.pfa, _MOST_TRIALS, _MOST_VALUES / (dates * self.size**2 * self.bands)
        )
        trials = max(int(trials * effort), _FEWEST_TRIALS)
        batches = (batch.to(device, bulk_dtype(device)) for batch in null.draw(trials, dates, generator))
        values = torch.cat(
            [self.test.of_planes(x, full[0] * self.looks, self.date).cpu() for x in batches]
        ).double()

        def levels(pfa: float) -> tuple[float, float]:
            return float(values.quantile(1 - pfa)), float(self._formula(full, pfa))

        reach = max(self.pfa, _EXCEEDANCES / 4 / trials)
        level, formula = levels(reach)
        wanted = float(self._formula(full, self.pfa))
        if reach > self.pfa:
            # Beyond the trials' reach, follow the line that the two kinds of quantile draw within it.
            inner_level, inner_formula = levels(min(20 * reach, PFA_RANGE[1]))
            level += (wanted - formula) * (level - inner_level) / (formula - inner_formula)
        return replace(self, factor=max(level / wanted, 1e-3))

    def _formula(self, pixels: Tensor, pfa: float) -> Tensor:
        present = pixels > 0
        area = window_area(pixels.sqrt(), self.correlation)
        # The statistic counts every pixel as independent, and is too large by this factor.
        inflation = (area * present).sum(1) / present.sum(1)
        if isinstance(self.test, LowRankEquality):
            groups = present.sum(1) if self.date is None else torch.full_like(inflation, 2)
            return inflation * wilks_quantile((groups - 1) * self.test.freedom(self.size), pfa)
        samples = (self.looks * pixels / area).clamp(min=self.size if any(self.correlation) else 0) * present
        if self.date is not None:
            samples = torch.stack([samples[:, self.date], samples.sum(1) - samples[:, self.date]], 1)
        return inflation * equality_quantile(samples, self.size, self.bands, pfa)


def comparable(pixels: Tensor, date: int | None) -> Tensor:
    """Whether windows of ``pixels`` ``(N, T)`` have two dates, ``date`` among them."""
    enough = (pixels > 0).sum(1) >= 2
    return enough if date is None else enough & (pixels[:, date] > 0)
