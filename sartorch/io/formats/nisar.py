"""NISAR-layout HDF5: single-look RSLC and GSLC products, and GCOV covariances."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from sartorch.names import POLARISATIONS
from sartorch.tiling import Window

from ..gdal_support import wkt_of
from ..georeference import ControlPoint, Georeference
from ..labels import Labelled
from ..raster import Raster, Stack
from .arrays import ArrayRaster
from .cf import reading as cf
from .cf.grid_mapping import from_centres
from .hdf5_datasets import labelled

_GROUPS = ("SLC/swaths", "RSLC/swaths", "GSLC/grids", "GCOV/grids")
_IMAGES = (*POLARISATIONS, *(first + second for first in POLARISATIONS for second in POLARISATIONS))
_MASK, _LOOKS = "mask", "numberOfLooks"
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


def open_product(
    path: Path, frequencies: dict[str, h5py.Group], wanted: str | None
) -> tuple[Raster, dict[str, Labelled]]:
    """The raster, and the variables that it reads."""
    matches = [name for name in frequencies if (wanted or name).lower() in (name.lower(), name[-1].lower())]
    if not matches:
        raise ValueError(f"{path} has no {wanted!r}; choose with --dataset {', '.join(frequencies)}")
    group = frequencies[matches[0]]
    variables = {name: labelled(path, group[name]) for name in _IMAGES if name in group}
    if len(shapes := {variable.array.shape for variable in variables.values()}) > 1:
        listed = ", ".join(f"{name} is {variable.array.shape}" for name, variable in variables.items())
        raise ValueError(f"{path}: shapes differ: {listed}")
    layers = (name for name in (_MASK, _LOOKS) if getattr(group.get(name), "shape", None) in shapes)
    variables |= {name: labelled(path, group[name]) for name in layers}
    raster = _Product(path, variables)
    raster.georeference = _map_grid(group) or _control_points(group, raster.shape)
    if not wanted and len(matches) > 1:
        raster.notes.append(f"reading {matches[0]}; --dataset can choose {', '.join(matches[1:])}")
    return raster, variables


class _Product(Stack):
    """The images, and as a last band the mask: 0 if not fully focused, 255 outside, else the subswath."""

    def __init__(self, path: Path, variables: dict[str, Labelled]) -> None:
        parts = {}
        for name, variable in variables.items():
            parts[name] = part = ArrayRaster(path, "nisar", variable.array, name)
            part.block = getattr(variable.array, "chunks", None)
            unit = "intensity" if name in _IMAGES else ""
            part.bands = [replace(cf.describe(part.bands[0], variable.attrs), unit=unit)]
        self._looks, self._own_mask = parts.pop(_LOOKS, None), parts.get(_MASK)
        super().__init__(path, "nisar", list(parts.values()))
        self.has_looks = self._looks is not None

    def read_mask(self, window: Window) -> np.ndarray | None:
        if self._own_mask is None:
            return None
        (mask,) = self._own_mask.read(window, [0])
        return np.asarray((mask != 0) & (mask != 255))

    def read_looks(self, window: Window) -> np.ndarray:
        if self._looks is None:
            return super().read_looks(window)
        looks = self._looks.read(window, [0])[0].astype(np.float32)
        # A pixel smaller than a radar sample counts a fraction of it, but its speckle is that of one look.
        return np.where((looks > 1) & (looks < 1e6), looks, np.float32(1))


def _map_grid(group: h5py.Group) -> Georeference:
    """Geocoded products list the coordinates of their pixels' centres."""
    if not all(name in group for name in ("xCoordinates", "yCoordinates", "projection")):
        return Georeference()
    projection = group["projection"]
    epsg = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    return from_centres(wkt_of(epsg), group["xCoordinates"][()], group["yCoordinates"][()])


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
    return Georeference(wkt_of(epsg), gcps=tuple(points))


def _positions(nodes: np.ndarray, axis: np.ndarray, size: int) -> dict[int, float]:
    """The image positions of some of the cube's nodes on or near the image, by node."""
    if len(axis) != size or size < 2 or axis[-1] == axis[0]:
        return {}
    positions = (nodes - axis[0]) / (axis[-1] - axis[0]) * (size - 1) + 0.5
    near = np.flatnonzero(np.abs(positions - size / 2) < 1.5 * size)
    step = -(-len(near) // _CONTROL_POINTS_PER_SIDE) or 1
    return {int(node): float(positions[node]) for node in near[::step]}
