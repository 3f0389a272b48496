"""Small text files and file names, as other programs and systems leave them."""

import codecs
from pathlib import Path

_MAX_BYTES = 16 * 2**20


def read_text(path: Path) -> str:
    """A header in UTF-8, UTF-16 or a legacy code page, with any line ends."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a header: the limit is {_MAX_BYTES:,} bytes")
    return decode(path.read_bytes())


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
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return next((entry for entry in entries if entry.name.lower() == name.lower()), None)
