"""One module for each format, and the choice among them. Each loads its library only when used."""

from collections.abc import Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path

from ..raster import Raster, RasterSpec, Sink
from ..scene import Metadata
from . import envi, polsarpro
from .text import find_file

#: Format: the module and class that write it, and its suffixes, the usual one first.
_WRITERS = {
    "geotiff": ("geotiff", "GeoTiffSink", (".tif", ".tiff", ".gtiff")),
    "cog": ("geotiff", "CogSink", (".tif", ".tiff")),
    "envi": ("envi", "EnviSink", (".img", ".bin", ".dat", ".raw", ".bsq")),
    "polsarpro": ("polsarpro", "PolsarproSink", ("",)),
    "dimap": ("dimap", "DimapSink", (".dim",)),
    "hdf5": ("hdf5", "Hdf5Sink", (".h5", ".hdf5", ".he5")),
    "npy": ("npy", "NpySink", (".npy",)),
    "npz": ("npz", "NpzSink", (".npz",)),
    "mat": ("matlab", "MatSink", (".mat",)),
    "png": ("picture", "PngSink", (".png",)),
    "bmp": ("picture", "BmpSink", (".bmp",)),
}
WRITABLE = tuple(_WRITERS)
_READ_ONLY_SUFFIXES = {".vrt", ".ntf", ".nitf", ".jp2", ".nc", ".jpg", ".jpeg", ".pgm", ".hdr"}
_READ_ONLY_SUFFIXES |= {".gif", ".webp", ".zarr", ".zip", ".json", ".txt", ".csv", ".pdf", ".xml"}


def is_product_folder(folder: Path) -> bool:
    return bool(polsarpro.element_files(folder) or _gdal_entry(folder))


def _gdal_entry(folder: Path) -> Path | None:
    """What GDAL opens of a Sentinel-1 SAFE or RADARSAT-2 folder."""
    imagery = any(entry.name.lower().startswith("imagery_") for entry in folder.iterdir())
    return find_file(folder, "product.xml" if imagery else "manifest.safe")


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    """Open a file, told by its first bytes where it can be, or a product folder."""
    if path.is_dir():
        if not (entry := _gdal_entry(path)):
            return polsarpro.open_raster(path)
        module, path = "gdal", entry
    else:
        module = _reader_of(path)
    raster: Raster = import_module(f".{module}", __name__).open_raster(path, dataset)
    return raster


def _reader_of(path: Path) -> str:
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as stream:
        start = stream.read(8)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return "npy"
    if suffix == ".npz" or (start.startswith(b"PK\x03\x04") and suffix != ".zip"):
        return "npz"
    if start.startswith(b"MATLAB") or suffix == ".mat":
        return "matlab"
    if suffix in (".h5", ".hdf5", ".he5") or (start.startswith(b"\x89HDF") and suffix != ".nc"):
        return "hdf5"
    if suffix == ".dim":
        return "dimap"
    self_describing = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".vrt", ".jp2", ".ntf")
    header = None if suffix in self_describing else envi.header_of(path)
    return "envi" if header and envi.is_envi(header) else "gdal"


def natural_format(source_format: str) -> str:
    """The format in which a scene is written unless the user names another."""
    if source_format in ("jpeg", "pnm"):
        return "png"
    return source_format if source_format in _WRITERS else "geotiff"


def result_name(source: Path, source_format: str, format: str | None) -> str:
    """The source's name, with another suffix only if the result has another format."""
    format = format or natural_format(source_format)
    name = source.resolve().name if source.name in ("", "..") else source.name
    suffixes = suffixes_of(format)
    if format == source_format or Path(name).suffix.lower() in suffixes:
        return name
    return Path(name).stem + suffixes[0]


def result_path(sources: Sequence[Path], output: Path, dataset: str | None, format: str | None) -> Path:
    """`output`, or a file in it if it is an existing folder and the result is not a folder itself."""
    if not output.is_dir():
        return output
    with closing(open_raster(sources[0], dataset)) as raster:
        source_format = raster.format if len(sources) == 1 else "joined"
    if (format or source_format) == "polsarpro":
        return output
    return output / result_name(sources[0], source_format, format)


def suffixes_of(format: str) -> tuple[str, ...]:
    if format not in _WRITERS:
        raise ValueError(f"unknown format {format!r}: choose {', '.join(WRITABLE)}")
    return _WRITERS[format][2]


def choose_format(path: Path, metadata: Metadata, format: str | None) -> str:
    """`format`, else the one that the suffix names, else the natural one."""
    suffix = path.suffix.lower()
    named = [name for name in _WRITERS if suffix and suffix in suffixes_of(name)]
    if format is not None:
        if suffix not in suffixes_of(format) and (named or format == "dimap"):
            raise ValueError(f"the suffix of {path} is not that of the format {format}")
        return format
    natural = natural_format(metadata.format)
    if natural == "polsarpro" and metadata.basis is None:
        natural = "geotiff"
    if named:
        return natural if natural in named else named[0]
    if suffix in _READ_ONLY_SUFFIXES:
        raise ValueError(f"{suffix} files cannot be written; name the output {path.stem}.tif")
    if natural == "dimap":
        raise ValueError(f"name the output {path.name}.dim, or {path.name}.tif for a GeoTIFF")
    return natural


def create_sink(format: str, path: Path, spec: RasterSpec) -> Sink:
    module, name, _ = _WRITERS[format]
    sink: Sink = getattr(import_module(f".{module}", __name__), name)(path, spec)
    return sink
