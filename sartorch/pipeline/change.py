"""Change maps of a time series of any size, from files to files, in tiles."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from math import isqrt
from pathlib import Path

import numpy as np

from sartorch.io.atomic import atomic_output, check_output
from sartorch.io.reading import ReadOptions
from sartorch.io.writing import create_map
from sartorch.metrics.pictures.change import save_change_picture
from sartorch.pipeline.patches import Patch
from sartorch.pipeline.series.dates import find_dates
from sartorch.pipeline.series.reading import open_series
from sartorch.pipeline.streaming import process_tiles
from sartorch.tasks.arrays import Device, choose_device, to_tensor
from sartorch.tasks.change.detector import ChangeDetector, ChangeSettings
from sartorch.tasks.change.series import Series, as_series
from sartorch.tiling import Window, plan_tiles

REPORT_VERSION = 1
_TILE_VALUES, _TILE_SIZES = 2**23, (32, 1024)
_OVERVIEW_SIDE = 1000
# The layers that a tile gives. The last three serve only the picture.
_STATISTIC, _CHANGE, _FIRST, _SCORE, _BEFORE, _AFTER = range(6)
# Name, type and nodata of the layers that are written.
_MAPS = (("statistic", np.float32, None), ("change", np.uint8, 255), ("first_change", np.int16, -1))


@dataclass(frozen=True)
class ChangeReport:
    """What was decided and found. ``first_changes`` counts the changed pixels by their first date."""

    outputs: tuple[Path, ...]
    dates: tuple[str, ...]
    settings: ChangeSettings
    notes: tuple[str, ...]
    pixels: int
    first_changes: tuple[int, ...]
    tested: tuple[str, ...] = ()

    def as_json(self) -> dict[str, object]:
        counts = {"changed_pixels": sum(self.first_changes), "outputs": [str(path) for path in self.outputs]}
        return {"version": REPORT_VERSION, **asdict(self), **counts}


def detect_change_files(
    inputs: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    settings: ChangeSettings | None = None,
    reading: ReadOptions | None = None,
    stacked: bool = False,
    overwrite: bool = False,
    device: Device = None,
    tile: int | None = None,
    advance: Callable[[float], None] | None = None,
) -> ChangeReport:
    """Write the statistic, the change mask, the first date of change, and a picture.

    Args:
        inputs: files, folders or globs; see ``find_dates``.
        output: a raster, which gets one band for each map and a PNG beside it, or, if the name has no
            suffix, a folder with one GeoTIFF for each.
        settings: by default the test and the window follow from the data.
        stacked: whether the bands of one file are the dates.
        tile: the side of a tile. By default it follows from the dates and channels.
        advance: called with each tile's share of the scene once it is written.
    """
    settings, output, device = (
        settings or ChangeSettings("auto", window=None),
        Path(output),
        choose_device(device),
    )
    if tile is not None and tile < 16:
        raise ValueError(f"a tile has at least 16 pixels a side, not {tile}")
    rasters, picture = _plan_outputs(output)
    with (
        open_series(find_dates(inputs, [*rasters, picture]), reading, stacked) as reader,
        ExitStack() as stack,
    ):
        is_series = len(reader.labels) > 2
        rasters = {
            path: kept
            for path, layers in rasters.items()
            if (kept := [k for k in layers if k != _FIRST or is_series])
        }
        for path in (*rasters, picture):
            check_output(path, overwrite, reader.files)
        sample = replace(as_series(to_tensor(reader.sample().pixels, device)), single_look=reader.single_look)
        settings = settings.for_series(sample)
        detector = ChangeDetector.fit(sample, settings)
        del sample
        used, tested = detector.settings_used(settings), tuple(detector.describe())
        recorded = {"task": "change", **asdict(used), "dates": list(reader.labels)}

        staged_picture = stack.enter_context(atomic_output(picture, overwrite, reader.files))
        writers = []
        for path, layers in rasters.items():
            _, dtype, nodata = _MAPS[layers[0]]
            names, where = [_MAPS[layer][0] for layer in layers], reader.grid.georeference
            opened = create_map(path, reader.shape, where, names, nodata, overwrite, recorded, reader.files)
            writers.append((stack.enter_context(opened), layers, dtype, np.nan if nodata is None else nodata))
        overview = _Overview(reader.shape, len(reader.labels))

        def write(window: Window, values: np.ndarray) -> None:
            for writer, layers, dtype, fill in writers:
                writer.write(window, np.where(np.isnan(values[layers]), fill, values[layers]).astype(dtype))
            overview.add(window, values)
            if advance:
                advance(window.height * window.width / (reader.shape[0] * reader.shape[1]))

        def compute(stacks: list[Patch]) -> list[np.ndarray]:
            return [_layers(detector, as_series(to_tensor(part.pixels, device))) for part in stacks]

        size = tile or int(np.clip(isqrt(_TILE_VALUES // reader.planes), *_TILE_SIZES))
        process_tiles(plan_tiles(reader.shape, size, detector.halo), reader.read, compute, write)
        before, after, score, first = overview.layers[[_BEFORE, _AFTER, _SCORE, _FIRST]]
        shares = overview.counts[1:] / max(overview.counts.sum(), 1)
        save_change_picture(
            before, after, score, first - 1, reader.labels, staged_picture, shares, "; ".join(tested)
        )
    if not is_series and overwrite and picture.parent == output:
        # That of an earlier, longer series would pass for part of this result.
        stale = output / f"{_MAPS[_FIRST][0]}.tif"
        check_output(stale, overwrite, reader.files)
        stale.unlink(missing_ok=True)
    counts = overview.counts.tolist()
    return ChangeReport(
        (*rasters, picture), reader.labels, used, reader.notes(), sum(counts), tuple(counts[1:]), tested
    )


class _Overview:
    """Every so many pixels of the layers, and the full counts of unchanged pixels and of each first date."""

    def __init__(self, shape: tuple[int, int], dates: int) -> None:
        self.step = -(-max(shape) // _OVERVIEW_SIDE)
        self.layers = np.full((_AFTER + 1, *(-(-side // self.step) for side in shape)), np.nan, np.float32)
        self.counts = np.zeros(dates + 1, np.int64)

    def add(self, window: Window, values: np.ndarray) -> None:
        part = values[:, -window.row % self.step :: self.step, -window.column % self.step :: self.step]
        top, left = -(-window.row // self.step), -(-window.column // self.step)
        self.layers[:, top : top + part.shape[1], left : left + part.shape[2]] = part
        first = values[_FIRST]
        self.counts += np.bincount(first[~np.isnan(first)].astype(np.int64), minlength=len(self.counts))


def _plan_outputs(output: Path) -> tuple[dict[Path, list[int]], Path]:
    """The layers of each raster, and the picture's path."""
    if output.is_dir() or not output.suffix:
        if output.is_file():
            raise ValueError(f"{output} is a file; name a folder, or a raster such as change.tif")
        return {
            output / f"{name}.tif": [layer] for layer, (name, *_) in enumerate(_MAPS)
        }, output / "change.png"
    if output.suffix.lower() in (".png", ".jpg", ".jpeg", ".bmp"):
        raise ValueError(
            f"{output} cannot hold the maps; name a raster such as change.tif, which gets a picture too"
        )
    return {output: [_STATISTIC, _CHANGE, _FIRST]}, output.with_suffix(".png")


def _layers(detector: ChangeDetector, series: Series) -> np.ndarray:
    statistic, threshold, changed, first = (part.cpu().numpy() for part in detector.maps(series))
    # Files number the dates from 1, which leaves 0 for no change.
    maps = np.where(
        np.isnan(statistic), np.nan, np.stack([statistic, changed, first + 1, statistic / threshold])
    )
    ends = [0, -1]
    power = series.intensities[ends].sum(1).masked_fill(~series.mask[ends, 0], np.nan)
    return np.concatenate([maps, power.cpu().numpy()], dtype=np.float32)
