"""What the values of an image say about its units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Evidence(NamedTuple):
    possible: tuple[str, ...]
    likely: str | None
    reason: str
    mostly_negative: bool = False
    grey_levels: bool = False


def units_from_values(samples: Sequence[Sequence[np.ndarray]]) -> Evidence:
    values = np.concatenate([w[np.isfinite(w)] for band in samples for w in band])
    if values.size and np.median(values) < 0:
        return Evidence(("db",), "db", "most values are negative", True)
    return Evidence(("intensity", "amplitude", "db"), "intensity", "values are positive")
