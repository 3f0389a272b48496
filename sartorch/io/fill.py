"""Finding the constant that stands for nodata in a scene that does not declare it.

Data too can be constant: noise that was clipped, dark water in a picture, a saturated town. But data
fades into such a value, and has it scattered about, whereas it stops at fill in full strength.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .nodata import Edges, Fill, grown, solid_zeros, steps

_MAX_VALUES = 2
_SCATTERED_SHARE, _SCATTERED_COUNT = 0.003, 12


class Patch(NamedTuple):
    """A window of stored values, which of them are nodata already, and which of its sides are the image's."""

    values: np.ndarray
    absent: np.ndarray
    edges: Edges


def repeated_values(patches: Sequence[Patch]) -> list[float]:
    """The commonest values, other than zero, that run along rows or columns."""
    runs = [
        lines[:, 6:][(lines[:, 6:] == lines[:, :-6]) & (lines[:, 6:] == lines[:, 3:-3]) & ~absent[:, 6:]]
        for patch in patches
        for lines, absent in ((patch.values, patch.absent), (patch.values.T, patch.absent.T))
    ]
    values, counts = np.unique(np.concatenate(runs), return_counts=True)
    ranked = values[np.argsort(-counts, kind="stable")]
    return [float(value) for value in ranked[ranked != 0][:_MAX_VALUES]]


def examine(
    value: float, patches: Sequence[Patch], equal: Sequence[np.ndarray], is_plain: bool
) -> tuple[Fill, bool | None]:
    """How `value` would count as fill, and whether its solid areas are that; None if it has none.

    `equal` tells where each patch has it, and `is_plain` that they hold intensities.
    """
    if not any(mask.any() for mask in equal):
        return Fill(value), None
    solids = [solid_zeros(mask, patch.edges) for mask, patch in zip(equal, patches, strict=True)]
    away = [~(patch.absent | _grown_by(solid, 3)) for solid, patch in zip(solids, patches, strict=True)]
    scattered = sum(np.count_nonzero(mask & far) for mask, far in zip(equal, away, strict=True))
    by_chance = max(_SCATTERED_SHARE * sum(map(np.count_nonzero, away)), _SCATTERED_COUNT)
    fill = Fill(value, bool(scattered > by_chance))
    if fill.is_clipped:
        solids = [fill.covers(mask, patch.edges) for mask, patch in zip(equal, patches, strict=True)]
    if not any(solid.any() for solid in solids):
        return fill, None
    if not is_plain:
        return fill, True
    rest = [
        np.where(mask | p.absent, np.nan, p.values.astype(float))
        for mask, p in zip(equal, patches, strict=True)
    ]
    data = np.concatenate([window[np.isfinite(window)] for window in rest])
    if not data.size:
        return fill, value == 0
    if value and not (_has_speckle(rest) and (not fill.is_clipped or _reaches_edge(solids, patches))):
        return fill, False
    rims = [_grown_by(solid, 3) & ~solid & ~p.absent for solid, p in zip(solids, patches, strict=True)]
    in_rims = sum(np.count_nonzero(mask & rim) for mask, rim in zip(equal, rims, strict=True))
    if fill.is_clipped and in_rims > 0.5 * sum(map(np.count_nonzero, rims)):
        return fill, False
    return fill, not _fades_into(value, data, rest, solids)


def _grown_by(mask: np.ndarray, distance: int) -> np.ndarray:
    for _ in range(distance if mask.any() else 0):
        mask = grown(mask)
    return mask


def _has_speckle(windows: Sequence[np.ndarray]) -> bool:
    """A flat area among smooth or flat ones belongs to a drawing or to a filtered image."""
    near, far = steps(windows, 2), steps(windows, 4)
    return bool(near.size and far.size and np.median(near) > 0.6 * np.median(far) > 0)


def _reaches_edge(solids: Sequence[np.ndarray], patches: Sequence[Patch]) -> bool:
    return any(
        is_edge and side.any()
        for solid, patch in zip(solids, patches, strict=True)
        for is_edge, side in zip(patch.edges, (solid[0], solid[-1], solid[:, 0], solid[:, -1]), strict=True)
    )


def _fades_into(
    value: float, data: np.ndarray, rest: Sequence[np.ndarray], solids: Sequence[np.ndarray]
) -> bool:
    """Whether this is a picture, and `value` its darkest or brightest grey."""
    levels = data * (255 if data.max() <= 1 else 1)
    if data.min() < value < data.max() or data.min() < 0 or np.abs(levels - np.rint(levels)).max() > 1e-3:
        return False
    count = np.unique(data).size
    if not 1 < count <= 256:
        return count == 1  # With one other level it is a mask, of which this value is one class.
    rim = np.concatenate([x[grown(solid) & np.isfinite(x)] for x, solid in zip(rest, solids, strict=True)])
    share = 0.5 if value else 0.2
    return bool(rim.size and np.quantile(np.abs(rim - value), 0.25) < share * np.median(np.abs(data - value)))
