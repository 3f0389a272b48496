"""Despeckling a time series from files to files.

All tiles are solved first, into the cache from which a killed run resumes. Then each result is written from
there, start to end, so that hundreds of compressed files are never half written at once.
"""

import os
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.allocator import release_freed_memory
from sartorch.io.atomic import check_output
from sartorch.io.basis import change_basis
from sartorch.io.formats import natural_format, result_name
from sartorch.io.scene import Metadata, Storage
from sartorch.io.unit_statistics import NO_DATA
from sartorch.io.writing import create_scene
from sartorch.pipeline.batch import Inputs, Outcome, pass_on
from sartorch.pipeline.capacity import choose_tiles
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.dates import group_dates, order_files
from sartorch.pipeline.failures import output_folder
from sartorch.pipeline.patches import Patch, has_data
from sartorch.pipeline.planning import Job, plan_batch
from sartorch.pipeline.results import is_finished
from sartorch.pipeline.resume import TileCache, check_space, shared_cache
from sartorch.pipeline.series.reading import Part, SeriesReader, open_series, precision_of
from sartorch.pipeline.settings import DespeckleSettings
from sartorch.pipeline.streaming import process_tiles
from sartorch.pipeline.threads import map_files
from sartorch.pipeline.tile_solver import Figures, calibrate, on_cpu, on_device, solve, upload
from sartorch.tasks.arrays import choose_device
from sartorch.tiling import Tile, Window

# Of the time of a run, for its progress bar.
_WRITING_SHARE = 0.1


@dataclass(frozen=True)
class SeriesReport:
    """What was read and done. `written` and `kept` are results, the mean among them; `tiles` may be 0."""

    dates: tuple[str, ...]
    shape: tuple[int, int]
    channels: tuple[str, ...]
    notes: tuple[str, ...]
    written: tuple[Path, ...]
    kept: tuple[Path, ...]
    mean: Path | None
    companions: tuple[Outcome, ...]
    looks: tuple[float, ...] = ()
    looks_origin: str = ""
    noise: tuple[float, ...] = ()
    tiles: int = 0
    resumed_tiles: int = 0


@dataclass(frozen=True)
class _Result:
    """One output: where it lies on the series' grid, and which layers of a tile are its images."""

    path: Path
    format: str
    metadata: Metadata
    place: Window
    layers: tuple[int, ...]
    part: Part | None = None


@dataclass
class StackSolver:
    """A series solver with its calibration. A tile's layers are each date's images, then the mean's."""

    solver: Any
    device: str | None
    mean: bool
    calibration: Any = None

    @torch.no_grad()
    def calibrate(self, sample: Patch) -> Any:
        device = choose_device(self.device)
        return on_cpu(calibrate(on_device(self.solver, device), [upload(part, device) for part in sample]))

    def __call__(self, tiles: list[Patch]) -> list[tuple[np.ndarray, ...]]:
        return [self._solve(tile) for tile in tiles]

    @torch.no_grad()
    def _solve(self, tile: Patch) -> tuple[np.ndarray, ...]:
        release_freed_memory()  # Reading hundreds of files, and the last tile, leave holes that fit nothing.
        if has_data(tile.pixels).any():
            device = choose_device(self.device)
            parts = [upload(part, device) for part in tile]
            dates, *mean = solve(
                on_device(self.solver, device), parts, self.calibration, return_mean=self.mean
            )
        else:
            dates, mean = tile.pixels, [tile.pixels[0]] * self.mean
        return tuple(image for date in (*dates, *mean) for image in ([date] if dates.ndim == 5 else date))


