"""Writing GeoTIFF, plain or cloud-optimised.

GDAL makes the tags, and the tiles are compressed and written here. GDAL's own writer takes three times as
long, and raises nothing for a tile that it fails to flush.
"""

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil

from sartorch.tiling import Window, covering_windows

from .. import vsi
from ..gdal_support import GDAL_ERRORS, as_gdal_window, opening, root_cause
from ..raster import RasterSpec, Sink, unfinished
from . import snap, tiff_directory
from .gdal import georeference_profile
from .tiff_directory import Tag

try:
    from isal.isal_zlib import compress
except ImportError:  # It has no wheels for some processors.
    from zlib import compress  # type: ignore[assignment]

_TILE = 256
_TILE_OFFSETS, _TILE_BYTE_COUNTS = 324, 325
_MAX_THREADS = 8
#: Beyond this a file becomes a BigTIFF. The rest of 4 GiB is left for the tags.
_CLASSIC_BYTES = 2**32 - 2**28

#: Part of a tile: where it lies in the tile, and its bands.
Piece = tuple[Window, list[np.ndarray]]


@contextmanager
def as_os_error() -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise OSError(root_cause(error)) from error


class GeoTiffSink(Sink):
    """A tiled GeoTIFF, deflated with no predictor, since SNAP and tifffile lack that for floats."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        self._part = unfinished(path)
        self._tile = tuple(min(_TILE, 16 * ceil(size / 16)) for size in spec.shape)
        grid = [ceil(size / side) for size, side in zip(spec.shape, self._tile, strict=True)]
        self._offsets, self._sizes = np.zeros((2, len(spec.names), *grid), np.uint64)
        self._pieces: dict[tuple[int, int], list[Piece]] = {}
        self._stream = self._part.open("wb")
        self._stream.write(bytes(tiff_directory.HEADER_BYTES))

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        whole = dict(self._completed_tiles(window, planes))
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(cores, _MAX_THREADS, len(whole) // 2)
        with ThreadPoolExecutor(max(threads, 1)) as pool:
            packed = (pool.map if threads > 1 else map)(self._packed, whole.values())
            for (row, column), bands in zip(whole, packed, strict=True):
                for band, content in enumerate(bands):
                    self._offsets[band, row, column] = self._stream.tell()
                    self._sizes[band, row, column] = self._stream.write(content)

    def _completed_tiles(
        self, window: Window, planes: Sequence[np.ndarray]
    ) -> Iterator[tuple[tuple[int, int], list[Piece]]]:
        """The tiles that this window completes. Its parts of others are kept until they are."""
        (height, width), (rows, columns) = self._tile, window.slices
        for row in range(rows.start // height, ceil(rows.stop / height)):
            for column in range(columns.start // width, ceil(columns.stop / width)):
                tile = Window(row * height, column * width, height, width).grown(0, self.spec.shape)
                source = tile.relative_to(window).grown(0, window.shape)
                target = window.relative_to(tile).grown(0, tile.shape)
                pieces = self._pieces.pop((row, column), [])
                covered = sum(area.height * area.width for area in (target, *(area for area, _ in pieces)))
                if covered >= tile.height * tile.width:
                    yield (row, column), [*pieces, (target, [plane[source.slices] for plane in planes])]
                else:
                    kept = [plane[source.slices].copy() for plane in planes]
                    self._pieces[row, column] = [*pieces, (target, kept)]

    def _packed(self, pieces: list[Piece]) -> list[bytes]:
        tile, bands = np.zeros(self._tile, self.spec.dtype.newbyteorder("<")), []
        for band in range(len(self.spec.names)):
            for area, planes in pieces:
                tile[area.slices] = planes[band]
            bands.append(compress(tile.data, 1))
        return bands

    def finish(self) -> None:
        if not self._sizes.all():
            raise ValueError(f"{self.path.name} was written by windows that overlap")
        is_big = self._stream.tell() + 16 * self._sizes.size > _CLASSIC_BYTES
        kind, dtype = (tiff_directory.LONG8, "<u8") if is_big else (tiff_directory.LONG, "<u4")
        with as_os_error(), opening():
            tags = self._tags()
            tags[_TILE_OFFSETS] = Tag(kind, self._offsets.astype(dtype).tobytes())
            tags[_TILE_BYTE_COUNTS] = Tag(kind, self._sizes.astype(dtype).tobytes())
            if document := snap.updated_document(self.spec):
                tags[snap.TIFF_TAG] = Tag(tiff_directory.ASCII, document + b"\0")
            tiff_directory.append_tags(self._stream, tags, is_big)
            self._stream.close()
        with as_os_error():
            self._convert()

    def _tags(self) -> dict[int, Tag]:
        """Those that GDAL gives such a file, from one with no tiles."""
        spec = self.spec
        with rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=spec.shape[0],
                width=spec.shape[1],
                count=len(spec.names),
                dtype=spec.dtype,
                nodata=spec.nodata,
                tiled=True,
                blockysize=self._tile[0],
                blockxsize=self._tile[1],
                interleave="band",
                photometric="minisblack",
                compress="deflate",
                endianness="little",
                sparse_ok=True,
                **georeference_profile(spec.georeference),
            ) as dataset:
                # These two are arguments of update_tags, and cannot be tags.
                dataset.update_tags(**{k: v for k, v in spec.tags.items() if k not in ("bidx", "ns")})
                for number, (name, units) in enumerate(zip(spec.names, spec.units, strict=True), 1):
                    if not re.fullmatch(r"channel \d+", name):
                        dataset.set_band_description(number, name)
                    dataset.set_band_unit(number, "dB" if units == "db" else spec.unit_of(number - 1))
            # A CRS that GeoTIFF's keys cannot express goes to a sidecar.
            with suppress(FileNotFoundError), vsi.File(f"{memory.name}.aux.xml", "") as sidecar:
                Path(f"{self._part}.aux.xml").write_bytes(sidecar.readall())
            return tiff_directory.read_tags(memory)

    def _convert(self) -> None:
        self._part.rename(self.path)
        with suppress(FileNotFoundError):
            Path(f"{self._part}.aux.xml").rename(f"{self.path}.aux.xml")

    def _copy(self, target: Path, growth: float, **options: Any) -> None:
        """Have GDAL turn the finished file into another kind, up to `growth` times as large."""
        # GDAL hides the cause of a failed write, and a trial names it.
        with target.open("wb") as trial:
            size = int(growth * self._part.stat().st_size)
            os.posix_fallocate(trial.fileno(), 0, size) if hasattr(os, "posix_fallocate") else trial.truncate(
                size
            )
        target.unlink()
        with opening():
            rasterio.shutil.copy(self._part, target, **options)
            written, copied = rasterio.open(self._part), rasterio.open(target)
        with written, copied:
            for window in map(as_gdal_window, covering_windows(self.spec.shape, 512, 2048)):
                if not np.array_equal(
                    written.read(window=window), copied.read(window=window), equal_nan=True
                ):
                    raise OSError("it does not read back as written; is the disk full?")
        with opening():
            rasterio.shutil.delete(self._part)

    def close(self) -> None:
        with suppress(OSError):
            self._stream.close()


class CogSink(GeoTiffSink):
    """A cloud-optimised GeoTIFF, with overviews."""

    def _convert(self) -> None:
        optimised = unfinished(self._part)
        options = {"compress": "deflate", "level": 1, "bigtiff": "if_safer", "num_threads": "all_cpus"}
        self._copy(optimised, 1.7, driver="COG", resampling="average", **options)  # Overviews are staged too.
        self._part = optimised
        super()._convert()
