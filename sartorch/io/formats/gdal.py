"""Reading GeoTIFF, pictures and whatever else GDAL opens."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp, MaskFlags

from sartorch.tiling import Window, spread_windows

from ..gdal_support import GDAL_ERRORS, as_gdal_window, environment, opening, reserve_cache, root_cause
from ..georeference import ControlPoint, Georeference
from ..paths import gdal_name, is_virtual
from ..raster import MAX_BANDS, MAX_PIECE_BYTES, WHOLE_VALUES, Band, Raster, Stack
from ..scene import Storage
from . import snap, tiff_directory
from .text import SELF_DESCRIBING

_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def read_georeference(dataset: rasterio.DatasetReader) -> Georeference:
    points, points_crs = dataset.gcps
    transform = None if dataset.transform.is_identity else tuple(dataset.transform)[:6]
    crs = dataset.crs if transform or not points else points_crs
    gcps = tuple(ControlPoint(p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
    wkt = crs.to_wkt() if crs else None
    return Georeference(wkt, transform, () if transform else gcps, dataset.tags(ns="RPC"))


def georeference_profile(georeference: Georeference) -> dict[str, Any]:
    """The arguments of `rasterio.open` that georeference a new file."""
    profile: dict[str, Any] = {"crs": georeference.crs}
    if georeference.transform:
        profile["transform"] = rasterio.Affine(*georeference.transform)
    elif georeference.gcps:
        profile["crs"] = georeference.crs or rasterio.CRS()
        profile["gcps"] = [
            GroundControlPoint(*point, id=str(number))
            for number, point in enumerate(georeference.gcps, start=1)
        ]
    if georeference.rpcs:
        profile["rpcs"] = dict(georeference.rpcs)
    return profile


def open_raster(path: Path, dataset: str | None = None) -> Raster:
    try:
        with opening(), ExitStack() as on_error:
            sources = [_open(gdal_name(path), on_error)]
            names = sources[0].subdatasets
            if names and (dataset or not sources[0].count or sources[0].driver == "GTiff"):
                pages = sources[0].driver == "GTiff" and not dataset
                sources[0].close()
                chosen = names[: MAX_BANDS + 1] if pages else [_choose_subdataset(path, names, dataset)]
                sources = [_open(name, on_error) for name in chosen]
            # The pages of a TIFF are more bands, unless they are thumbnails.
            for source in sources:
                if source.shape != sources[0].shape:
                    source.close()
            parts = [GdalRaster(path, source) for source in sources if not source.closed]
            raster = parts[0] if len(parts) == 1 else Stack(path, parts[0].format, parts)
            if raster.format in ("geotiff", "cog"):
                _apply_snap_document(raster)
            on_error.pop_all()
            return raster
    except GDAL_ERRORS as error:
        raise ValueError(_why_not_opened(path, root_cause(error))) from None


def _apply_snap_document(raster: Raster) -> None:
    """SNAP keeps the names, units and nodata of its bands in a tag of its own."""
    with raster.path.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM") or stream.seek(0):
            return
        tag = tiff_directory.read_tags(stream, [snap.TIFF_TAG]).get(snap.TIFF_TAG)
    if tag and (bands := snap.tiff_bands(raster.path, tag.content, raster.bands)):
        raster.bands = [
            replace(band, nodata=plain.nodata) if band.nodata is None else band
            for band, plain in zip(bands, raster.bands, strict=True)
        ]
        raster.storage = Storage(document=tag.content)


def _why_not_opened(path: Path, cause: str) -> str:
    if "not recognized as" not in cause:
        return f"{path} is truncated or damaged, or uses what GDAL lacks: {cause}"
    if path.suffix.lower() in SELF_DESCRIBING:
        return f"{path} is damaged or misnamed: it does not begin as a {path.suffix} file does"
    return (
        f"{path} is in no known format; a raw file needs a header beside it: "
        "ENVI's .hdr, a .vrt, ISCE's .xml, GAMMA's .par or UAVSAR's .ann"
    )


def _open(name: str, on_error: ExitStack) -> rasterio.DatasetReader:
    source = rasterio.open(name)
    on_error.callback(source.close)
    return source


def _choose_subdataset(path: Path, found: Sequence[str], wanted: str | None) -> str:
    # GDAL names them DRIVER:path:variable, or DRIVER:variable:path.
    own_parts = (name.partition(":")[2].replace(gdal_name(path), "") for name in found)
    labels = {part.strip(':/"'): name for part, name in zip(own_parts, found, strict=True)}
    if wanted is None and len(found) == 1:
        return found[0]
    if wanted not in labels:
        raise ValueError(f"{path} holds several images; choose with --dataset {', '.join(labels)}")
    return labels[wanted]


class GdalRaster(Raster):
    """A GDAL dataset. Palettes are looked up, alpha is the mask, and grey RGB is one band."""

    def __init__(self, path: Path, source: rasterio.DatasetReader) -> None:
        self._source = source
        colours = source.colorinterp
        self._numbers = [n for n in source.indexes if colours[n - 1] != ColorInterp.alpha]
        if source.count == 4 and source.dtypes[0] == "uint8" and any(source.descriptions):
            # GDAL calls any fourth 8-bit band alpha, but a named one is data.
            self._numbers = list(source.indexes)
        format = source.driver.lower()
        if format == "gtiff":
            format = "cog" if source.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG" else "geotiff"
        super().__init__(path, format, source.shape, [self._band(n) for n in self._numbers])
        self._check_blocks()
        local = () if is_virtual(path) else (name for name in source.files if not name.startswith("/vsi"))
        self.files = list(dict.fromkeys([path, *map(Path, local)]))
        self.georeference = read_georeference(source)
        self.tags = source.tags()
        flags = source.mask_flag_enums[0]
        named_alpha = MaskFlags.alpha in flags and len(self._numbers) == source.count
        self._has_mask = MaskFlags.per_dataset in flags and not named_alpha
        self._palette: np.ndarray | None = None
        if colours[0] == ColorInterp.palette:
            self._use_palette(source.colormap(1))
        elif tuple(colours[:3]) == _COLOURS and len(self.bands) == 3 and self._is_grey():
            self.bands = self.bands[:1]
            self.notes.append("red, green and blue are equal, and are read as one band")

    def _band(self, number: int) -> Band:
        source, index = self._source, number - 1
        tags = {key.lower(): value for key, value in source.tags(number).items()}
        dtype = source.dtypes[index]
        name = source.descriptions[index] or tags.get("polarimetric_interp")
        # NITF marks the two halves of a SICD's complex pixels in the band's subcategory.
        name = name or tags.get("polarization") or tags.get("polarisation") or tags.get("nitf_isubcat")
        return Band(
            name=(name or "").strip(),
            dtype=np.dtype("complex64" if dtype.startswith("complex_int") else dtype),
            nodata=source.nodatavals[index],
            scale=source.scales[index],
            offset=source.offsets[index],
            unit=source.units[index] or tags.get("units") or tags.get("unit") or "",
        )

    def _check_blocks(self) -> None:
        """Find a truncated or absurd file now, and not after hours of work."""
        source = self._source
        height, width = source.block_shapes[0]
        if height * width * self.bands[0].dtype.itemsize > MAX_PIECE_BYTES:
            raise ValueError(
                f"{self.path} claims blocks of {height:,} x {width:,} pixels; "
                f"the limit is {MAX_PIECE_BYTES // 2**30} GiB a block"
            )
        reserve_cache(min(2 * height * width * self.pixel_bytes, MAX_PIECE_BYTES))
        if source.compression or source.driver != "GTiff" or is_virtual(self.path):
            self.block = height, width
        # A small file is read whole before any work begins.
        for number in {1, source.count} if prod(self.shape) * source.count > WHOLE_VALUES else ():
            for row, column in ((0, 0), (self.shape[0] - 1, self.shape[1] - 1)):
                try:
                    source.read(number, window=as_gdal_window(Window(row, column, 1, 1)))
                except GDAL_ERRORS as error:
                    raise self._damaged(error) from error

    def _damaged(self, error: BaseException) -> ValueError:
        return ValueError(f"{self.path} is truncated or damaged: {root_cause(error)}")

    def _use_palette(self, colours: dict[int, tuple[int, ...]]) -> None:
        palette = np.zeros((np.iinfo(self.bands[0].dtype).max + 1, 3), np.uint8)
        for index, colour in colours.items():
            palette[index] = colour[:3]
        nodata = self.bands[0].nodata
        self._palette, self._has_mask = palette.T, self._has_mask or nodata is not None
        self.bands = [Band("", np.dtype(np.uint8))] * 3
        if self._is_grey():
            self.bands = self.bands[:1]

    def _is_grey(self) -> bool:
        small = self.shape[0] * self.shape[1] <= 2**22
        windows = [Window.whole(self.shape)] if small else spread_windows(self.shape, 256, 25)
        colours = (self.read(window, range(3)) for window in windows)
        return all(np.array_equal(r, g) and np.array_equal(r, b) for r, g, b in colours)

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        area = as_gdal_window(window)
        try:
            with environment():
                if self._palette is not None:
                    return list(self._palette[list(indexes)][:, self._source.read(1, window=area)])
                numbers = [self._numbers[index] for index in indexes]
                if len(set(self._source.dtypes)) == 1:
                    return list(self._source.read(numbers, window=area))
                return [self._source.read(number, window=area) for number in numbers]
        except GDAL_ERRORS as error:
            raise self._damaged(error) from error

    def read_mask(self, window: Window) -> np.ndarray | None:
        if not self._has_mask:
            return None
        try:
            with environment():
                return np.asarray(self._source.read_masks(1, window=as_gdal_window(window)) > 0)
        except GDAL_ERRORS as error:
            raise self._damaged(error) from error

    def close(self) -> None:
        self._source.close()
