"""SNAP's BEAM-DIMAP: an XML file, and a folder with one big-endian ENVI raster for each band."""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from sartorch.names import parse_element

from .. import record
from ..georeference import ControlPoint, Georeference
from ..raster import Band, Raster, RasterSpec, Sink, Stack
from ..scene import Storage
from ..window import Window
from . import envi
from .text import decode, find_file

_MAX_BYTES = 512 * 2**20
_BANDS = "Image_Interpretation/Spectral_Band_Info"
_SOURCES = "Dataset_Sources/MDElem"
_TRANSFORM = "IMAGE_TO_MODEL_TRANSFORM"


def _parse(path: Path) -> Element:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a .dim file: the limit is {_MAX_BYTES:,} bytes")
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(path.read_bytes()))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is truncated or not XML: {error}") from error


def _text(element: Element, key: str, default: str = "") -> str:
    return (element.findtext(key) or "").strip() or default


def _number(path: Path, element: Element, key: str, default: str = "") -> float:
    try:
        return float(_text(element, key, default))
    except ValueError:
        raise ValueError(f"{path} has no valid {key}") from None


def _headers(path: Path, root: Element, group: str, key: str, index: str) -> dict[str, Path]:
    """The ENVI headers that the document links to, by the index of their band or grid."""
    found = {}
    for entry in root.iterfind(f"Data_Access/{group}"):
        link = entry.find(key)
        target = Path(("" if link is None else link.get("href", "")).replace("\\", "/"))
        # A product whose two halves were renamed still links to the old folder.
        candidates = [path.parent / target, path.with_suffix(".data").joinpath(*target.parts[1:])]
        existing = (find_file(candidate.parent, candidate.name) for candidate in candidates)
        found[_text(entry, index)] = next(filter(None, existing), candidates[0])
    return found


def _open_linked(path: Path, header: Path | None, name: str) -> Raster:
    if header is None or not header.is_file():
        raise ValueError(f"{path}: the band {name} is missing: there is no {header or 'data file'}")
    return envi.EnviRaster(envi.data_of(header), envi.read_header(header), header)


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    root = _parse(path)
    if root.find("Data_Access/Data_File/BAND_INDEX") is None:
        raise ValueError(f"{path} is not a BEAM-DIMAP product with stored bands")
    shape = tuple(_number(path, root, f"Raster_Dimensions/{key}") for key in ("NROWS", "NCOLS"))
    headers = _headers(path, root, "Data_File", "DATA_FILE_PATH", "BAND_INDEX")
    parts = []
    for info in root.iterfind(_BANDS):
        if _is_virtual(info):
            continue
        part = _open_linked(path, headers.get(_text(info, "BAND_INDEX")), _text(info, "BAND_NAME"))
        if part.shape != shape:
            raise ValueError(
                f"{path} disagrees with {part.path.name}: it claims {shape[0]:.0f} x "
                f"{shape[1]:.0f} pixels, not {part.shape[0]} x {part.shape[1]}"
            )
        part.bands = [_band(path, info, part.bands[0].dtype)]
        parts.append(part)
    if not parts:
        raise ValueError(f"{path} describes no stored band")
    raster = Stack(path, "dimap", parts)
    raster.files.append(path)
    raster.georeference = _read_georeference(path, root) or raster.georeference
    raster.storage = Storage(template=path)
    return raster


def _is_virtual(info: Element) -> bool:
    return _text(info, "VIRTUAL_BAND").lower() == "true" or info.find("Filter_Band_Info") is not None


def _band(path: Path, info: Element, dtype: np.dtype) -> Band:
    declared = _text(info, "NO_DATA_VALUE_USED").lower() == "true"
    return Band(
        name=_text(info, "BAND_NAME"),
        dtype=dtype,
        nodata=_number(path, info, "NO_DATA_VALUE", "0") if declared else None,
        scale=_number(path, info, "SCALING_FACTOR", "1"),
        offset=_number(path, info, "SCALING_OFFSET", "0"),
        unit=_text(info, "PHYSICAL_UNIT"),
        log10=_text(info, "LOG10_SCALED").lower() == "true",
    )


