"""What every use of GDAL needs: its settings, its errors and its coordinate systems."""

import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import rasterio
import rasterio.warp
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

from sartorch.tiling import Window

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
_SETTINGS = {
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # It would write beside the input.
}
_cache_bytes = 0
_warnings_lock = threading.RLock()
_thread = threading.local()


def reserve_cache(size: int = 256 * 2**20) -> None:
    """GDAL's own block cache is a share of the machine's memory, which streaming would fill for nothing."""
    global _cache_bytes
    if size > _cache_bytes and "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _cache_bytes := size)


@contextmanager
def environment() -> Iterator[None]:
    """Route GDAL's messages to logging, and have it report damaged pictures as errors."""
    reserve_cache()
    if getattr(_thread, "is_inside", False):  # rasterio would build a nested one anew.
        yield
        return
    with rasterio.Env(**_SETTINGS):
        _thread.is_inside = True
        try:
            yield
        finally:
            _thread.is_inside = False


@contextmanager
def opening() -> Iterator[None]:
    """`environment`, without the warning that an image has no georeferencing."""
    with _warnings_lock, warnings.catch_warnings(), environment():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return without_secrets(" ".join(str(error).split()))


def without_secrets(text: str) -> str:
    """`text` without the credentials and queries of the URLs in it."""
    text = re.sub(r"\b((?:https?|ftp):/+)[^/\s]*@", r"\1", text)
    return re.sub(r"\?[^\s'\"}]+", "", text)


def as_gdal_window(window: Window) -> rasterio.windows.Window:
    return rasterio.windows.Window(window.column, window.row, window.width, window.height)


def transform_points(source: str, target: str, points: np.ndarray) -> np.ndarray:
    """Coordinates (2, N) in another CRS; NaN if there is no way there."""
    try:
        with environment():
            return np.array(rasterio.warp.transform(source, target, *points))
    except GDAL_ERRORS:
        return np.full(points.shape, np.nan)


def wkt_of(description: str | int) -> str | None:
    """The system of an EPSG code, a WKT or a PROJ string; None if there is no such system."""
    if str(description).startswith('GEOGCS["WGS84(DD)"'):  # GeoTools' name for it, and so SNAP's
        description = 4326
    # GDAL would take any other text for the name of a file or for a URL.
    if isinstance(description, str) and not re.match(r"(?i)\s*(\w+ ?\[|epsg:\d|\+\w+=)", description):
        return None
    try:
        with environment():
            return str(rasterio.CRS.from_user_input(description).to_wkt())
    except CRSError:
        return None
