"""Finding the images that a path, a folder, an archive or a glob stands for."""

import glob
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .formats import is_product_folder, sidecars
from .formats.text import find_file
from .paths import archive_suffix, as_source, is_virtual

#: A folder is searched for these, and for any file that has a header.
_SUFFIXES = {
    *(".tif", ".tiff", ".vrt", ".ntf", ".nitf", ".jp2", ".img", ".nc", ".nc4", ".dim", ".h5", ".hdf5"),
    *(".he5", ".npy", ".npz", ".mat", ".png", ".bmp", ".jpg", ".jpeg", ".pgm"),
}
_NO_IMAGES = {".hdr", ".xml", ".ovr", ".msk", ".sta", ".txt", ".prj", ".json", ".par", ".rsc", ".kmz", ".kml"}


def find_files(path: Path, exclude: Path | None = None) -> list[Path]:
    """The images at `path`: itself, all below it if it is a plain folder or archive, or a glob's matches.

    The folder `exclude` and hidden files are left out of a search.
    """
    skipped = exclude.resolve() if exclude else None
    if is_plain_folder(path):
        found = list(_search(path, skipped, set()))
    elif is_product_folder(path) or path.exists():
        found = [_product(path)]
    elif is_glob(path):
        found = []
        if skipped in Path(re.split(r"[*?[]", str(path))[0] + "_").resolve().parents:
            skipped = None  # The glob itself points into that folder.
        for match in _matches(path):
            if skipped and skipped in (match.resolve(), *match.resolve().parents):
                continue
            if match.is_dir():
                found += _search(match, skipped, set())
            elif _is_image(match) or ("." in path.name and match.suffix.lower() not in _NO_IMAGES):
                found.append(_product(match))
    else:
        if is_virtual(path):
            with suppress(FileNotFoundError):
                path.open("rb").close()  # Any other error names the server's answer.
        raise ValueError(f"{path} does not exist")
    if not found:
        raise ValueError(f"no scene was found in {path}")
    return list(dict.fromkeys(found))


def is_glob(path: Path) -> bool:
    return any(character in str(path) for character in "*?[") and not path.exists()


def is_plain_folder(path: Path) -> bool:
    """Whether `path` is a folder or archive that is not one product. An unreadable archive is not."""
    if not path.is_dir() or (archive_suffix(path.name) and is_virtual(path) and not any(path.iterdir())):
        return False
    return _product(path) == path and not is_product_folder(path)


def _matches(pattern: Path) -> list[Path]:
    if not is_virtual(pattern):
        return sorted(map(as_source, glob.glob(str(pattern), recursive=True)))  # noqa: PTH207 (may be absolute)
    if not is_glob(pattern):
        return [pattern] if pattern.exists() else []
    folders = _matches(pattern.parent)
    return sorted(entry for folder in folders for entry in folder.iterdir() if entry.match(pattern.name))


def _product(path: Path) -> Path:
    """The path that opens the product of which `path` is a part."""
    if path.suffix.lower() == ".data" and path.is_dir():
        return find_file(path.parent, f"{path.stem}.dim") or path
    if path.name.lower() in ("config.txt", "manifest.safe", ".zgroup", ".zmetadata", "zarr.json"):
        return path.parent
    return sidecars.described_by(path) or path


def _search(folder: Path, skipped: Path | None, seen: set[Path]) -> Iterator[Path]:
    if not is_plain_folder(folder):
        yield _product(folder)
        return
    seen.add(folder.resolve())
    for entry in map(as_source, sorted(folder.iterdir())):
        if entry.name.startswith((".", "__MACOSX")) or _is_unpacked(entry):
            continue
        if not entry.is_dir():
            yield from [_product(entry)] if _is_image(entry) else []
        elif entry.resolve() != skipped and entry.resolve() not in seen:
            yield from _search(entry, skipped, seen)


def _is_unpacked(archive: Path) -> bool:
    """Whether it is an archive whose one folder stands beside it, and would be found twice."""
    inside = list(archive.iterdir()) if archive_suffix(archive.name) and is_virtual(archive) else []
    return len(inside) == 1 and inside[0].is_dir() and (archive.parent / inside[0].name).is_dir()


def _is_image(file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix in _SUFFIXES or (suffix not in _NO_IMAGES and sidecars.is_listed(file))
