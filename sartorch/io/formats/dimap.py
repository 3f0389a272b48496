"""SNAP's BEAM-DIMAP: an XML file, and a folder with one big-endian ENVI raster for each band."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from sartorch.tiling import Window

from ..georeference import Georeference
from ..raster import Raster, RasterSpec, Sink, Stack
from ..scene import Storage
from . import envi, snap
from .snap import number_of, section, set_text, text_of
from .text import find_file, read_xml
from .tie_points import TiePoints, control_points, tie_points

_TRANSFORM = "IMAGE_TO_MODEL_TRANSFORM"
_PLACEMENT = ("OFFSET_Y", "OFFSET_X", "STEP_Y", "STEP_X")


def _headers(path: Path, root: Element, group: str, key: str, index: str) -> dict[str, Path]:
    """The ENVI headers that the document links to, by the index of their band or grid."""
    found = {}
    for entry in root.iterfind(f"Data_Access/{group}"):
        link = entry.find(key)
        target = Path(("" if link is None else link.get("href", "")).replace("\\", "/"))
        # A product whose two halves were renamed still links to the old folder.
        candidates = [path.parent / target, path.with_suffix(".data").joinpath(*target.parts[1:])]
        existing = (find_file(candidate.parent, candidate.name) for candidate in candidates)
        found[text_of(entry, index)] = next(filter(None, existing), candidates[0])
    return found


def _open_linked(path: Path, header: Path | None, name: str) -> Raster:
    if header is None or not header.is_file():
        raise ValueError(f"{path}: the band {name} is missing: there is no {header or 'data file'}")
    return envi.EnviRaster(envi.data_of(header), envi.read_header(header), header)


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    root = read_xml(path)
    if root.find("Data_Access/Data_File/BAND_INDEX") is None:
        raise ValueError(f"{path} is not a BEAM-DIMAP product with stored bands")
    shape = tuple(number_of(path, root, f"Raster_Dimensions/{key}") for key in ("NROWS", "NCOLS"))
    headers = _headers(path, root, "Data_File", "DATA_FILE_PATH", "BAND_INDEX")
    parts = []
    for info in root.iterfind(snap.BANDS):
        if snap.is_virtual_band(info):
            continue
        part = _open_linked(path, headers.get(text_of(info, "BAND_INDEX")), text_of(info, "BAND_NAME"))
        if part.shape != shape:
            raise ValueError(
                f"{path} disagrees with {part.path.name}: it claims {shape[0]:.0f} x "
                f"{shape[1]:.0f} pixels, not {part.shape[0]} x {part.shape[1]}"
            )
        part.bands = [snap.read_band(path, info, part.bands[0].dtype)]
        parts.append(part)
    if not parts:
        raise ValueError(f"{path} describes no stored band")
    raster = Stack(path, "dimap", parts)
    raster.files.append(path)
    raster.georeference = _read_georeference(path, root) or raster.georeference
    raster.storage = Storage(template=path)
    return raster


def _read_georeference(path: Path, root: Element) -> Georeference:
    """The map grid, or else control points from the tie-point grids.

    The ENVI headers give one pixel size for both axes, so only the document can be trusted.
    """
    from ..gdal_support import wkt_of

    if matrix := text_of(root, f"Geoposition/{_TRANSFORM}"):
        try:
            a, d, b, e, c, f = map(float, matrix.split(","))  # Java lists it by columns.
        except ValueError as error:
            raise ValueError(f"{path} has invalid georeferencing: {error}") from error
        wkt = text_of(root, "Coordinate_Reference_System/WKT")
        if (crs := wkt_of(wkt)) is None and wkt:
            raise ValueError(f"{path} has invalid georeferencing: its WKT is that of no known system")
        return Georeference(crs, (a, b, c, d, e, f))
    grids = {
        text_of(info, "TIE_POINT_GRID_NAME").lower(): info
        for info in root.iterfind("Tie_Point_Grids/Tie_Point_Grid_Info")
    }
    if not {"latitude", "longitude"} <= set(grids):
        return Georeference()
    index = "TIE_POINT_GRID_INDEX"
    headers = _headers(path, root, "Tie_Point_Grid_File", "TIE_POINT_GRID_FILE_PATH", index)
    opened = (_open_linked(path, headers.get(text_of(grids[x], index)), x) for x in ("longitude", "latitude"))
    xs, ys = (grid.read(Window.whole(grid.shape), [0])[0] for grid in opened)
    return control_points(TiePoints(xs, ys, *(number_of(path, grids["latitude"], key) for key in _PLACEMENT)))


class DimapSink(Sink):
    """Inherits the source's document, tie-point grids and vectors, if it lies on the same grid."""

    has_band_types = True

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        self._folder = path.with_suffix(".data")
        self._folder.mkdir()
        self._names = [re.sub(r"[^\w.-]", "_", name) for name in spec.names]
        if len({name.lower() for name in self._names}) < len(self._names):
            self._names = [f"{name}_{number}" for number, name in enumerate(self._names, start=1)]
        self._sinks = [
            envi.EnviSink(
                self._folder / f"{name}.img",
                replace(spec.band(index), names=(name,)),
                self._folder / f"{name}.hdr",
                big_endian=True,
            )
            for index, name in enumerate(self._names)
        ]

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        for sink, plane in zip(self._sinks, planes, strict=True):
            sink.write(window, [plane])

    def finish(self) -> None:
        for sink in self._sinks:
            sink.finish()
        root = self._inherited_document()
        root = self._new_document() if root is None else root
        root.set("name", self.path.name)
        set_text(section(root, "Dataset_Id"), "DATASET_NAME", self.path.stem)
        snap.describe(root, self.spec, self._names, [sink.spec for sink in self._sinks], self._folder.name)
        self.path.write_bytes(snap.serialised(root))

    def _inherited_document(self) -> Element | None:
        template = self.spec.storage.template
        if template is None or not (self.spec.is_on_source_grid and template.is_file()):
            return None
        source = open_raster(template)
        for name in ("tie_point_grids", "vector_data"):
            if (folder := source.files[0].parent / name).is_dir():
                (self._folder / name).mkdir()
                for file in (entry for entry in folder.iterdir() if entry.is_file()):
                    (self._folder / name / file.name).write_bytes(file.read_bytes())
        root = read_xml(template)
        for link in root.iterfind("Data_Access/Tie_Point_Grid_File/TIE_POINT_GRID_FILE_PATH"):
            name = re.split(r"[/\\]", link.get("href", ""))[-1]
            link.set("href", f"{self._folder.name}/tie_point_grids/{name}")
        return root

    def _new_document(self) -> Element:
        root = Element("Dimap_Document")
        identity = SubElement(root, "Metadata_Id")
        set_text(identity, "METADATA_FORMAT", "DIMAP").set("version", "2.12.1")
        set_text(identity, "METADATA_PROFILE", "BEAM-DATAMODEL-V1")
        set_text(SubElement(root, "Dataset_Id"), "DATASET_SERIES", "BEAM-PRODUCT")
        set_text(SubElement(root, "Production"), "PRODUCT_TYPE", "SAR")
        georeference = self.spec.georeference
        if georeference.transform:
            a, b, c, d, e, f = map(float, georeference.transform)
            if georeference.crs:
                set_text(SubElement(root, "Coordinate_Reference_System"), "WKT", georeference.crs)
            set_text(SubElement(root, "Geoposition"), _TRANSFORM, f"{a},{d},{b},{e},{c},{f}")
        size = SubElement(root, "Raster_Dimensions")
        set_text(size, "NCOLS", self.spec.shape[1])
        set_text(size, "NROWS", self.spec.shape[0])
        access = SubElement(root, "Data_Access")
        set_text(access, "DATA_FILE_FORMAT", "ENVI")
        set_text(access, "DATA_FILE_FORMAT_DESC", "ENVI File Format")
        set_text(access, "DATA_FILE_ORGANISATION", "BAND_SEPARATE")
        if georeference.gcps and (grids := tie_points(georeference, self.spec.shape)):
            self._add_tie_points(root, grids)
        elif georeference.gcps:
            warnings.warn(
                f"{self.path.name}: SNAP will not find its control points, which make no grid", stacklevel=1
            )
        return root

    def _add_tie_points(self, root: Element, grids: TiePoints) -> None:
        """SNAP knows no control points of an image, only such grids."""
        (self._folder / "tie_point_grids").mkdir()
        listing, access = SubElement(root, "Tie_Point_Grids"), section(root, "Data_Access")
        set_text(listing, "NUM_TIE_POINT_GRIDS", 2)
        for index, (name, values) in enumerate(
            (("latitude", grids.latitude), ("longitude", grids.longitude))
        ):
            file = self._folder / "tie_point_grids" / f"{name}.img"
            spec = RasterSpec(values.shape, (name,), np.dtype(np.float32), None, ("",))
            sink = envi.EnviSink(file, spec, file.with_suffix(".hdr"), big_endian=True)
            sink.write(Window.whole(spec.shape), [values])
            sink.finish()
            link = SubElement(access, "Tie_Point_Grid_File")
            SubElement(
                link, "TIE_POINT_GRID_FILE_PATH", href=f"{self._folder.name}/tie_point_grids/{name}.hdr"
            )
            set_text(link, "TIE_POINT_GRID_INDEX", index)
            entries = {"TIE_POINT_GRID_INDEX": index, "TIE_POINT_DESCRIPTION": name, "PHYSICAL_UNIT": "deg"}
            entries |= {"TIE_POINT_GRID_NAME": name, "DATA_TYPE": "float32"}
            entries |= zip(("NROWS", "NCOLS", *_PLACEMENT), (*values.shape, *grids[2:]), strict=True)
            info = SubElement(listing, "Tie_Point_Grid_Info")
            for key, value in entries.items():
                set_text(info, key, value)
            set_text(info, "CYCLIC", str(name == "longitude").lower()).set("discontinuity", str(180 * index))
        for parents in (
            ("Coordinate_Reference_System", "Geocoding_Tie_Point_Grids"),
            ("Geoposition", "Geoposition_Points"),
        ):
            choice = SubElement(SubElement(root, parents[0]), parents[1])
            set_text(choice, "TIE_POINT_GRID_NAME_LAT", "latitude")
            set_text(choice, "TIE_POINT_GRID_NAME_LON", "longitude")
