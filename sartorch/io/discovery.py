"""Finding the scenes that a path, a folder or a glob stands for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from .formats import envi, is_product_folder
from .formats.text import find_file

#: A folder is searched for these, and for any file that has an ENVI header.
_SUFFIXES = {
    *(".tif", ".tiff", ".vrt", ".ntf", ".nitf", ".jp2", ".img", ".nc", ".dim", ".h5", ".hdf5"),
    *(".he5", ".npy", ".npz", ".mat", ".png", ".bmp", ".jpg", ".jpeg", ".pgm"),
}
_SIDECARS = {".hdr", ".xml", ".ovr", ".msk", ".sta", ".txt", ".prj", ".json"}


def find_scenes(path: str | os.PathLike[str], exclude: Path | None = None) -> list[Path]:
    """The scenes at `path`: itself, all below it if it is a plain folder, or a glob's matches.

    The folder `exclude` and hidden files are left out of a search.
    """
    path = Path(path)
    if path.exists() and not is_collection(path):
        return [_product(path)]
    skipped = exclude.resolve() if exclude else None
    if path.exists():
        found = list(_search(path, skipped, set()))
    elif is_collection(path):
        found = []
        if skipped in Path(re.split(r"[*?[]", str(path))[0] + "_").resolve().parents:
            skipped = None  # The glob itself points into that folder.
        for match in sorted(map(Path, glob.glob(str(path), recursive=True))):  # noqa: PTH207 (may be absolute)
            if skipped and skipped in (match.resolve(), *match.resolve().parents):
                continue
            if match.is_dir():
                found += _search(match, skipped, set())
            elif _is_scene(match) or ("." in path.name and match.suffix.lower() not in _SIDECARS):
                found.append(match)
    else:
        raise ValueError(f"{path} does not exist")
    if not found:
        raise ValueError(f"no scene was found in {path}")
    return list(dict.fromkeys(found))


def is_collection(path: Path) -> bool:
    """Whether `path` is a glob or a folder of scenes, as opposed to one scene."""
    if not path.exists():
        return any(character in str(path) for character in "*?[")
    return path.is_dir() and _product(path) == path and not is_product_folder(path)


def locate(path: Path) -> Path:
    """The one scene at `path`."""
    found = find_scenes(path)
    if len(found) > 1:
        raise ValueError(f"{path} holds {len(found)} scenes; name one, such as {found[0]}")
    return found[0]


def _product(path: Path) -> Path:
    """The path that opens the product of which `path` is a part."""
    if path.is_dir() and path.suffix.lower() == ".data":
        return find_file(path.parent, f"{path.stem}.dim") or path
    if path.name.lower() == "config.txt":
        return path.parent
    return envi.data_of(path) if path.suffix.lower() == ".hdr" else path


def _search(folder: Path, skipped: Path | None, seen: set[Path]) -> Iterator[Path]:
    if not is_collection(folder):
        yield _product(folder)
        return
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if not entry.is_dir():
            yield from [entry] if _is_scene(entry) else []
        elif entry.resolve() != skipped and entry.resolve() not in seen:
            yield from _search(entry, skipped, seen)


def _is_scene(file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix in _SUFFIXES or (suffix not in _SIDECARS and envi.header_of(file) is not None)
