"""Writing GeoTIFF, plain or cloud-optimised."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from ..gdal_support import GDAL_ERRORS, as_gdal_window, environment, opening, root_cause
from ..raster import RasterSpec, Sink, unfinished
from ..window import Window
from .gdal import georeference_profile


@contextmanager
def as_os_error() -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise OSError(root_cause(error)) from error


class GeoTiffSink(Sink):
    """A tiled GeoTIFF, compressed without loss."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(path, spec)
        self._part = unfinished(path)
        self._checksums: dict[Window, int] = {}
        with as_os_error(), opening():
            self._dataset = dataset = rasterio.open(
                self._part,
                "w",
                driver="GTiff",
                height=spec.shape[0],
                width=spec.shape[1],
                count=len(spec.names),
                dtype=spec.dtype,
                nodata=spec.nodata,
                tiled=True,
                interleave="band",
                photometric="minisblack",
                compress="deflate",
                zlevel=1,
                predictor=3 if spec.dtype.kind == "f" else 1,
                bigtiff="if_safer",
                **georeference_profile(spec.georeference),
            )
            # These two are arguments of update_tags, and cannot be tags.
            dataset.update_tags(**{k: v for k, v in spec.tags.items() if k not in ("bidx", "ns")})
            for number, (name, units) in enumerate(zip(spec.names, spec.units, strict=True), 1):
                if not re.fullmatch(r"channel \d+", name):
                    dataset.set_band_description(number, name)
                dataset.set_band_unit(number, "dB" if units == "db" else units)

    def write(self, window: Window, planes: np.ndarray) -> None:
        planes = np.ascontiguousarray(planes, self.spec.dtype)
        self._checksums[window] = _checksum(planes)
        with as_os_error(), environment():
            self._dataset.write(planes, window=as_gdal_window(window))

    def finish(self) -> None:
        with as_os_error(), environment():
            self._dataset.close()
            self._verify(self._part)
            self._convert()

    def _convert(self) -> None:
        self._part.rename(self.path)
        # A CRS that GeoTIFF's keys cannot express goes to a sidecar.
        with suppress(FileNotFoundError):
            Path(f"{self._part}.aux.xml").rename(f"{self.path}.aux.xml")

    def _verify(self, path: Path) -> None:
        """Read it all back: GDAL raises nothing for a block that it fails to flush on closing."""
        with opening():
            dataset = rasterio.open(path)
        with dataset:
            for window, checksum in self._checksums.items():
                if _checksum(dataset.read(window=as_gdal_window(window))) != checksum:
                    raise OSError("it does not read back as written; is the disk full?")

    def close(self) -> None:
        with suppress(*GDAL_ERRORS), environment():
            self._dataset.close()


class CogSink(GeoTiffSink):
    """A cloud-optimised GeoTIFF, with overviews."""

    def _convert(self) -> None:
        optimised = unfinished(self._part)
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
        with opening():
            rasterio.shutil.copy(self._part, optimised, driver="COG", resampling="average", **options)
            rasterio.shutil.delete(self._part)
        self._verify(optimised)
        self._part = optimised
        super()._convert()


def _checksum(planes: np.ndarray) -> int:
    # GDAL may store a block of NaN as its own NaN, which has other bits.
    return zlib.crc32(np.where(planes == planes, planes, 1).data)
