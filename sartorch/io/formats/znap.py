"""SNAP's ZNAP products: Zarr stores with SNAP's own attributes."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..georeference import Georeference
from ..labels import Labelled
from ..raster import Raster
from .cf import reading as cf
from .tie_points import TiePoints, control_points

_TRANSFORM = "IMAGE_TO_MODEL_TRANSFORM"


def is_znap(attributes: Mapping[str, Any]) -> bool:
    return "znap_format" in attributes or "original_raster_data_node_order" in attributes


def open_product(
    path: Path, variables: Mapping[str, Labelled], wanted: str | None, attributes: Mapping[str, Any]
) -> Raster:
    order = [name for name in attributes.get("original_raster_data_node_order", ()) if name in variables]
    # A virtual band has an array but no chunks, and a tie-point grid is coarser than the bands.
    stored = {
        name: _with_nodata(variables[name])
        for name in dict.fromkeys([*order, *variables])
        if not {"virtual_band_expression", "subsampling_x"} & set(variables[name].attrs)
    }
    raster = cf.open_variables(path, "znap", stored, wanted, attributes)
    raster.georeference = _georeference(variables, attributes) or raster.georeference
    if "geocoding" in attributes and not raster.georeference:
        raster.notes.append("the geocoding is of a kind that is not read, so the result has none")
    return raster


def _with_nodata(variable: Labelled) -> Labelled:
    """SNAP leaves out a nodata value of zero, and writes one that it does not use."""
    attrs = dict(variable.attrs)
    nodata = attrs.pop("_FillValue", 0)
    return variable._replace(
        attrs=attrs | ({"_FillValue": nodata} if attrs.get("no_data_value_used") else {})
    )


def _georeference(variables: Mapping[str, Labelled], attributes: Mapping[str, Any]) -> Georeference:
    from ..gdal_support import wkt_of

    geocoding = attributes.get("geocoding", {})
    holders = [geocoding, *(variable.attrs for variable in variables.values())]
    matrix = next((holder[_TRANSFORM] for holder in holders if _TRANSFORM in holder), None)
    systems = (text for text in _texts(geocoding) if re.match(r"\s*(GEOG|PROJ)CS\[", text))
    if matrix and (system := next(systems, None)):
        a, d, b, e, c, f = map(float, matrix)  # Java lists it by columns.
        return Georeference(wkt_of(system.strip()), (a, b, c, d, e, f))
    grids = {name.lower(): x for name, x in variables.items() if "subsampling_x" in x.attrs}
    if not {"latitude", "longitude"} <= set(grids):
        return Georeference()
    steps = (
        float(grids["latitude"].attrs[key])
        for key in ("offset_y", "offset_x", "subsampling_y", "subsampling_x")
    )
    return control_points(TiePoints(grids["longitude"].values(), grids["latitude"].values(), *steps))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _texts(item)
