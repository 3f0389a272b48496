"""URLs and members of archives as paths, so that every format is read from them as from a disk."""

from __future__ import annotations

import atexit
import io
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Generator
from functools import cache
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any, ClassVar, Self
from urllib.parse import unquote

_ARCHIVES = {".zip": "zip", ".tar": "tar", ".tar.gz": "tar", ".tgz": "tar"}
_PACKED = re.compile(r"\.(zip|tar|tgz|gz)([/\\]|$)", re.IGNORECASE)
_BUCKETS = ("s3", "gs", "az")
_WEB = re.compile(r"\b(https?|ftp):/+(?:([^/]*@))?([^?#}]*)(\?[^#}]*)?(?:#[^}]*)?", re.IGNORECASE)
_SCHEME = re.compile(rf"(https?|ftp|{'|'.join(_BUCKETS)}):/+", re.IGNORECASE)
#: A web server is not asked to list a name with any other suffix.
_FOLDER = re.compile(r"|\.(safe|zarr|znap|data|\d.*)", re.IGNORECASE)

if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = type(Path())


def as_source(given: str | os.PathLike[str]) -> Path:
    """A path, a URL or one of GDAL's /vsi names as a `Path`. An archive is a folder: `a.zip/b.tif`.

    The result can be listed and read, but not handed to other libraries. Its text never holds a URL's
    credentials or query, so neither do messages and records.
    """
    if isinstance(given, VirtualPath):
        return given
    text = given.as_posix() if isinstance(given, PurePath) else os.fspath(given)
    secrets = "", ""
    if (_SCHEME.match(text) or text.startswith("/vsi")) and not os.path.lexists(text):
        text = _from_gdal_name(text)
        if web := _WEB.search(text):
            secrets = web[2] or "", web[4] or ""
            text = f"{text[: web.start()]}{web[1].lower()}://{web[3]}{text[web.end() :]}"
    elif not _PACKED.search(text):
        return given if isinstance(given, Path) else Path(text)
    path = _virtual_path(text, secrets)
    return path if is_virtual(path) else Path(text)


def _from_gdal_name(name: str) -> str:
    """/vsizip//vsis3/a/b.zip/c as s3://a/b.zip/c. What has no such form stays as it is."""
    if option := re.match(r"/vsicurl\?(?:.*&)?url=([^&]*)", name):
        return unquote(option[1])
    if match := re.match(rf"/vsi(curl|{'|'.join(_BUCKETS)})(?:_streaming)?/(.*)", name):
        return match[2] if match[1] == "curl" else f"{match[1]}://{match[2]}"
    if not (match := re.match(r"/vsi(?:zip|tar)/(?:\{(.*)\}(.*)|(.*))", name)):
        return name
    outer, member = match[1] or match[3], match[2] or ""
    # `Path` has made one slash of the two before an absolute name.
    if outer.startswith("vsi") or not (outer.startswith("/") or Path(PurePath(outer).parts[0]).exists()):
        outer = "/" + outer
    address, mark, query = _from_gdal_name(outer).partition("?")
    return address + member + mark + query if any(map(archive_suffix, PurePath(address).parts)) else name


def archive_suffix(name: str) -> str:
    return next((suffix for suffix in _ARCHIVES if name.lower().endswith(suffix)), "")


def is_virtual(path: Path) -> bool:
    return isinstance(path, VirtualPath) and path.gdal_name() is not None


def gdal_name(path: Path) -> str:
    """The name by which GDAL opens a file. It may hold credentials."""
    return (isinstance(path, VirtualPath) and path.gdal_name(fetch=True)) or str(path.absolute())


def local_container(path: Path) -> Path | None:
    """The archive on a disk in which `path` lies."""
    if not is_virtual(path):
        return None
    return next(filter(Path.is_file, (Path(*part.parts) for part in (path, *path.parents))), None)


def _virtual_path(text: str, secrets: tuple[str, str]) -> VirtualPath:
    return _with_secrets(secrets)(text)


@cache
def _with_secrets(secrets: tuple[str, str]) -> type[VirtualPath]:
    # A class is the one thing that every Python hands on to a path's parents and children.
    return type("VirtualPath", (VirtualPath,), {"_secrets": secrets})


