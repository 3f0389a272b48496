"""The tags of a TIFF's first image, which GDAL neither shows nor writes if it does not know them."""

import struct
from collections.abc import Collection, Mapping
from typing import IO, NamedTuple

ASCII, LONG, LONG8 = 2, 4, 16
HEADER_BYTES = 16
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_MAX_BYTES = 2**29


class Tag(NamedTuple):
    type: int
    content: bytes


def read_tags(stream: IO[bytes], wanted: Collection[int] | None = None) -> dict[int, Tag]:
    """The tags by number, in the file's byte order. GDAL has opened the file, so its directory is sound."""
    header = stream.read(HEADER_BYTES)
    order = "<" if header.startswith(b"II") else ">"
    is_big = struct.unpack_from(f"{order}H", header, 2)[0] == 43
    word, counter = ("Q", "Q") if is_big else ("I", "H")
    width = struct.calcsize(f"{order}{word}")
    stream.seek(struct.unpack_from(order + word, header, width)[0])
    (count,) = struct.unpack(order + counter, stream.read(struct.calcsize(order + counter)))
    entry, tags = struct.Struct(f"{order}HH{word}{width}s"), {}
    for number, kind, length, content in entry.iter_unpack(stream.read(count * entry.size)):
        size = length * _SIZES.get(kind, 0)
        if 0 < size <= _MAX_BYTES and (wanted is None or number in wanted):
            if size > width:
                stream.seek(struct.unpack(order + word, content)[0])
                content = stream.read(size)
            tags[number] = Tag(kind, content[:size])
    return tags


def append_tags(stream: IO[bytes], tags: Mapping[int, Tag], is_big: bool) -> None:
    """End a little-endian file with its directory, and fill in the `HEADER_BYTES` left at its start."""
    word, counter, width = ("Q", "Q", 8) if is_big else ("I", "H", 4)
    entries = []
    for number, (kind, content) in sorted(tags.items()):
        field = content
        if len(content) > width:
            field = struct.pack(f"<{word}", _aligned(stream))
            stream.write(content)
        entries.append(struct.pack(f"<HH{word}{width}s", number, kind, len(content) // _SIZES[kind], field))
    start = _aligned(stream)
    stream.write(struct.pack(f"<{counter}", len(entries)) + b"".join(entries) + bytes(width))
    stream.seek(0)
    stream.write(
        struct.pack("<2sHHHQ", b"II", 43, 8, 0, start) if is_big else struct.pack("<2sHI", b"II", 42, start)
    )


def _aligned(stream: IO[bytes]) -> int:
    stream.write(bytes(stream.tell() % 2))
    return stream.tell()
