"""SNAP's document of a product, which is a .dim file, or the tag 65000 of a GeoTIFF."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from sartorch.names import parse_element

from .. import record
from ..raster import Band, RasterSpec
from .text import parse_xml

TIFF_TAG = 65000
BANDS = "Image_Interpretation/Spectral_Band_Info"
_SOURCES = "Dataset_Sources/MDElem"


def text_of(element: Element, key: str, default: str = "") -> str:
    return (element.findtext(key) or "").strip() or default


def number_of(path: Path, element: Element, key: str, default: str = "") -> float:
    try:
        return float(text_of(element, key, default))
    except ValueError:
        raise ValueError(f"{path} has no valid {key}") from None


def set_text(parent: Element, key: str, value: object) -> Element:
    """Set the text of a child, which is added if it is not there."""
    child = section(parent, key)
    child.text = str(value)
    return child


def section(parent: Element, key: str) -> Element:
    found = parent.find(key)
    return SubElement(parent, key) if found is None else found


def is_virtual_band(info: Element) -> bool:
    return text_of(info, "VIRTUAL_BAND").lower() == "true" or info.find("Filter_Band_Info") is not None


def read_band(path: Path, info: Element, dtype: np.dtype) -> Band:
    declared = text_of(info, "NO_DATA_VALUE_USED").lower() == "true"
    return Band(
        name=text_of(info, "BAND_NAME"),
        dtype=dtype,
        nodata=number_of(path, info, "NO_DATA_VALUE", "0") if declared else None,
        scale=number_of(path, info, "SCALING_FACTOR", "1"),
        offset=number_of(path, info, "SCALING_OFFSET", "0"),
        unit=text_of(info, "PHYSICAL_UNIT"),
        log10=text_of(info, "LOG10_SCALED").lower() == "true",
        is_coded=bool(text_of(info, "FLAG_CODING_NAME") or text_of(info, "INDEX_CODING_NAME")),
    )


def tiff_bands(path: Path, document: bytes, bands: Sequence[Band]) -> list[Band] | None:
    """A GeoTIFF's bands as its document describes them; None if it does not."""
    # The rest is megabytes of metadata.
    if part := re.search(rb"<Image_Interpretation>.*</Image_Interpretation>", document, re.DOTALL):
        with suppress(ElementTree.ParseError):
            everything = parse_xml(part[0]).findall("Spectral_Band_Info")
            for infos in ([info for info in everything if not is_virtual_band(info)], everything):
                if len(infos) == len(bands):
                    return [
                        read_band(path, info, band.dtype) for info, band in zip(infos, bands, strict=True)
                    ]
    return None


def updated_document(spec: RasterSpec) -> bytes | None:
    """The document of the source, a GeoTIFF of SNAP's, for a result on the same grid."""
    if not (spec.storage.document and spec.is_on_source_grid):
        return None
    try:
        root = parse_xml(spec.storage.document)
    except ElementTree.ParseError:
        return None
    describe(root, spec, spec.names, [spec] * len(spec.names), "")
    return serialised(root)


def serialised(root: Element) -> bytes:
    """In ASCII with character references: SNAP declares Latin-1, but first reads the file as UTF-8."""
    ElementTree.indent(root, space="    ")
    return b'<?xml version="1.0" encoding="ISO-8859-1"?>\n' + ElementTree.tostring(root, "us-ascii")


def describe(
    root: Element, spec: RasterSpec, names: Sequence[str], stored: Sequence[RasterSpec], folder: str
) -> None:
    """Make the document that of a result, whose bands have these names, types and nodata values."""
    access, bands = section(root, "Data_Access"), section(root, "Image_Interpretation")
    old = {text_of(info, "BAND_NAME"): info for info in root.iterfind(BANDS)}
    # Virtual bands are expressions in the stored ones, and hold while those are all there.
    virtual = [info for info in old.values() if is_virtual_band(info)]
    if {name for name, info in old.items() if not is_virtual_band(info)} != set(names):
        virtual = []
    for entry in access.findall("Data_File"):
        access.remove(entry)
    bands.clear()
    for index, name in enumerate(names):
        entry = SubElement(access, "Data_File")
        SubElement(entry, "DATA_FILE_PATH", href=f"{folder}/{name}.hdr")
        set_text(entry, "BAND_INDEX", index)
        bands.append(
            old[name] if name in old and not is_virtual_band(old[name]) else Element("Spectral_Band_Info")
        )
        _describe_band(bands[-1], name, spec.unit_of(index), stored[index])
    bands.extend(virtual)
    for index, info in enumerate(bands):
        set_text(info, "BAND_INDEX", index)
    set_text(section(root, "Raster_Dimensions"), "NBANDS", len(bands))
    for statistics in root.findall("Image_Display"):
        root.remove(statistics)
    describe_content(root, spec)
    _add_record(root, spec)


def _describe_band(info: Element, name: str, unit: str, stored: RasterSpec) -> None:
    if (element := parse_element(name)) and element.part:
        unit = "real" if element.part == "real" else "imaginary"
    entries = {
        "BAND_NAME": name,
        "BAND_RASTER_WIDTH": stored.shape[1],
        "BAND_RASTER_HEIGHT": stored.shape[0],
        "DATA_TYPE": stored.dtype.name,
        **({"PHYSICAL_UNIT": "intensity_db" if unit == "db" else unit} if unit else {}),
        "SCALING_FACTOR": 1.0,
        "SCALING_OFFSET": 0.0,
        "LOG10_SCALED": "false",
        "NO_DATA_VALUE_USED": str(stored.nodata is not None).lower(),
        "NO_DATA_VALUE": str(stored.nodata or 0.0).replace("nan", "NaN"),
    }
    for key, value in entries.items():
        set_text(info, key, value)
    # SNAP refuses a product in which a band of floats has a coding.
    for coding in ("FLAG_CODING_NAME", "INDEX_CODING_NAME") if stored.dtype.kind == "f" else ():
        for child in info.findall(coding):
            info.remove(child)


def describe_content(root: Element, spec: RasterSpec) -> None:
    """SNAP's operators choose how to read the bands by these two. Its own matrices stay COMPLEX."""
    wanted = {"polsar_data": "1"} if spec.basis else {"polsar_data": "0", "SAMPLE_TYPE": "DETECTED"}
    for group in root.iter():
        if "Abstracted_Metadata" in (group.tag, group.get("name")):
            for entry in (entry for entry in group if entry.get("name") in wanted):
                value = wanted[entry.attrib["name"]]
                entry.set("value", value) if "value" in entry.attrib else setattr(entry, "text", value)


def _add_record(root: Element, spec: RasterSpec) -> None:
    metadata = root.find(_SOURCES)
    if metadata is None:
        metadata = SubElement(section(root, "Dataset_Sources"), "MDElem", name="metadata")
    for earlier in metadata.findall("MDElem[@name='sartorch']"):
        metadata.remove(earlier)
    ours = SubElement(metadata, "MDElem", name="sartorch")
    for key, text in spec.tags.items():
        if key.startswith(record.PREFIX):
            SubElement(ours, "MDATTR", name=key, type="ascii").text = text
