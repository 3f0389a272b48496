"""Small text files and file names, as other programs and systems leave them."""

import codecs
import os
import re
from pathlib import Path
from xml.etree import ElementTree

from ..paths import is_virtual

_MAX_BYTES = 16 * 2**20
#: Files that need no header, though one of the same stem may lie beside them.
SELF_DESCRIBING = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".vrt", ".jp2", ".ntf")
MAX_XML_BYTES = 512 * 2**20


def read_text(path: Path) -> str:
    """A header in UTF-8, UTF-16 or a legacy code page, with any line ends."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a header: the limit is {_MAX_BYTES:,} bytes")
    return decode(path.read_bytes())


def read_xml(path: Path) -> ElementTree.Element:
    if path.stat().st_size > MAX_XML_BYTES:
        raise ValueError(f"{path} is too large for an XML file: the limit is {MAX_XML_BYTES:,} bytes")
    try:
        return parse_xml(path.read_bytes())
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is truncated or not XML: {error}") from error


def parse_xml(content: bytes) -> ElementTree.Element:
    """An editor may have saved it in another encoding than it declares."""
    return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(content)))


def decode(content: bytes, fallback: str = "cp1252") -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    else:
        content = content.removeprefix(codecs.BOM_UTF8)
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            # Keys and numbers are ASCII in every code page; only free text can come out wrong.
            text = content.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def find_file(folder: Path, name: str) -> Path | None:
    """The entry of `folder` with this name, in any letter case."""
    if (folder / name).exists():
        return folder / name
    try:
        entries = [entry.name for entry in folder.iterdir()] if is_virtual(folder) else os.listdir(folder)  # noqa: PTH208 (speed)
    except OSError:
        return None
    matches = sorted(entry for entry in entries if entry.lower() == name.lower())
    return folder / matches[0] if matches else None
