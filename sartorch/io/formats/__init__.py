"""One module for each format, and the choice among them. Each loads its library only when used."""

from collections.abc import Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path

from ..paths import archive_suffix, as_source, is_virtual, local_container
from ..raster import Raster, Sink
from ..scene import Metadata
from . import polsarpro, sidecars
from .text import SELF_DESCRIBING

#: Format: the module and class that write it, and its suffixes, the usual one first.
_WRITERS = {
    "geotiff": ("geotiff", "GeoTiffSink", (".tif", ".tiff", ".gtiff")),
    "cog": ("geotiff", "CogSink", (".tif", ".tiff")),
    "envi": ("envi", "EnviSink", (".img", ".bin", ".dat", ".raw", ".bsq")),
    "polsarpro": ("polsarpro", "PolsarproSink", ("",)),
    "dimap": ("dimap", "DimapSink", (".dim",)),
    "hdf5": ("hdf5", "Hdf5Sink", (".h5", ".hdf5", ".he5")),
    "netcdf": ("hdf5", "NetcdfSink", (".nc", ".nc4")),
    "zarr": ("zarr", "ZarrSink", (".zarr",)),
    "npy": ("npy", "NpySink", (".npy",)),
    "npz": ("npz", "NpzSink", (".npz",)),
    "mat": ("matlab", "MatSink", (".mat",)),
    "png": ("picture", "PngSink", (".png",)),
    "bmp": ("picture", "BmpSink", (".bmp",)),
}
WRITABLE = tuple(_WRITERS)
_ZARR = (".zgroup", ".zarray", "zarr.json")
_READ_ONLY_SUFFIXES = {".vrt", ".ntf", ".nitf", ".jp2", ".jpg", ".jpeg", ".pgm", ".hdr"}
_READ_ONLY_SUFFIXES |= {".gif", ".webp", ".znap", ".zip", ".json", ".txt", ".csv", ".pdf", ".xml"}


def is_product_folder(folder: Path) -> bool:
    return _folder_reader(folder) is not None


def _folder_reader(folder: Path) -> tuple[str, Path] | None:
    """The module that reads a product's folder, and the path that it opens."""
    # A web server may serve the files of a folder that it does not list.
    unlisted = is_virtual(folder) and folder.suffix.lower() in (".safe", ".zarr", ".znap")
    if not (unlisted or folder.is_dir()):
        return None
    entries = {entry.name.lower(): entry for entry in folder.iterdir()}
    if unlisted and not entries:
        entries = {name: folder / name for name in ("manifest.safe", *_ZARR) if (folder / name).exists()}
    if "manifest.safe" in entries:
        return "safe", folder
    if any(name in entries for name in _ZARR):
        return "zarr", folder
    if "product.xml" in entries and any(name.startswith("imagery_") for name in entries):
        return "gdal", entries["product.xml"]  # RADARSAT-2
    if "imagedata" in entries and f"{folder.name.lower()}.xml" in entries:
        return "gdal", entries[f"{folder.name.lower()}.xml"]  # TerraSAR-X
    return ("polsarpro", folder) if polsarpro.element_files(folder) else None


def open_raster(path: Path, dataset: str | None = None, calibrate: str | None = None) -> Raster:
    """Open a file, told by its first bytes where it can be, or a product folder."""
    path = as_source(path)
    name, entry = _folder_reader(path) or _file_reader(path)
    if calibrate and name != "safe":
        raise ValueError(f"{path} is no Sentinel-1 SAFE product, and has no tables for --calibrate")
    arguments = (dataset, calibrate) if name == "safe" else (dataset,)
    raster: Raster = import_module(f".{name}", __name__).open_raster(entry, *arguments)
    raster.files += filter(None, [local_container(path)])
    return raster


def _file_reader(path: Path) -> tuple[str, Path]:
    if archive_suffix(path.name) and is_virtual(path):
        raise ValueError(f"{path} is truncated or not an archive: its files cannot be listed")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as stream:
        start = stream.read(10)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return "npy", path
    if suffix == ".npz" or start.startswith(b"PK\x03\x04"):
        return "npz", path
    if start.startswith(b"MATLAB") or suffix == ".mat":
        return "matlab", path
    if start.startswith(b"\x89HDF") or suffix in suffixes_of("hdf5"):
        return "hdf5", path
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf3", path
    if suffix in (".dim", ".ann"):
        return "dimap" if suffix == ".dim" else "uavsar", path
    return (suffix not in SELF_DESCRIBING and sidecars.reader_of(path)) or ("gdal", path)


def natural_format(source_format: str) -> str:
    """The format in which a scene is written unless the user names another."""
    if source_format in ("jpeg", "pnm"):
        return "png"
    return source_format if source_format in _WRITERS else "geotiff"


def result_name(source: Path, source_format: str, format: str | None) -> str:
    """The source's name, with another suffix only if the result has another format."""
    format = format or natural_format(source_format)
    name = source.resolve().name if source.name in ("", "..") else source.name
    packing = archive_suffix(name) or ".gz" * name.lower().endswith(".gz")
    name, suffixes = name[: len(name) - len(packing)], suffixes_of(format)
    if (format == source_format and not packing) or Path(name).suffix.lower() in suffixes:
        return name
    return Path(name).stem + suffixes[0]


def result_path(sources: Sequence[Path], output: Path, dataset: str | None, format: str | None) -> Path:
    """`output`, or a file in it if it is an existing folder and the result is not a folder itself."""
    if not output.is_dir() or output.suffix.lower() == ".zarr":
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


def sink_class(format: str) -> type[Sink]:
    module, name, _ = _WRITERS[format]
    sink: type[Sink] = getattr(import_module(f".{module}", __name__), name)
    return sink
