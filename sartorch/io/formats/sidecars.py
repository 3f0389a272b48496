"""Raw files and the small files beside them that say how to read them."""

from pathlib import Path

from . import envi, gamma, uavsar
from .text import find_file

#: GDAL reads NAME through NAME.xml (ISCE) or NAME.rsc (ROI_PAC).
_FOR_GDAL = (".xml", ".rsc")


def reader_of(data: Path) -> tuple[str, Path] | None:
    """The module that reads a raw file, and the path that it opens."""
    if (header := envi.header_of(data)) and envi.is_envi(header):
        return "envi", data
    if gamma.parameters_of(data):
        return "gamma", data
    if uavsar.annotation_of(data):
        return "uavsar", data
    virtual = find_file(data.parent, f"{data.name}.vrt") or find_file(data.parent, f"{data.stem}.vrt")
    return ("gdal", virtual) if virtual and not header and _describes_raw(virtual, data) else None


def _describes_raw(virtual: Path, data: Path) -> bool:
    with virtual.open("rb") as stream:
        start = stream.read(2**16)
    return b"VRTRawRasterBand" in start and data.name.encode(errors="replace") in start


def described_by(path: Path) -> Path | None:
    """The file that opens the scene of which `path` is a header or a part."""
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        return envi.data_of(path)
    if suffix in (".par", *_FOR_GDAL) and (data := path.with_suffix("")).suffix and data.is_file():
        return data
    return uavsar.matrix_of(path)


def is_listed(file: Path) -> bool:
    """Whether a search lists this file for its header. One that a .vrt describes is listed as that."""
    if file.suffix.lower() == ".ann":
        return uavsar.has_images(file)
    if uavsar.annotation_of(file):
        return not uavsar.is_element(file)
    if find_file(file.parent, f"{file.name}.vrt"):
        return False
    if envi.header_of(file) or gamma.parameters_of(file):
        return True
    headers = filter(None, (find_file(file.parent, file.name + suffix) for suffix in _FOR_GDAL))
    return any(header.suffix == ".rsc" or _is_isce(header) for header in headers)


def _is_isce(header: Path) -> bool:
    with header.open("rb") as stream:
        return b"<imageFile" in stream.read(256)


def attached_files(data: Path) -> list[Path]:
    """The files without which a copy of `data` would not open as it does."""
    names = [data.name + suffix for suffix in (".hdr", ".par", ".aux.xml", ".msk", *_FOR_GDAL)]
    names += [data.stem + suffix for suffix in (".hdr", ".prj", ".tfw", ".pgw", ".wld")]
    names += [f"{data.stem}.data"] * (data.suffix.lower() == ".dim")
    return list(dict.fromkeys(filter(None, (find_file(data.parent, name) for name in names))))
