"""Writing 8- and 16-bit pictures, in the grey levels of the picture that was read."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from sartorch.tiling import Window

from ..raster import RasterSpec
from .geotiff import GeoTiffSink


class PngSink(GeoTiffSink):
    """Stages the levels in a TIFF, since GDAL writes pictures only as copies."""

    driver = "PNG"
    types: tuple[str, ...] = ("uint8", "uint16")
    options = {"write_metadata_as_text": "yes"}  # noqa: RUF012 (never changed)

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        if spec.basis or spec.storage.dtype not in self.types or len(spec.names) not in (1, 3):
            raise ValueError(
                f"a {self.driver} file holds 1 or 3 bands of {' or '.join(self.types)}, and would "
                "lose these values; write a .tif, and look at it with `sartorch show`"
            )
        self._fill = spec.nodata
        dtype = np.dtype(spec.storage.dtype)
        declared = spec.nodata is not None and 0 <= spec.nodata <= np.iinfo(dtype).max
        self._level = spec.nodata if declared else None
        self._has_holes = False
        super().__init__(path, replace(spec, dtype=dtype, nodata=self._level))

    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        values = np.asarray(planes)
        if values.dtype.kind == "f":
            absent = np.isnan(values) | (values == self._fill)
            levels = np.clip(np.rint(values), 0, np.iinfo(self.spec.dtype).max)
            self._has_holes |= bool(absent.any())
            level = self._level or 0
            if self._level is not None or self._has_holes:
                levels[levels == level] = level - 1 if level else 1
            values = np.where(absent, level, levels)
        super().write(window, list(values))

    def finish(self) -> None:
        if self._has_holes and self._level is None:
            self.spec = replace(self.spec, nodata=0)
        super().finish()

    def _convert(self) -> None:
        plain = prod(self.spec.shape) * len(self.spec.names) / self._part.stat().st_size
        self._copy(self.path, plain if self.driver == "BMP" else 1, driver=self.driver, **self.options)


class BmpSink(PngSink):
    driver = "BMP"
    types = ("uint8",)
    options = {}  # noqa: RUF012 (never changed)
