"""sartorch despeckle"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sartorch.cli._options import (
    Devices,
    LooksOrRaster,
    Output,
    Overwrite,
    Scheduler,
    Stacked,
    TileSide,
    Units,
    Wait,
    Workers,
)
from sartorch.cli._progress import progress_bar, say
from sartorch.cli._reading import (
    Bands,
    Calibrate,
    Dataset,
    Join,
    Nodata,
    Offset,
    Reciprocal,
    Scale,
    read_options,
)
from sartorch.pipeline.cluster import WAIT_SECONDS, Runner, open_cluster

if TYPE_CHECKING:
    from sartorch.pipeline import DespeckleSettings, Job, Outcome, Report, SeriesReport

_METHODS = (
    "mulog, split-bregman, wistv, cauchy, refined-lee, boxcar, the file of a trained solver, or your own as "
    "pkg.module:Class[:FILE]. With --series, mulog or quegan."
)
_DENOISERS = (
    "default, fast, tv, dncnn, drunet, bm3d, the file of a trained denoiser or solver, your own as "
    "pkg.module:Class[:FILE] or ENTRY_POINT[:FILE], or deepinv:drunet[:FILE], which downloads deepinv's "
    "weights unless FILE has them. By default the method's best."
)
_FORMATS = (
    "geotiff, cog, envi, polsarpro, dimap, hdf5, netcdf, zarr, npy, npz, mat, png or bmp. "
    "By default the input's."
)
_NOISE = (
    "The thermal noise that was subtracted: a linear power, one in dB such as -22dB, or a raster. "
    "By default the product's own, or estimated."
)
_UNCERTAINTY = "Also write NAME_uncertainty: the standard deviation of each pixel's error, in dB."
# Above so many looks a scene is smooth already, and above so many values a list is given as a range.
_SMOOTH_LOOKS, _LISTED = 200, 4


def command(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Files, product folders, archives, URLs, folders or globs."),
    ],
    output: Output,
    series: Annotated[
        bool,
        typer.Option("--series", help="The inputs are dates of one place: each borrows from the others."),
    ] = False,
    mean: Annotated[
        bool, typer.Option("--mean", help="With --series, also write the clean temporal mean.")
    ] = False,
    looks: LooksOrRaster = None,
    noise: Annotated[str | None, typer.Option(metavar="POWER|RASTER", help=_NOISE)] = None,
    method: Annotated[str, typer.Option(help=_METHODS)] = "mulog",
    denoiser: Annotated[str | None, typer.Option(help=_DENOISERS)] = None,
    uncertainty: Annotated[bool, typer.Option("--uncertainty", help=_UNCERTAINTY)] = False,
    units: Units = None,
    device: Devices = None,
    overwrite: Overwrite = False,
    format: Annotated[str | None, typer.Option(help=_FORMATS)] = None,
    join: Join = False,
    stacked: Stacked = False,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
    scale: Scale = None,
    offset: Offset = None,
    calibrate: Calibrate = None,
    tile: TileSide = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Remove speckle from scenes of any size, and write them in their own format, units and grid.

    With one scene, OUTPUT is the result. With several, a folder of scenes, a glob or --series, it is a
    folder. A run that was killed resumes when it is started again.

    Example: sartorch despeckle scene.tif -o clean.tif
    """
    if not series and (mean or stacked):
        raise ValueError(f"--{'mean' if mean else 'stacked'} is for a time series; add --series")

    from sartorch.io.discovery import is_collection
    from sartorch.pipeline import DespeckleSettings, despeckle_series_files, plan_batch

    reading = read_options(units, bands, dataset, nodata, reciprocal, scale, offset, calibrate)
    settings = DespeckleSettings(
        looks, method, denoiser, device, tile, format and format.lower(), reading, noise, uncertainty, series
    )
    # A mistake in the options is one error, not one for each scene.
    settings.solver.eval()
    with open_cluster(workers, scheduler, device, wait) as runner:
        runner.capacity(device)
        if series:
            with progress_bar() as advance:
                report = despeckle_series_files(
                    inputs,
                    output,
                    settings,
                    overwrite,
                    runner,
                    advance,
                    mean=mean,
                    stacked=stacked,
                    join=join,
                )
            _print_series(report, output)
        elif not join and (len(inputs) > 1 or is_collection(inputs[0])):
            _run_batch(plan_batch(inputs, output, settings, companions=True), settings, overwrite, runner)
        else:
            _run_one(inputs, output, settings, overwrite, runner)


