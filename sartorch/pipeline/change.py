"""Change maps of a time series of any size, from files to files, in tiles."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.io.atomic import atomic_output, check_output, workspace_of
from sartorch.io.companions import Companion
from sartorch.io.reading import ReadOptions
from sartorch.io.writing import create_map
from sartorch.metrics.pictures.change import save_change_picture
from sartorch.pipeline.capacity import check_tile, choose_tiles
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.dates import find_date_files, group_dates
from sartorch.pipeline.given import Given, check_given, describe_given
from sartorch.pipeline.grids import Grid
from sartorch.pipeline.patches import Known, Patch
from sartorch.pipeline.resume import TileCache, fingerprint
from sartorch.pipeline.series.reading import open_series
from sartorch.pipeline.streaming import process_tiles
from sartorch.pipeline.tile_solver import on_cpu
from sartorch.tasks.arrays import Device, choose_device
from sartorch.tasks.change.detector import ChangeDetector, ChangeSettings
from sartorch.tasks.change.series import Series, as_series
from sartorch.tiling import Window

REPORT_VERSION = 1
_TILE_VALUES, _MOST_VALUES = 2**23, 2**24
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


@dataclass
class _TileDetector:
    """What is applied to tiles, here or on a worker."""

    settings: ChangeSettings
    device: Device
    single_look: bool
    detector: ChangeDetector | None = None

    def fit(self, sample: Patch) -> "_TileDetector":
        detector = ChangeDetector.fit(self._series(sample), self.settings)
        return replace(self, detector=on_cpu(detector))

    def __call__(self, tiles: list[Patch]) -> list[np.ndarray]:
        assert self.detector
        return [_layers(self.detector, self._series(tile)) for tile in tiles]

    def _series(self, patch: Patch) -> Series:
        pixels = torch.from_numpy(patch.pixels).to(choose_device(self.device))
        looks, noise = (_by_date(part, len(patch.pixels)) for part in patch[1:])
        return replace(as_series(pixels, looks, noise), single_look=self.single_look)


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
    runner: Runner | None = None,
    looks: Given = None,
    noise: Given = None,
) -> ChangeReport:
    """Write the statistic, the change mask, the first date of change, and a picture.

    A run that was killed goes on from its finished tiles.

    Args:
        inputs: files, folders, archives, URLs or globs; see ``find_dates``.
        output: a raster, which gets one band for each map and a PNG beside it, or, if the name has no
            suffix, a folder with one GeoTIFF for each.
        settings: by default the test and the window follow from the data.
        stacked: whether the bands of one file are the dates.
        tile: the side of a tile. By default it follows from the dates and channels.
        advance: called with each tile's share of the scene once it is written.
        runner: a cluster from ``open_cluster``.
        looks, noise: a number or the path of a raster, in place of those in the settings.
    """
    settings, output, runner = (
        settings or ChangeSettings("auto", window=None),
        Path(output),
        runner or Runner(),
    )
    check_tile(tile)
    given = {"looks": check_given(looks, "looks"), "noise": check_given(noise, "noise")}
    numbers: dict[str, Any] = {
        k: x if isinstance(x, float) else None for k, x in given.items() if x is not None
    }
    settings = replace(settings, **numbers)
    rasters, picture = _plan_outputs(output)
    files, companions = find_date_files(inputs, [*rasters, picture], reading)
    paths = {name: value for name, value in given.items() if isinstance(value, Path)}
    with open_series(
        group_dates(files), reading, stacked, looks=paths.get("looks"), noise=paths.get("noise")
    ) as reader:
        is_series = len(reader.labels) > 2
        if settings.date is not None and settings.date >= len(reader.labels):
            raise ValueError(f"there are {len(reader.labels)} dates, and none is number {settings.date + 1}")
        rasters = {
            path: kept
            for path, layers in rasters.items()
            if (kept := [k for k in layers if k != _FIRST or is_series])
        }
        protected = [*reader.files, *reader.given.files, *(other.path for other in companions)]
        for path in (*rasters, picture):
            check_output(path, overwrite, protected)
        # A product's floor was subtracted, which is not the white noise that the low-rank tests ask for.
        reader.has_noise &= settings.noise is None and (
            settings.test == "equality" or not reader.is_covariance
        )
        reader.has_looks &= settings.looks is None
        device = runner.device_for(None if device is None else str(device))
        compute = runner.submit(_TileDetector(settings, device, reader.single_look).fit, reader.sample())()
        assert compute.detector
        used, tested = compute.detector.settings_used(settings), tuple(compute.detector.describe())
        named = {name: describe_given(value) for name, value in paths.items()}
        recorded = {"task": "change", **asdict(used), **named, "dates": list(reader.labels)}
        halo = compute.detector.halo
        # Under a dozen halos a side, most of a tile's time would go to its overlap.
        pixels = int(
            np.clip(
                _TILE_VALUES // reader.planes, min((12 * halo) ** 2, _MOST_VALUES // reader.planes), 2**20
            )
        )
        tiles = choose_tiles(reader.shape, tile, pixels, halo)
        overview = _Overview(reader.shape, len(reader.labels))
        with (
            atomic_output(picture, overwrite, protected) as staged_picture,
            _writing(rasters, reader.grid, recorded, overwrite, protected) as write_maps,
            reader.spooling(tiles[0].padded, workspace_of(picture)),
        ):
            key = {**recorded, "source": fingerprint(reader.files), "reading": reading, "stacked": stacked}
            cache = TileCache(picture, key) if len(tiles) > 1 else None

            def write(window: Window, values: np.ndarray) -> None:
                write_maps(window, values)
                overview.add(window, values)
                if advance:
                    advance(window.height * window.width / (reader.shape[0] * reader.shape[1]))

            process_tiles(tiles, reader.read, compute, write, runner, cache, threads=2)
            overview.save(staged_picture, reader.labels, "; ".join(tested))
    if not is_series and overwrite and picture.parent == output:
        # That of an earlier, longer series would pass for part of this result.
        stale = output / f"{_MAPS[_FIRST][0]}.tif"
        check_output(stale, overwrite, protected)
        stale.unlink(missing_ok=True)
    counts = overview.counts.tolist()
    resumed = [f"resumed with {cache.reused} of {len(tiles)} tiles done"] if cache and cache.reused else []
    notes = (*_left_out(companions), *reader.notes(), *resumed)
    return ChangeReport(
        (*rasters, picture), reader.labels, used, notes, sum(counts), tuple(counts[1:]), tested
    )


def _by_date(raster: Known, dates: int) -> np.ndarray | None:
    """A raster with an entry for each date. A number is left to the settings."""
    return np.broadcast_to(raster, (dates, *raster.shape[1:])) if isinstance(raster, np.ndarray) else None


def _left_out(companions: Sequence[Companion]) -> list[str]:
    reasons = Counter(other.reason for other in companions)
    return [f"left out {count} file{'s' * (count > 1)}: {reason}" for reason, count in reasons.items()]


@contextmanager
def _writing(
    rasters: dict[Path, list[int]],
    grid: Grid,
    recorded: dict[str, object],
    overwrite: bool,
    protected: Sequence[Path],
) -> Iterator[Callable[[Window, np.ndarray], None]]:
    """Gives a function that writes the layers of a window to their rasters."""
    with ExitStack() as stack:
        writers = []
        for path, layers in rasters.items():
            _, dtype, nodata = _MAPS[layers[0]]
            names = [_MAPS[layer][0] for layer in layers]
            opened = create_map(path, *grid, names, nodata, overwrite, recorded, protected)
            writers.append((stack.enter_context(opened), layers, dtype, np.nan if nodata is None else nodata))

        def write(window: Window, values: np.ndarray) -> None:
            for writer, layers, dtype, fill in writers:
                writer.write(window, np.where(np.isnan(values[layers]), fill, values[layers]).astype(dtype))

        yield write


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

    def save(self, path: Path, labels: Sequence[str], caption: str) -> None:
        before, after, score, first = self.layers[[_BEFORE, _AFTER, _SCORE, _FIRST]]
        shares = self.counts[1:] / max(self.counts.sum(), 1)
        save_change_picture(before, after, score, first - 1, labels, path, shares, caption)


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
