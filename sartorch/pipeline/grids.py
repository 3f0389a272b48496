"""Placing scenes whose grids differ by whole pixels on one grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sartorch.io.georeference import Georeference
from sartorch.tiling import Window

_CONTROL_TOLERANCE = 0.5  # pixels


class Grid(NamedTuple):
    shape: tuple[int, int]
    georeference: Georeference

    def place(self, other: "Grid") -> Window | None:
        """Where `other` lies on this grid, perhaps outside it, or None if their pixels do not coincide.

        Grids without a transform can only be taken to coincide, if they have one shape and their control
        points do not speak against it.
        """
        if not (self.georeference.transform and other.georeference.transform):
            coincide = self.shape == other.shape and self._control_gap(other) <= _CONTROL_TOLERANCE
            return Window.whole(self.shape) if coincide else None
        row, column = (round(value) for value in self._corner_of(other))
        fits = self.georeference.shifted(row, column).same_grid(other.georeference, other.shape)
        return Window(row, column, *other.shape) if fits else None

    def difference(self, other: "Grid") -> str:
        """Why `other` has no place on this grid."""
        ours, theirs = self.georeference, other.georeference
        if not (ours.transform and theirs.transform):
            if self.shape == other.shape:
                return f"their ground control points lie {self._control_gap(other):.1f} pixels apart"
            return "{} x {} pixels against {} x {}, with no map grid".format(*other.shape, *self.shape)
        steps = [np.reshape(transform, (2, 3))[:, :2] for transform in (theirs.transform, ours.transform)]
        if ours.crs and theirs.crs and not _same_system(ours.crs, theirs.crs):
            return "another coordinate system"
        if not np.allclose(steps[0], steps[1], rtol=0, atol=1e-9 * abs(steps[1]).max()):
            return "pixels of {:.8g} x {:.8g} against {:.8g} x {:.8g}".format(*np.hstack(steps).T.sum(1))
        return "shifted by {:.2f} rows and {:.2f} columns".format(*(self._corner_of(other) + 0.0))

    def _control_gap(self, other: "Grid") -> float:
        """In pixels, how far apart affine fits to the control points put the corners; 0 without points."""
        points = [np.array(grid.georeference.gcps) for grid in (self, other)]
        if min(map(len, points)) < 3:
            return 0.0
        ours, theirs = (
            np.linalg.lstsq(np.c_[x[:, :2], np.ones(len(x))], x[:, 2:4], rcond=None)[0] for x in points
        )
        corners = np.array([(row, column, 1) for row in (0, self.shape[0]) for column in (0, self.shape[1])])
        return float(abs(corners @ (theirs - ours) @ np.linalg.pinv(ours[:2])).max())

    def _corner_of(self, other: "Grid") -> np.ndarray:
        ours, theirs = (np.reshape(grid.georeference.transform or (), (2, 3)) for grid in (self, other))
        return np.asarray(np.linalg.pinv(ours[:, :2]) @ (theirs[:, 2] - ours[:, 2]))[::-1]


def align(grids: Sequence[Grid], names: Sequence[object]) -> tuple[Grid, list[Window]]:
    """The smallest grid that holds all these, and the place of each on it. An error names the odd one."""
    mapped = [k for k, grid in enumerate(grids) if grid.georeference.transform] or range(len(grids))
    # The first may itself be the odd one.
    for chosen in (mapped[0], mapped[-1], mapped[len(mapped) // 2]):
        found = [grids[chosen].place(grid) for grid in grids]
        if 2 * found.count(None) <= len(grids):
            break
    reference, places = grids[chosen], [place for place in found if place]
    if len(places) < len(grids):
        odd = found.index(None)
        raise ValueError(
            f"{names[odd]} and {names[chosen]} are on different grids ({reference.difference(grids[odd])}); "
            "co-register them first"
        )
    _check_connected(places, names)
    top, left = min(place.row for place in places), min(place.column for place in places)
    bottom = max(place.row + place.height for place in places)
    right = max(place.column + place.width for place in places)
    whole = Window(top, left, bottom - top, right - left)
    union = Grid(whole.shape, reference.georeference.shifted(top, left))
    return union, [place.relative_to(whole) for place in places]


def _check_connected(places: Sequence[Window], names: Sequence[object]) -> None:
    reached, apart = [places[0]], set(places) - {places[0]}
    for place in reached:
        near = {other for other in apart if place.overlap(other)}
        reached += near
        apart -= near
    if apart:
        inside = [place not in apart for place in places]
        is_most = 2 * sum(inside) >= len(places)
        odd, usual = names[inside.index(not is_most)], names[inside.index(is_most)]
        raise ValueError(f"{odd} shares no ground with {usual}; give the dates of one place")


def _same_system(first: str, second: str) -> bool:
    from rasterio.crs import CRS

    return bool(CRS.from_user_input(first) == CRS.from_user_input(second))
