"""Where the pixels lie on the ground, as plain values that need no GDAL."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

_GRID_TOLERANCE = 0.05  # pixels


class ControlPoint(NamedTuple):
    """The ground position of an image position; (0, 0) is the first pixel's outer corner."""

    row: float
    column: float
    x: float
    y: float
    z: float = 0.0


@dataclass(frozen=True)
class Georeference:
    """An affine transform or ground control points, in `crs` (WKT), and GDAL's RPC metadata.

    `transform` is (a, b, c, d, e, f): x = a*column + b*row + c and y = d*column + e*row + f.
    """

    crs: str | None = None
    transform: tuple[float, ...] | None = None
    gcps: tuple[ControlPoint, ...] = ()
    rpcs: Mapping[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.transform or self.gcps or self.rpcs)

    def shifted(self, rows: float, columns: float) -> Georeference:
        """For the grid whose outer corner lies at (rows, columns) of this one."""
        return self._regridded(1.0, rows, columns)

    def refined(self, factor: float) -> Georeference:
        """For the grid over the same ground with `factor` times as many rows and columns."""
        return self._regridded(factor, 0.0, 0.0)

    def _regridded(self, factor: float, rows: float, columns: float) -> Georeference:
        if (factor, rows, columns) == (1, 0, 0):
            return self
        transform = self.transform
        if transform:
            a, b, c, d, e, f = transform
            x, y = c + a * columns + b * rows, f + d * columns + e * rows
            transform = (a / factor, b / factor, x, d / factor, e / factor, y)
        gcps = tuple(
            point._replace(row=(point.row - rows) * factor, column=(point.column - columns) * factor)
            for point in self.gcps
        )
        rpcs = dict(self.rpcs)
        for axis, start in (("LINE", rows), ("SAMP", columns)) if rpcs else ():
            # RPCs count from the centre of the first pixel, and a unit may follow the number.
            offset, scale = (float(rpcs[f"{axis}_{key}"].split()[0]) for key in ("OFF", "SCALE"))
            rpcs[f"{axis}_OFF"] = repr((offset + 0.5 - start) * factor - 0.5)
            rpcs[f"{axis}_SCALE"] = repr(scale * factor)
        return replace(self, transform=transform, gcps=gcps, rpcs=rpcs)

    def same_grid(self, other: Georeference, shape: tuple[int, int]) -> bool:
        """False if both have transforms, and these put an image of `shape` in different places."""
        if not (self.transform and other.transform):
            return True
        first, second = np.reshape(self.transform, (2, 3)), np.reshape(other.transform, (2, 3))
        corners = np.array([[0, shape[1], 0, shape[1]], [0, 0, shape[0], shape[0]], [1, 1, 1, 1]])
        ours, theirs = first @ corners, second @ corners
        if self.crs and other.crs and self.crs != other.crs:
            from .gdal_support import transform_points

            # One system has many spellings, so compare where they put the corners.
            theirs = transform_points(other.crs, self.crs, theirs)
        pixel = abs(np.linalg.det(first[:, :2])) ** 0.5
        return bool(np.abs(ours - theirs).max() <= _GRID_TOLERANCE * pixel)