class VirtualPath(_LocalPath):
    """A path that is read through GDAL's file systems where it is not on a disk."""

    _secrets: ClassVar[tuple[str, str]] = ("", "")  # "user:password@" and "?query"

    def __str__(self) -> str:
        text = super().__str__()
        return _SCHEME.sub(r"\1://", text.replace(os.sep, "/"), count=1) if self._is_remote else text

    def __reduce__(self) -> tuple[Any, ...]:
        return _virtual_path, (str(self), self._secrets)

    def __eq__(self, other: object) -> bool:
        same_text = isinstance(other, PurePath) and self.parts == other.parts
        return same_text and self._secrets == getattr(other, "_secrets", ("", ""))

    def __hash__(self) -> int:
        return hash(str(self)) if self._is_remote else hash(Path(*self.parts))

    @property
    def _is_remote(self) -> bool:
        start = super().__str__().replace(os.sep, "/") + "/"
        return bool(_SCHEME.match(start)) or start.startswith("/vsi")

    def gdal_name(self, fetch: bool = False) -> str | None:
        """None on a disk. With `fetch`, a file that its server sends only whole is downloaded."""
        if self.parts[1:2] and self.parts[1].startswith("vsi") and self._is_remote:
            return self._with_credentials(str(self))
        for depth in range(len(self.parts), 0, -1):
            outer = type(self)(*self.parts[:depth])
            if (suffix := archive_suffix(outer.name)) and (container := outer._file_name(fetch=True)):
                return "/".join([f"/vsi{_ARCHIVES[suffix]}/{{{container}}}", *self.parts[depth:]])
        if self.suffix.lower() == ".gz" and (packed := self._file_name(fetch)):
            return f"/vsigzip/{packed}"
        return self._file_name(fetch) if self._is_remote else None

    def _file_name(self, fetch: bool) -> str | None:
        """GDAL's name for this as a plain file, even if it is an archive. None if there is none."""
        if any(map(archive_suffix, self.parts[:-1])) and (folder := self.parent.gdal_name()):
            return f"{folder}/{self.name}"
        if not self._is_remote:
            return str(local.absolute()) if (local := Path(*self.parts)).is_file() else None
        scheme, _, rest = str(self).partition("://")
        if scheme.lower() in _BUCKETS:
            return f"/vsi{scheme.lower()}/{rest}"
        url = self._with_credentials(str(self))
        return _readable_copy(url, str(self)) if fetch else f"/vsicurl/{url}"

    def _with_credentials(self, text: str) -> str:
        user, query = self._secrets
        return _WEB.sub(lambda url: f"{url[1]}://{user}{url[3]}{query}", text, count=1)

    def exists(self, **options: Any) -> bool:
        if (name := self.gdal_name()) is None:
            return super().exists(**options)
        from . import vsi

        return self.is_dir() or vsi.exists(name)

    def is_dir(self, **options: Any) -> bool:
        if self.gdal_name() is None:
            return super().is_dir(**options)
        if archive_suffix(self.name) and not self._is_remote:
            return local_container(self) == self or bool(self._entries())
        return bool(self._entries())

    def is_file(self, **options: Any) -> bool:
        return self.exists() and not self.is_dir() if self.gdal_name() else super().is_file(**options)

    def _entries(self) -> list[str]:
        from . import vsi

        name = self.gdal_name() or ""
        if name.startswith("/vsicurl/") and (self._secrets[1] or not _FOLDER.fullmatch(self.suffix)):
            return []
        return vsi.list_folder(name)

    def iterdir(self) -> Generator[Self, None, None]:
        if self.gdal_name() is None:
            yield from super().iterdir()
        else:
            yield from (self / name for name in self._entries())

    def open(self, mode: str = "r", *arguments: Any, **options: Any) -> IO[Any]:  # type: ignore[override]
        if self.gdal_name() is None:
            return super().open(mode, *arguments, **options)
        if mode != "rb":
            raise OSError(f"{self} is not on a disk, and can only be read")
        from . import vsi

        name = self._file_name(fetch=True) if archive_suffix(self.name) else self.gdal_name(fetch=True)
        return io.BufferedReader(vsi.File(name or "", str(self)), 2**16)

    def read_bytes(self) -> bytes:
        if not (name := self.gdal_name() or "").startswith("/vsicurl/"):
            return super().read_bytes()
        from . import vsi

        # In one request, and not range by range.
        with vsi.File(name.replace("/vsicurl/", "/vsicurl_streaming/", 1), str(self)) as stream:
            return b"".join(iter(lambda: stream.read(2**20), b""))

    def stat(self, **options: Any) -> os.stat_result:
        """The size, and the time of the archive if that is on a disk."""
        if self.gdal_name() is None:
            return super().stat(**options)
        container = local_container(self)
        if container and container == self:
            return container.stat()
        size, time = 0, container.stat().st_mtime_ns if container else 0
        if not (is_folder := self.is_dir()):
            with self.open("rb") as stream:
                size = stream.seek(0, io.SEEK_END)
        mode = stat.S_IFDIR if is_folder else stat.S_IFREG
        return os.stat_result((mode, 0, 0, 1, 0, 0, size, *[time // 10**9] * 3), {"st_mtime_ns": time})

    def absolute(self) -> Self:
        return self if self._is_remote else type(self)(Path(*self.parts).absolute())

    def resolve(self, strict: bool = False) -> Self:
        return self if self._is_remote else type(self)(Path(*self.parts).resolve())


@cache
def _readable_copy(url: str, label: str) -> str:
    """GDAL's name for the URL, or for a download of it if the server does not send ranges."""
    from . import vsi

    try:
        with vsi.File(f"/vsicurl/{url}", label) as stream:
            stream.seek(max(stream.seek(0, io.SEEK_END) - 1, 0))
            stream.read(1)
    except OSError as error:
        if "Range downloading not supported" in str(error):
            folder = tempfile.mkdtemp(prefix="sartorch-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            copy = Path(folder, PurePath(label).name)
            with vsi.File(f"/vsicurl_streaming/{url}", label) as stream, copy.open("wb") as target:
                shutil.copyfileobj(stream, target, 2**20)
            return str(copy)
    return f"/vsicurl/{url}"