def _read_georeference(path: Path, root: Element) -> Georeference:
    """The map grid, or else control points from the tie-point grids.

    The ENVI headers give one pixel size for both axes, so only the document can be trusted.
    """
    from rasterio.crs import CRS

    from ..gdal_support import environment

    with environment():
        if matrix := _text(root, f"Geoposition/{_TRANSFORM}"):
            try:
                a, d, b, e, c, f = map(float, matrix.split(","))  # Java lists it by columns.
                wkt = _text(root, "Coordinate_Reference_System/WKT")
                crs = CRS.from_wkt(wkt) if wkt else None
            except ValueError as error:
                raise ValueError(f"{path} has invalid georeferencing: {error}") from error
            if crs and wkt.startswith('GEOGCS["WGS84(DD)"'):  # GeoTools' name for it
                crs = CRS.from_epsg(4326)
            return Georeference(crs.to_wkt() if crs else None, (a, b, c, d, e, f))
        points = _tie_points(path, root)
        return Georeference(CRS.from_epsg(4326).to_wkt(), gcps=points) if points else Georeference()


def _tie_points(path: Path, root: Element) -> tuple[ControlPoint, ...]:
    grids = {
        _text(info, "TIE_POINT_GRID_NAME").lower(): info
        for info in root.iterfind("Tie_Point_Grids/Tie_Point_Grid_Info")
    }
    if not {"latitude", "longitude"} <= set(grids):
        return ()
    index = "TIE_POINT_GRID_INDEX"
    headers = _headers(path, root, "Tie_Point_Grid_File", "TIE_POINT_GRID_FILE_PATH", index)
    values = []
    for name in ("longitude", "latitude"):
        grid = _open_linked(path, headers.get(_text(grids[name], index)), name)
        values.append(grid.read(Window.whole(grid.shape), [0])[0])
    top, left, down, across = (
        _number(path, grids["latitude"], key) for key in ("OFFSET_Y", "OFFSET_X", "STEP_Y", "STEP_X")
    )
    xs, ys = values
    rows, columns = (np.unique(np.linspace(0, n - 1, 21).astype(int)).tolist() for n in xs.shape)
    return tuple(
        ControlPoint(top + i * down, left + j * across, float(xs[i, j]), float(ys[i, j]))
        for i in rows
        for j in columns
    )


def _set(parent: Element, key: str, value: object) -> Element:
    """Set the text of a child, which is added if it is not there."""
    child = parent.find(key)
    child = SubElement(parent, key) if child is None else child
    child.text = str(value)
    return child


def _section(root: Element, key: str) -> Element:
    found = root.find(key)
    return SubElement(root, key) if found is None else found