def despeckle_series_files(
    inputs: Sequence[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    settings: DespeckleSettings | None = None,
    overwrite: bool = False,
    runner: Runner | None = None,
    advance: Callable[[float], None] | None = None,
    *,
    mean: bool = False,
    stacked: bool = False,
    join: bool = False,
) -> SeriesReport:
    """Despeckle dates together, and write one result for each input, in its format, units and grid.

    Args:
        inputs: files, folders, archives, URLs or globs; see `find_dates`.
        runner: a cluster from `open_cluster`.
        advance: called with shares of the work, which add up to 1.
        mean: also write the clean temporal mean, on the grid that holds all dates.
        stacked: the bands of one file are the dates.
        join: make one scene, and one result, of each date's files.
    """
    settings = settings or DespeckleSettings(series=True)
    settings, folder = settings if settings.series else replace(settings, series=True), Path(folder)
    if folder.suffix.lower() in (".tif", ".tiff", ".nc", ".h5", ".npy") and not folder.is_dir():
        raise ValueError(f"a series gets one result for each input, so name a folder, not {folder.name}")
    runner, advance = runner or Runner(), advance or (lambda share: None)
    stack_solver = StackSolver(settings.solver, runner.device_for(settings.device), mean)
    jobs = plan_batch(inputs, folder, settings, companions=True)
    if errors := [job.error for job in jobs if job.error]:
        raise ValueError(errors[0])
    scenes, protected = {job.source: job for job in jobs if not job.companion}, Inputs(jobs)
    dates = group_dates(list(dict.fromkeys(order_files(list(scenes), inputs))))
    with open_series(dates, settings.reading, stacked, join, True, settings.looks, settings.noise) as series:
        request = settings.request(series.files) | {"dates": len(series.labels)}
        results = [_plan_result(series, part, scenes[part.sources[0]], settings) for part in series.parts]
        results += [_plan_mean(series, folder, results, settings.format)] if mean else []
        waiting = [result for result in results if _is_due(result, request, overwrite, protected, series)]
        companions = tuple(pass_on(job, overwrite, protected) for job in jobs if job.companion)
        written = {result.path for result in waiting}
        report = SeriesReport(
            series.labels,
            series.shape,
            series.channels,
            series.notes(),
            tuple(result.path for result in waiting),
            tuple(result.path for result in results if result.path not in written),
            results[-1].path if mean else None,
            companions,
        )
        if not waiting:
            advance(1.0)
            return report
        tiles = _plan_tiles(series, settings, runner)
        unique = {} if settings.is_resumable else {"run": uuid.uuid4().hex}
        stack_solver.calibration = runner.submit(stack_solver.calibrate, _sample(series))()
        figures = settings.used(Figures.of(stack_solver.calibration), series.single_look)
        figures = figures if settings.solver.uses_looks else Figures()
        key = request | figures.record() | {"mean": mean, "join": join, "labels": series.labels} | unique
        with output_folder(folder), shared_cache(folder / "series", key) as cache:
            check_space(
                folder, series.shape[0] * series.shape[1] * series.bytes_per_pixel - cache.stored_bytes()
            )
            with series.spooling(tiles[0].padded, cache.workspace):
                _solve_tiles(series, tiles, stack_solver, runner, cache, advance)
            lock = threading.Lock()

            def write(result: _Result) -> None:
                recorded = request | _own_record(result, figures)
                _write(
                    result,
                    tiles,
                    cache,
                    recorded,
                    overwrite,
                    [*protected.near(result.path), *series.given.files],
                )
                with lock:
                    advance(_WRITING_SHARE / len(waiting))

            map_files(write, waiting)
    origin = settings.looks_origin(series.has_looks, series.single_look)
    return replace(
        report,
        looks=figures.looks,
        looks_origin=origin,
        noise=figures.noise,
        tiles=len(tiles),
        resumed_tiles=cache.reused,
    )


def _plan_result(series: SeriesReader, part: Part, job: Job, settings: DespeckleSettings) -> _Result:
    metadata, path = part.reader.metadata, job.output
    if len(part.sources) > 1:
        label = series.labels[part.slots[0][0]].replace(":", "").replace(" ", "T").replace("/", "_")
        path = path.with_name(
            result_name(Path(label.removesuffix(job.source.suffix) + ".tif"), "joined", settings.format)
        )
    layers = tuple(date * series.present.shape[1] + band for date, band in part.slots)
    return _Result(
        path, settings.format or natural_format(metadata.format), metadata, part.place, layers, part
    )


def _plan_mean(series: SeriesReader, folder: Path, dates: Sequence[_Result], format: str | None) -> _Result:
    """In the units of the first date with data, and in its format if that holds a whole date."""
    first = min(dates, key=lambda date: date.metadata.units_reason == NO_DATA)
    like, bands = first.metadata, series.present.shape[1]
    format = format or ("geotiff" if first.format in ("png", "bmp", "dimap") else first.format)
    metadata = Metadata(
        like.channels if series.is_covariance else series.channels,
        like.basis,
        like.units,
        georeference=series.grid.georeference,
        format=format,
        storage=like.storage if format == "polsarpro" else Storage(),
    )
    path = folder / result_name(Path("mean"), "", format)
    if str(path).casefold() in {str(result.path).casefold() for result in dates}:
        raise ValueError(f"the mean and a date would both become {path}; leave that input out")
    layers = tuple(range(series.present.size, series.present.size + bands))
    return _Result(path, format, metadata, Window.whole(series.shape), layers)


def _is_due(
    result: _Result, request: dict[str, object], overwrite: bool, inputs: Inputs, series: SeriesReader
) -> bool:
    protected = [*inputs.near(result.path), *series.given.files]
    if not overwrite and is_finished(result.path, request | {"format": result.format}, protected):
        return False
    check_output(result.path, overwrite, protected)
    return True


def _plan_tiles(series: SeriesReader, settings: DespeckleSettings, runner: Runner) -> list[Tile]:
    capacity, solver = runner.capacity(settings.device), settings.solver
    pixels = capacity.series_pixels(series.planes // len(series.labels), solver.halo, series.bytes_per_pixel)
    return choose_tiles(series.shape, settings.tile, pixels, solver.halo, solver.alignment)


def _sample(series: SeriesReader) -> Patch:
    sample = series.sample()
    if not has_data(sample.pixels).any():
        raise ValueError("the series holds no data: every pixel of every date is nodata")
    return sample


def _solve_tiles(
    series: SeriesReader,
    tiles: list[Tile],
    stack_solver: StackSolver,
    runner: Runner,
    cache: TileCache,
    advance: Callable[[float], None],
) -> None:
    area = series.shape[0] * series.shape[1]

    def count(window: Window, layers: object) -> None:
        advance((1 - _WRITING_SHARE) * window.height * window.width / area)

    # On this machine's processor, reading ahead would gain little and cost copies of the stack.
    is_elsewhere = runner.queue_length > 0 or choose_device(stack_solver.device).type == "cuda"
    process_tiles(tiles, series.read, stack_solver, count, runner, cache, threads=2 * is_elsewhere)


def _own_record(result: _Result, figures: Figures) -> dict[str, object]:
    """The figures of a result's own images."""
    if result.part is None:
        return {"content": "temporal mean"}
    return Figures._make(row and tuple(row[k] for k in result.layers) for row in figures).record()


def _write(
    result: _Result,
    tiles: Sequence[Tile],
    cache: TileCache,
    recorded: dict[str, object],
    overwrite: bool,
    protected: Sequence[Path],
) -> None:
    place, metadata, reader = result.place, result.metadata, result.part and result.part.reader
    with create_scene(
        result.path, place.shape, metadata, overwrite, recorded, result.format, protected
    ) as writer:
        for tile in tiles:
            if shared := tile.core.overlap(place):
                images = list(map(shared.relative_to(tile.core).crop, cache.load_layers(tile, result.layers)))
                pixels = change_basis(images[0], "C", metadata.basis) if metadata.basis else np.stack(images)
                window = shared.relative_to(place)
                if reader:
                    writer.write(
                        window, pixels.astype(precision_of(reader), copy=False), reader.read_ancillary(window)
                    )
                else:
                    writer.write(window, pixels)
