"""Georeferencing as CF coordinates and a grid mapping, in the forms of xarray, GDAL, SNAP and NISAR."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...georeference import ControlPoint, Georeference
from ...labels import Labelled
from ...paths import gdal_name
from ...raster import Raster

Variables = Mapping[str, Labelled]

MAPPING = "spatial_ref"
#: For rows and for columns: names of dimensions, and their coordinates' axes, standard names and units.
_ROWS = {"y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "azimuth", "azimuth_time"}
_ROWS |= {"y_coordinates", "ycoordinates", "projection_y_coordinate", "degrees_north"}
_COLUMNS = {
    "x",
    "lon",
    "longitude",
    "easting",
    "col",
    "cols",
    "column",
    "columns",
    "pixel",
    "sample",
    "samples",
}
_COLUMNS |= {"range", "slant_range_time", "ground_range", "x_coordinates", "xcoordinates"}
_COLUMNS |= {"projection_x_coordinate", "degrees_east"}
_SYSTEMS = ("crs_wkt", "spatial_ref", "wkt", "epsg_code", "crs", "proj4")
_POINTS_PER_SIDE = 11


def grid_axes(variable: Labelled, variables: Variables) -> tuple[int, int] | None:
    """The axes of rows and columns, if the names of the dimensions tell them."""

    def marks(dim: str) -> set[str]:
        attrs = variables[dim].attrs if dim in variables else {}
        found = [dim.rpartition("/")[2], *(attrs.get(key, "") for key in ("axis", "standard_name", "units"))]
        return {str(mark).lower() for mark in found}

    rows, columns = (
        [i for i, dim in enumerate(variable.dims) if marks(dim) & known] for known in (_ROWS, _COLUMNS)
    )
    return (rows[0], columns[0]) if len(rows) == len(columns) == 1 and rows != columns else None


def read_georeference(raster: Raster, name: str, variables: Variables) -> Georeference:
    """That of the variable `name`. What is there but cannot be used is noted in `raster`."""
    from ...gdal_support import wkt_of

    variable = variables[name]
    mapping = _sibling(name, str(variable.attrs.get("grid_mapping", MAPPING)).partition(":")[0], variables)
    mapping = mapping or _sibling(name, "crs", variables) or _sibling(name, "projection", variables)
    attrs = {**variable.attrs, **(mapping.attrs if mapping else {})}
    described = (attrs[key] for key in _SYSTEMS if isinstance(attrs.get(key), str | int))
    crs = next(filter(None, map(wkt_of, described)), None)
    if not crs and "grid_mapping_name" in attrs:
        crs = _system_by_gdal(raster, name)
    if points := _listed_points(attrs.get("gcps")):
        return Georeference(crs, gcps=points)
    ys, xs = _coordinates(name, variables, raster.shape)
    declared = _declared_transform(attrs)
    if xs and ys:
        is_geographic = "degree" in str(xs.attrs.get("units")) or xs.dims[0].lower().endswith(
            ("lon", "longitude")
        )
        crs = crs or (wkt_of(4326) if is_geographic else None)
    if xs and ys and (crs or mapping or str(xs.attrs.get("standard_name")).startswith("projection")):
        found = from_centres(crs, xs.values(), ys.values())
        # The attribute has more digits than the coordinates, unless it is left from before a crop.
        is_fresh = declared and found.transform and found.same_grid(Georeference(crs, declared), raster.shape)
        found = Georeference(crs, declared) if is_fresh else found
    else:
        found = Georeference(crs, declared) if declared else _geolocation(name, variables, raster.shape)
    if mapping and not (found and found.crs) and not raster.georeference:
        raster.notes.append(
            f"the grid mapping of {name} gives no {'known CRS' if found else 'grid'}, so the result has none"
        )
    return found


def _sibling(name: str, wanted: str, variables: Variables) -> Labelled | None:
    """A variable in the group of `name`, or in one above."""
    groups = name.split("/")[:-1]
    places = ("/".join([*groups[:depth], wanted.strip("/ ")]) for depth in range(len(groups), -1, -1))
    return next((variables[place] for place in places if place in variables), None)


def _coordinates(name: str, variables: Variables, shape: tuple[int, int]) -> list[Labelled | None]:
    """Those of the rows and of the columns: the dimensions' own, or else neighbours with such names."""
    variable, group = variables[name], name.rpartition("/")[0]
    axes, found = grid_axes(variable, variables), []
    for axis, (size, known) in enumerate(zip(shape, (_ROWS, _COLUMNS), strict=True)):
        named = [
            key
            for key in variables
            if key.rpartition("/")[0] == group and key.rpartition("/")[2].lower() in known
        ]
        keys = (key for key in ([variable.dims[axes[axis]]] if axes else named) if key in variables)
        fitting = (
            k for k in keys if variables[k].array.shape == (size,) and variables[k].array.dtype.kind in "uif"
        )
        found.append(next((variables[key]._replace(dims=(key,)) for key in fitting), None))
    return found


