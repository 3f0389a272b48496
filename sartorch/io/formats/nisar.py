"""NISAR-layout HDF5: single-look RSLC and GSLC products, and GCOV covariances."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from sartorch.names import POLARISATIONS

from ..georeference import ControlPoint, Georeference
from ..raster import Raster, Stack
from .arrays import ArrayRaster
from .hdf5 import Dataset

_GROUPS = ("SLC/swaths", "RSLC/swaths", "GSLC/grids", "GCOV/grids")
_IMAGES = (*POLARISATIONS, *(first + second for first in POLARISATIONS for second in POLARISATIONS))
_CONTROL_POINTS_PER_SIDE = 15


def find_frequencies(file: h5py.File) -> dict[str, h5py.Group]:
    """The groups that hold images, by frequency. Their lists of polarisations are not trusted."""
    found = {}
    for radar in ("LSAR", "SSAR"):
        for product in _GROUPS:
            for frequency in ("frequencyA", "frequencyB"):
                group = file.get(f"science/{radar}/{product}/{frequency}")
                if group is not None and any(name in group for name in _IMAGES):
                    found[frequency if frequency not in found else f"{radar}/{frequency}"] = group
    return found


def open_product(path: Path, frequencies: dict[str, h5py.Group], wanted: str | None) -> Raster:
    matches = [name for name in frequencies if (wanted or name).lower() in (name.lower(), name[-1].lower())]
    if not matches:
        raise ValueError(f"{path} has no {wanted!r}; choose with --dataset {', '.join(frequencies)}")
    group = frequencies[matches[0]]
    parts = []
    for name in (name for name in _IMAGES if name in group):
        dataset = Dataset(path, group[name])
        parts.append(part := ArrayRaster(path, "nisar", dataset, name))
        part.bands = [replace(dataset.describe(band), unit="intensity") for band in part.bands]
    if len({part.shape for part in parts}) > 1:
        listed = ", ".join(f"{part.bands[0].name} is {part.shape}" for part in parts)
        raise ValueError(f"{path}: shapes differ: {listed}")
    raster = Stack(path, "nisar", parts)
    raster.georeference = _map_grid(group) or _control_points(group, raster.shape)
    if not wanted and len(matches) > 1:
        raster.notes.append(f"reading {matches[0]}; --dataset can choose {', '.join(matches[1:])}")
    return raster


def _wkt(epsg: int) -> str | None:
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    from ..gdal_support import environment

    try:
        with environment():
            return str(CRS.from_epsg(epsg).to_wkt())
    except CRSError:
        return None


def _map_grid(group: h5py.Group) -> Georeference:
    """Geocoded products list the coordinates of their pixels' centres."""
    if not all(name in group for name in ("xCoordinates", "yCoordinates", "projection")):
        return Georeference()
    xs, ys = group["xCoordinates"][()], group["yCoordinates"][()]
    if min(len(xs), len(ys)) < 2:
        return Georeference()
    dx, dy = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (xs, ys))
    projection = group["projection"]
    epsg = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    return Georeference(_wkt(epsg), (dx, 0.0, float(xs[0]) - dx / 2, 0.0, dy, float(ys[0]) - dy / 2))


def _control_points(group: h5py.Group, shape: tuple[int, int]) -> Georeference:
    """Points of the geolocation cube, at the height nearest to the ellipsoid."""
    swaths = group.parent
    try:
        cube = swaths.parent["metadata/geolocationGrid"]
        heights, epsg = cube["heightAboveEllipsoid"][()], int(cube["epsg"][()])
        layer = int(np.argmin(np.abs(heights)))
        xs, ys = cube["coordinateX"][layer], cube["coordinateY"][layer]
        rows = _positions(cube["zeroDopplerTime"][()], swaths["zeroDopplerTime"][()], shape[0])
        columns = _positions(cube["slantRange"][()], group["slantRange"][()], shape[1])
        points = [
            ControlPoint(row, column, float(xs[i, j]), float(ys[i, j]), float(heights[layer]))
            for i, row in rows.items()
            for j, column in columns.items()
        ]
    except (KeyError, IndexError, TypeError, ValueError):
        return Georeference()  # Subsets and early products have no cube, or an empty one.
    points = [point for point in points if np.isfinite(point).all() and (point.x or point.y)]
    if min(len(rows), len(columns)) < 2 or len(points) < 4:
        return Georeference()
    return Georeference(_wkt(epsg), gcps=tuple(points))


def _positions(nodes: np.ndarray, axis: np.ndarray, size: int) -> dict[int, float]:
    """The image positions of some of the cube's nodes on or near the image, by node."""
    if len(axis) != size or size < 2 or axis[-1] == axis[0]:
        return {}
    positions = (nodes - axis[0]) / (axis[-1] - axis[0]) * (size - 1) + 0.5
    near = np.flatnonzero(np.abs(positions - size / 2) < 1.5 * size)
    step = -(-len(near) // _CONTROL_POINTS_PER_SIDE) or 1
    return {int(node): float(positions[node]) for node in near[::step]}
