"""SNAP's tie-point grids of longitude and latitude, to control points and back."""

from typing import NamedTuple

import numpy as np

from ..georeference import ControlPoint, Georeference

_POINTS_PER_SIDE = 21
_MAX_FITTED = 1500


class TiePoints(NamedTuple):
    """Two grids, the image position of their first node, and the pixels from node to node."""

    longitude: np.ndarray
    latitude: np.ndarray
    top: float
    left: float
    down: float
    across: float


def control_points(grids: TiePoints) -> Georeference:
    from ..gdal_support import wkt_of

    xs, ys, top, left, down, across = grids
    rows, columns = (
        np.unique(np.linspace(0, n - 1, _POINTS_PER_SIDE).astype(int)).tolist() for n in xs.shape
    )
    points = (
        ControlPoint(top + i * down, left + j * across, float(xs[i, j]), float(ys[i, j]))
        for i in rows
        for j in columns
    )
    return Georeference(wkt_of(4326), gcps=tuple(points))


def tie_points(georeference: Georeference, shape: tuple[int, int]) -> TiePoints | None:
    """Even grids over the image, by a spline through the control points; None if those make none."""
    from scipy.interpolate import RBFInterpolator

    from ..gdal_support import transform_points

    points = np.array(georeference.gcps[:: -(-len(georeference.gcps) // _MAX_FITTED)])
    points = points[np.unique(points[:, :2], axis=0, return_index=True)[1]]
    ground = transform_points(georeference.crs or "EPSG:4326", "EPSG:4326", points[:, 2:4].T)
    if len(points) < 3 or not np.isfinite(ground).all():
        return None
    ground[0] = (ground[0] - ground[0, 0] + 180) % 360 + ground[0, 0] - 180  # Across the antimeridian.
    steps = [size / (_POINTS_PER_SIDE - 1) for size in shape]
    nodes = np.indices((_POINTS_PER_SIDE,) * 2).reshape(2, -1).T * steps
    try:
        fitted = RBFInterpolator(points[:, :2] / max(shape), ground.T)(nodes / max(shape))
    except np.linalg.LinAlgError:  # They lie on one line.
        return None
    xs, ys = fitted.T.reshape(2, _POINTS_PER_SIDE, _POINTS_PER_SIDE)
    return TiePoints((xs + 180) % 360 - 180, ys, 0.0, 0.0, *steps)
