"""What a scene is, as `sartorch info` tells it."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
import torch

from sartorch.io import record
from sartorch.io.georeference import Georeference
from sartorch.io.reading import ReadOptions, SceneReader, Source, open_scene
from sartorch.io.scene import Scene
from sartorch.kernels.backend import backend_name
from sartorch.pipeline.sampling import sample_scene
from sartorch.speckle.fields import as_planes
from sartorch.speckle.noise import estimate_noise, local_looks
from sartorch.tasks.arrays import choose_device
from sartorch.tiling import Window, covering_windows

DESCRIPTION_VERSION = 1
_COUNTED_VALUES = 2**26
_LOOKS_QUANTILES = (0.02, 0.98)
_SIDE, _GAP = 128, 16


def describe(source: Source, options: ReadOptions | None = None, device: str | None = None) -> dict[str, Any]:
    """The facts of a scene as JSON values. Looks and correlation are medians over its bands."""
    chosen = choose_device(device)
    with open_scene(source, options=options) as reader:
        metadata = reader.metadata
        speckle = _speckle(_sample(reader).in_basis("C"))
        share, is_exact = _nodata_share(reader)
    measured = [[band.looks, *band.correlation] for band in speckle if band]
    looks, *correlation = np.median(measured, axis=0).round(3).tolist() if measured else [None]
    fill = metadata.nodata
    return {
        "version": DESCRIPTION_VERSION,
        "path": str(reader.path),
        "format": metadata.format,
        "size": list(reader.shape),
        "content": f"{metadata.basis}{len(metadata.channels)}" if metadata.basis else "intensity",
        "single_look": metadata.single_look,
        "channels": list(metadata.channels),
        "units": metadata.units,
        "units_reason": metadata.units_reason,
        "looks": looks,
        "looks_by_band": [round(band.looks, 3) if band else None for band in speckle],
        "looks_range_by_band": [
            [round(x, 3) for x in band.looks_range] if band else None for band in speckle
        ],
        "noise_floor_by_band": [float(f"{band.floor:.4g}") if band else None for band in speckle],
        "product_gives": [
            name for name, has in (("looks", reader.has_looks), ("noise", reader.has_noise)) if has
        ],
        "correlation": correlation or None,
        "nodata_share": round(share, 6),
        "nodata_share_is_exact": is_exact,
        "nodata_value": fill if fill is not None and np.isfinite(fill) else None,
        "crs": _crs_name(metadata.georeference),
        "transform": metadata.georeference.transform,
        "gcps": len(metadata.georeference.gcps),
        "backend": backend_name(chosen),
        "device": str(chosen),
        "notes": list(metadata.notes),
        "made_by": metadata.tags.get(record.VERSION),
        "settings": record.settings(metadata.tags) or None,
    }


def _sample(reader: SceneReader) -> Scene:
    """That on which `despeckle` fits, unless it would take minutes to decompress."""
    if not reader.is_costly(_SIDE, 256):
        return sample_scene(reader)
    windows, step = reader.sample_windows(_SIDE, 36), _SIDE + _GAP
    across = ceil(len(windows) ** 0.5)
    size, count = (across * step, across * step), len(reader.metadata.channels)
    shape = (*size, count, count) if reader.is_covariance else (count, *size)
    mosaic = np.full(shape, np.nan, np.complex64 if reader.is_covariance else np.float32)
    for number, window in enumerate(windows):
        place = Window(number // across * step, number % across * step, *window.shape)
        place.crop(mosaic)[...] = reader.read(window).pixels
    return Scene(mosaic, reader.metadata)


class _Speckle(NamedTuple):
    looks: float
    correlation: list[float]
    looks_range: list[float]
    floor: float


def _speckle(sample: Scene) -> list[_Speckle | None]:
    """That of each band or of the matrices; None where there is no data."""
    found: list[_Speckle | None] = []
    for image in [sample.pixels] if sample.is_covariance else sample.pixels:
        planes, mask = as_planes(torch.from_numpy(np.ascontiguousarray(image)))
        if not mask.any():
            found.append(None)
            continue
        noise = estimate_noise(planes, mask)
        local = np.quantile(local_looks(planes, mask, noise)[mask].numpy(), _LOOKS_QUANTILES)
        found.append(
            _Speckle(float(noise.looks), noise.correlation[0].tolist(), local.tolist(), float(noise.floor))
        )
    return found


def _nodata_share(reader: SceneReader) -> tuple[float, bool]:
    """The share of pixels that lack some channel, and whether all were counted."""
    is_exact = reader.shape[0] * reader.shape[1] * reader.planes <= _COUNTED_VALUES
    windows = list(covering_windows(reader.shape, 512, 512)) if is_exact else reader.sample_windows(32, 1024)
    lacking = sum(np.count_nonzero(~reader.read(window).mask) for window in windows)
    return float(lacking / sum(window.height * window.width for window in windows)), is_exact


def _crs_name(georeference: Georeference) -> str | None:
    if not georeference.crs:
        return None
    from rasterio.crs import CRS

    return str(CRS.from_wkt(georeference.crs).to_string())
