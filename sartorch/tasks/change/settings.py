"""What a user asks of change detection."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from sartorch import checks
from sartorch.solvers.low_rank.fit import check_rank
from sartorch.tasks.change.series import Series
from sartorch.tasks.change.speckle import Pair
from sartorch.tasks.change.thresholds import PFA_RANGE

TESTS = ("proportionality", "low-rank", "equality", "auto")


@dataclass(frozen=True)
class ChangeSettings:
    """What is asked for; see :func:`sartorch.detect_change` and :func:`sartorch.map_change`."""

    test: str = "proportionality"
    rank: int | None = 1
    window: int | None = 5
    looks: float | None = None
    noise: float | tuple[float, ...] | None = None
    date: int | None = None
    pfa: float = 1e-3
    correlation: float | Pair | None = None
    seed: int = 0
    min_change: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("test", self.test, TESTS)
        if self.rank is not None:
            check_rank(self.rank)
        if self.window is not None:
            checks.whole("window", self.window, odd=True)
        checks.positive("looks", self.looks)
        for power in self.noise if isinstance(self.noise, tuple) else (self.noise,):
            checks.not_negative("noise", power)
        checks.not_negative("min_change", self.min_change)
        if self.min_change and self.test == "proportionality":
            raise ValueError(
                "min_change is one of power, which proportionality ignores; use the equality test"
            )
        if not (isinstance(self.pfa, Real) and PFA_RANGE[0] <= self.pfa <= PFA_RANGE[1]):
            raise ValueError(f"pfa must lie between {PFA_RANGE[0]} and {PFA_RANGE[1]}, not {self.pfa!r}")
        pair = self.correlation_pair
        if pair is not None and not (len(pair) == 2 and all(0 <= value < 1 for value in pair)):
            raise ValueError(f"correlation must be one or two numbers in [0, 1), not {self.correlation}")

    def for_series(self, series: Series) -> "ChangeSettings":
        """These settings with the test ``auto`` decided."""
        if self.test != "auto":
            return self
        return replace(
            self, test="proportionality" if series.is_matrix and not self.min_change else "equality"
        )

    @property
    def correlation_pair(self) -> Pair | None:
        given: Any = self.correlation
        return (float(given), float(given)) if isinstance(given, Real) else given
