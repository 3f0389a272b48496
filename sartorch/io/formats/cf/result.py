"""The variables of a netCDF, Zarr or HDF5 result."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ...labels import Labelled, Labels, Template
from ...raster import RasterSpec
from ..arrays import RECORD, Variable, make_record, plan_variables
from . import grid_mapping

#: These described the source's stored values.
_STALE = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "actual_range"}
_STALE |= {"valid_range", "valid_min", "valid_max", "_CRS"}


class Image(NamedTuple):
    variable: Variable
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    nodata: float | None


class Plan(NamedTuple):
    images: list[Image]
    coordinates: dict[str, Labelled]
    attributes: dict[str, Any]


def plan_labelled(spec: RasterSpec) -> Plan:
    """The source's variables and coordinates where the result still has them, else one for each band."""
    labels = spec.storage.labels or Labels()
    coordinates = dict(labels.coordinates)
    mapping = None
    if not (spec.is_on_source_grid and spec.storage.labels):
        stale = {image.attrs.get("grid_mapping") for image in labels.images.values()}
        coordinates = {
            k: x for k, x in coordinates.items() if k not in stale and not set(x.dims) & set(labels.grid)
        }
        made = grid_mapping.make_variables(spec.georeference, spec.shape, labels.grid)
        coordinates, mapping = coordinates | made, grid_mapping.MAPPING if made else None
    taken = {*coordinates, *labels.grid, *(dim for image in labels.images.values() for dim in image.dims)}
    images = []
    for name, template in _templates(spec, labels):
        name = re.sub(r"[^\w.+-]", "_", name).lstrip(".+-") or "band"
        while name.lower() in {other.lower() for other in taken}:
            name += "_"
        taken.add(name)
        images.append(_image(spec, name, template, labels.grid))
    for image in images:
        listed = [*str(image.attrs.pop("coordinates", "")).split(), *([mapping] if mapping else [])]
        if kept := [name for name in dict.fromkeys(listed) if name in taken]:
            image.attrs["coordinates"] = " ".join(kept)
        if mapping:
            image.attrs["grid_mapping"] = mapping
    record = make_record(spec, [image.variable for image in images], with_axes=False)
    return Plan(images, coordinates, {"Conventions": "CF-1.8", **labels.attributes, RECORD: record})


def _templates(spec: RasterSpec, labels: Labels) -> Iterator[tuple[str, Template]]:
    whole = {name: x for name, x in labels.images.items() if set(x.bands) <= set(spec.names)}
    owners = {band: name for name, template in whole.items() for band in template.bands}
    done = set()
    for band in spec.names:
        if band not in owners:
            yield band, Template(labels.grid, {}, {}, (band,))
        elif owners[band] not in done:
            done.add(owners[band])
            yield owners[band], whole[owners[band]]


def _image(spec: RasterSpec, name: str, template: Template, grid: tuple[str, str]) -> Image:
    bands = tuple(map(spec.names.index, template.bands))
    first = spec.band(bands[0])
    is_uniform = len({spec.band(index).dtype for index in bands}) == 1
    dtype, nodata = (first.dtype, first.nodata) if is_uniform else (spec.dtype, spec.nodata)
    sizes = tuple(template.sizes.values())
    if len(sizes) == 1 and template.dims[:2] == grid:
        dims, variable = template.dims, Variable(name, "hwc", (*spec.shape, *sizes), dtype, bands)
    else:
        dims, variable = (*template.sizes, *grid), Variable(name, "chw", (*sizes, *spec.shape), dtype, bands)
    attrs = {
        key: x for key, x in template.attrs.items() if key not in _STALE and not key.startswith("STATISTICS_")
    }
    units = spec.units[bands[0]]
    # The source's own spelling stays, such as "1" or "m2 m-2" for a power.
    if units == "db" or (units == "amplitude" and "units" in attrs) or not template.attrs:
        attrs |= (
            {"units": "dB" if units == "db" else spec.unit_of(bands[0])} if spec.unit_of(bands[0]) else {}
        )
    return Image(variable, dims, attrs, nodata)


def plan_plain(spec: RasterSpec) -> Plan:
    """Arrays laid out as the source's were, with a grid mapping if they have a grid."""
    variables = plan_variables(spec, several=True)
    coordinates = grid_mapping.make_variables(replace(spec.georeference, gcps=()), spec.shape, ("y", "x"))
    if {variable.name for variable in variables} & set(coordinates):
        coordinates = {}
    images = []
    for variable in variables:
        dims = [f"dim_{axis}" for axis in range(len(variable.shape))]
        dims[variable.row_axis : variable.row_axis + 2] = "y", "x"
        attrs = {"grid_mapping": grid_mapping.MAPPING} if coordinates else {}
        images.append(Image(variable, tuple(dims) if "x" in coordinates else (), attrs, None))
    return Plan(images, coordinates, {RECORD: make_record(spec, variables)})