def _system_by_gdal(raster: Raster, name: str) -> str | None:
    """A projection that is given only by its parameters."""
    import rasterio

    from ...gdal_support import GDAL_ERRORS, opening

    with (
        suppress(*GDAL_ERRORS),
        opening(),
        rasterio.open(f'NETCDF:"{gdal_name(raster.path)}":{name}') as dataset,
    ):
        return str(dataset.crs.to_wkt()) if dataset.crs else None
    return None


def _declared_transform(attrs: Mapping[str, Any]) -> tuple[float, ...] | None:
    with suppress(KeyError, ValueError):
        c, a, b, f, d, e = map(float, str(attrs["GeoTransform"]).split())
        return a, b, c, d, e, f
    return None


def from_centres(crs: str | None, xs: np.ndarray, ys: np.ndarray) -> Georeference:
    """The grid whose pixels have these centres; control points if they are not evenly spaced."""
    if min(len(xs), len(ys)) < 2 or xs[0] == xs[-1] or ys[0] == ys[-1]:
        return Georeference()
    xs, ys = xs.astype(float), ys.astype(float)
    dx, dy = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (xs, ys))
    if all(
        np.abs(x - x[0] - step * np.arange(len(x))).max() < 0.25 * abs(step)
        for x, step in ((xs, dx), (ys, dy))
    ):
        return Georeference(crs, (dx, 0.0, float(xs[0]) - dx / 2, 0.0, dy, float(ys[0]) - dy / 2))
    rows, columns = _spread(len(ys)), _spread(len(xs))
    return Georeference(
        crs, gcps=tuple(ControlPoint(i + 0.5, j + 0.5, xs.item(j), ys.item(i)) for i in rows for j in columns)
    )


def _spread(size: int) -> list[int]:
    return list(np.unique(np.linspace(0, size - 1, _POINTS_PER_SIDE).astype(int)).tolist())


def _geolocation(name: str, variables: Variables, shape: tuple[int, int]) -> Georeference:
    """Control points from the latitude and longitude of each pixel."""
    from ...gdal_support import wkt_of

    pairs = (("longitude", "latitude"), ("lon", "lat"))
    found = ([_sibling(name, key, variables) for key in pair] for pair in pairs)
    xs, ys = next((x for x in found if all(v and v.array.shape == shape for v in x)), (None, None))
    if not (xs and ys):
        return Georeference()
    points = []
    for row in _spread(shape[0]):
        x, y = (variable.array[slice(row, row + 1), slice(None)][0] for variable in (xs, ys))
        points += [ControlPoint(row + 0.5, j + 0.5, x.item(j), y.item(j)) for j in _spread(shape[1])]
    return Georeference(wkt_of(4326), gcps=tuple(point for point in points if abs(point.y) <= 90))


def _listed_points(collection: Any) -> tuple[ControlPoint, ...]:
    """rioxarray keeps control points as GeoJSON."""
    with suppress(KeyError, TypeError, ValueError):
        features = (json.loads(collection) if isinstance(collection, str) else collection)["features"]
        return tuple(
            ControlPoint(
                x["properties"]["row"],
                x["properties"]["col"],
                *(v or 0.0 for v in x["geometry"]["coordinates"]),
            )
            for x in features
        )
    return ()


def make_variables(
    georeference: Georeference, shape: tuple[int, int], grid: tuple[str, str]
) -> dict[str, Labelled]:
    """The grid mapping, and the coordinates if the grid is not rotated."""
    if not (georeference.transform or georeference.gcps):
        return {}
    attrs: dict[str, Any] = (
        dict.fromkeys(("crs_wkt", "spatial_ref"), georeference.crs) if georeference.crs else {}
    )
    found = {MAPPING: Labelled(np.zeros((), np.int32), (), attrs)}
    if not georeference.transform:
        features = [
            {
                "type": "Feature",
                "properties": {"id": str(number), "info": "", "row": point.row, "col": point.column},
                "geometry": {"type": "Point", "coordinates": point[2:]},
            }
            for number, point in enumerate(georeference.gcps, start=1)
        ]
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
        return found
    a, b, c, d, e, f = map(float, georeference.transform)
    attrs["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
    is_geographic = (georeference.crs or "").startswith("GEOG")
    axes = (("Y", "latitude", "degrees_north", f, e), ("X", "longitude", "degrees_east", c, a))
    for dim, size, (axis, angle, degrees, start, step) in (
        zip(grid, shape, axes, strict=True) if b == d == 0 else ()
    ):
        described = {
            "axis": axis,
            "standard_name": angle if is_geographic else f"projection_{axis.lower()}_coordinate",
        }
        if is_geographic or 'UNIT["metre"' in (georeference.crs or ""):
            described["units"] = degrees if is_geographic else "m"
        found[dim] = Labelled(start + step * (np.arange(size) + 0.5), (dim,), described)
    return found