class DimapSink(Sink):
    """Inherits the source's document, tie-point grids and vectors, if it lies on the same grid."""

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
                replace(spec, names=(name,), units=(units,)),
                self._folder / f"{name}.hdr",
                big_endian=True,
            )
            for name, units in zip(self._names, spec.units, strict=True)
        ]

    def write(self, window: Window, planes: np.ndarray) -> None:
        for sink, plane in zip(self._sinks, planes, strict=True):
            sink.write(window, plane[None])

    def finish(self) -> None:
        for sink in self._sinks:
            sink.finish()
        root = self._inherited_document()
        root = self._new_document() if root is None else root
        root.set("name", self.path.name)
        _set(_section(root, "Dataset_Id"), "DATASET_NAME", self.path.stem)
        self._describe_bands(root)
        self._add_record(root)
        ElementTree.indent(root, space="    ")
        ElementTree.ElementTree(root).write(self.path, encoding="ISO-8859-1", xml_declaration=True)

    def _inherited_document(self) -> Element | None:
        template = self.spec.storage.template
        if template is None or not template.is_file():
            return None
        source = open_raster(template)
        if (source.shape, source.georeference) != (self.spec.shape, self.spec.georeference):
            return None
        for name in ("tie_point_grids", "vector_data"):
            if (folder := source.files[0].parent / name).is_dir():
                (self._folder / name).mkdir()
                for file in filter(Path.is_file, folder.iterdir()):
                    shutil.copyfile(file, self._folder / name / file.name)
        root = _parse(template)
        for link in root.iterfind("Data_Access/Tie_Point_Grid_File/TIE_POINT_GRID_FILE_PATH"):
            name = re.split(r"[/\\]", link.get("href", ""))[-1]
            link.set("href", f"{self._folder.name}/tie_point_grids/{name}")
        return root

    def _new_document(self) -> Element:
        root = Element("Dimap_Document")
        identity = SubElement(root, "Metadata_Id")
        _set(identity, "METADATA_FORMAT", "DIMAP").set("version", "2.12.1")
        _set(identity, "METADATA_PROFILE", "BEAM-DATAMODEL-V1")
        _set(SubElement(root, "Dataset_Id"), "DATASET_SERIES", "BEAM-PRODUCT")
        _set(SubElement(root, "Production"), "PRODUCT_TYPE", "SAR")
        georeference = self.spec.georeference
        if georeference.transform:
            a, b, c, d, e, f = map(float, georeference.transform)
            if georeference.crs:
                _set(SubElement(root, "Coordinate_Reference_System"), "WKT", georeference.crs)
            _set(SubElement(root, "Geoposition"), _TRANSFORM, f"{a},{d},{b},{e},{c},{f}")
        size = SubElement(root, "Raster_Dimensions")
        _set(size, "NCOLS", self.spec.shape[1])
        _set(size, "NROWS", self.spec.shape[0])
        access = SubElement(root, "Data_Access")
        _set(access, "DATA_FILE_FORMAT", "ENVI")
        _set(access, "DATA_FILE_FORMAT_DESC", "ENVI File Format")
        _set(access, "DATA_FILE_ORGANISATION", "BAND_SEPARATE")
        return root

    def _describe_bands(self, root: Element) -> None:
        access, bands = _section(root, "Data_Access"), _section(root, "Image_Interpretation")
        old = {_text(info, "BAND_NAME"): info for info in root.iterfind(_BANDS)}
        # Virtual bands are expressions in the stored ones, and hold while those are all there.
        virtual = [info for info in old.values() if _is_virtual(info)]
        if {name for name, info in old.items() if not _is_virtual(info)} != set(self._names):
            virtual = []
        for entry in access.findall("Data_File"):
            access.remove(entry)
        bands.clear()
        for index, (name, units) in enumerate(zip(self._names, self.spec.units, strict=True)):
            entry = SubElement(access, "Data_File")
            SubElement(entry, "DATA_FILE_PATH", href=f"{self._folder.name}/{name}.hdr")
            _set(entry, "BAND_INDEX", index)
            inherited = name in old and not _is_virtual(old[name])
            bands.append(old[name] if inherited else Element("Spectral_Band_Info"))
            self._describe_band(bands[-1], name, units)
        bands.extend(virtual)
        for index, info in enumerate(bands):
            _set(info, "BAND_INDEX", index)
        _set(_section(root, "Raster_Dimensions"), "NBANDS", len(bands))
        for statistics in root.findall("Image_Display"):
            root.remove(statistics)

    def _describe_band(self, info: Element, name: str, units: str) -> None:
        spec, element = self.spec, parse_element(name)
        unit = {"db": "intensity_db"}.get(units, units)
        if element and element.part:
            unit = "real" if element.part == "real" else "imaginary"
        entries = {
            "BAND_NAME": name,
            "BAND_RASTER_WIDTH": spec.shape[1],
            "BAND_RASTER_HEIGHT": spec.shape[0],
            "DATA_TYPE": spec.dtype.name,
            **({"PHYSICAL_UNIT": unit} if unit else {}),
            "SCALING_FACTOR": 1.0,
            "SCALING_OFFSET": 0.0,
            "LOG10_SCALED": "false",
            "NO_DATA_VALUE_USED": str(spec.nodata is not None).lower(),
            "NO_DATA_VALUE": str(spec.nodata or 0.0).replace("nan", "NaN"),
        }
        for key, value in entries.items():
            _set(info, key, value)

    def _add_record(self, root: Element) -> None:
        metadata = root.find(_SOURCES)
        if metadata is None:
            metadata = SubElement(_section(root, "Dataset_Sources"), "MDElem", name="metadata")
        for earlier in metadata.findall("MDElem[@name='sartorch']"):
            metadata.remove(earlier)
        ours = SubElement(metadata, "MDElem", name="sartorch")
        for key, text in self.spec.tags.items():
            if key.startswith(record.PREFIX):
                SubElement(ours, "MDATTR", name=key, type="ascii").text = text
