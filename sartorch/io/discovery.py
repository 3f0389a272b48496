"""Finding the scenes that a path, a folder, an archive or a glob stands for."""

import os
from pathlib import Path

from .companions import companion_reasons
from .paths import archive_suffix, as_source
from .search import find_files, is_glob, is_plain_folder


def find_scenes(path: str | os.PathLike[str], exclude: Path | None = None) -> list[Path]:
    """The scenes at `path`: itself, all below it if it is a plain folder or archive, or a glob's matches.

    The folder `exclude`, hidden files, and the masks and previews that come with scenes are left out of
    a search; `survey` lists those too.
    """
    found = find_files(as_source(path), exclude)
    reasons = companion_reasons(found) if len(found) > 1 else {}
    return [file for file in found if file not in reasons] or found


def is_collection(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a glob, a folder of scenes or an archive of several, as opposed to one scene."""
    path = as_source(path)
    if not is_plain_folder(path):
        return is_glob(path)
    return not archive_suffix(path.name) or len(find_scenes(path)) > 1


def locate(path: str | os.PathLike[str]) -> Path:
    """The one scene at `path`."""
    found = find_scenes(path)
    if len(found) > 1:
        raise ValueError(f"{as_source(path)} holds {len(found)} scenes; name one, such as {found[0]}")
    return found[0]