def _run_one(
    inputs: list[str], output: Path, settings: DespeckleSettings, overwrite: bool, runner: Runner
) -> None:
    from sartorch.io import copy_companion, find_scenes, survey
    from sartorch.io.formats import result_path
    from sartorch.pipeline import despeckle_file

    sources = [source for given in inputs for source in find_scenes(given)]
    if len(sources) == 1 and (companions := survey(sources, options=settings.reading).companions):
        path, _, reason, _ = companions[0]
        output = output / path.name if output.is_dir() else output
        if output.suffix.lower() != path.suffix.lower():
            raise ValueError(f"{path} is not backscatter ({reason}); to filter it anyway, pass --units")
        copy_companion(path, output, overwrite)
        say(f"{path} -> {output}: copied, not filtered ({reason}); to filter it anyway, pass --units")
        return
    output = result_path(sources, output, settings.reading.dataset, settings.format)
    with progress_bar() as advance:
        report = despeckle_file(sources, output, settings, overwrite, runner, advance)
    _print_report(" + ".join(map(str, sources)), report)


def _run_batch(jobs: list[Job], settings: DespeckleSettings, overwrite: bool, runner: Runner) -> None:
    from sartorch.pipeline import run_batch
    from sartorch.pipeline.planning import count_dates

    counts: Counter[str] = Counter()
    start = time.monotonic()
    with (
        progress_bar(sum(job.work for job in jobs)) as advance,
        closing(run_batch(jobs, settings, overwrite, runner, advance)) as outcomes,
    ):
        for outcome in outcomes:
            counts[outcome.status] += 1
            _print_outcome(outcome)
    if dates := count_dates(jobs):
        say(f"these scenes are {dates} dates of one place; with --series, each would borrow from the others")
    others = "".join(f", {counts[status]} {status}" for status in ("copied", "skipped") if counts[status])
    summary = "{done} despeckled, {kept} already done, {failed} failed".format_map(counts)
    say(f"{summary}{others}, in {time.monotonic() - start:.1f} s")
    if counts["failed"]:
        raise typer.Exit(1)


def _print_outcome(outcome: Outcome) -> None:
    job = outcome.job
    if outcome.report:
        _print_report(str(job.source), outcome.report)
    elif outcome.error:
        say(f"error: {outcome.error}", is_error=True)
    elif job.companion:
        copied = f" -> {job.output}" * (outcome.status == "copied")
        say(f"{job.source}{copied}: {outcome.status} ({job.companion.reason})")
    else:
        say(f"{job.source} -> {job.output}: already done")


def _print_report(source: str, report: Report) -> None:
    metadata = report.metadata
    count = len(metadata.channels)
    content = f"{metadata.basis}{count}" if metadata.basis else f"{count} band{'s' * (count > 1)}"
    say(f"{source} -> {report.output}")
    units = f"units: {metadata.units} ({metadata.units_reason})"
    say("; ".join([f"  {report.shape[0]} x {report.shape[1]}, {content}", units, *_noise_model(report)]))
    beside = [f"uncertainty: {report.uncertainty}"] if report.uncertainty else []
    for note in [*metadata.notes, *_remarks(report), *beside]:
        say(f"  {note}")


def _print_series(report: SeriesReport, folder: Path) -> None:
    for outcome in report.companions:
        _print_outcome(outcome)
    say(f"{len(report.dates)} dates, from {report.dates[0]} to {report.dates[-1]} -> {folder}")
    size = f"  {report.shape[0]} x {report.shape[1]}, {', '.join(report.channels)}"
    say("; ".join([size, *_noise_model(report)]))
    mean = [f"temporal mean: {report.mean}"] if report.mean else []
    for note in [*report.notes, *_remarks(report), *mean]:
        say(f"  {note}")
    say(f"{len(report.written)} written, {len(report.kept)} already done")


def _noise_model(report: Report | SeriesReport) -> list[str]:
    parts = [f"looks: {_listed(report.looks, 2)} ({report.looks_origin})"] if report.looks else []
    if floors := [10 * math.log10(power) for power in report.noise if power > 0]:
        some = f" in {len(floors)} of {len(report.noise)} images" * (len(floors) < len(report.noise))
        parts.append(f"noise floor: {_listed(floors, 1)} dB{some}")
    return parts


def _listed(values: Sequence[float], digits: int) -> str:
    texts = [f"{round(value, digits):g}" for value in values]
    if len(texts) <= _LISTED:
        return ", ".join(texts)
    return " to ".join(dict.fromkeys([min(texts, key=float), max(texts, key=float)]))


def _remarks(report: Report | SeriesReport) -> list[str]:
    remarks = []
    if min(report.looks, default=0) > _SMOOTH_LOOKS:
        remarks.append("the scene has almost no speckle; was it filtered or resampled?")
    if report.resumed_tiles:
        remarks.append(f"resumed with {report.resumed_tiles} of {report.tiles} tiles done")
    return remarks
