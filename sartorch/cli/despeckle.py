"""sartorch despeckle"""

from __future__ import annotations

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sartorch.cli._options import Device, Looks, Output, Overwrite, Units
from sartorch.cli._reading import Bands, Dataset, Join, Nodata, Reciprocal, read_options

if TYPE_CHECKING:
    from sartorch.pipeline import DespeckleSettings, Job, Report
    from sartorch.pipeline.cluster import Runner

_METHODS = "mulog, split-bregman, wistv, cauchy, refined-lee or boxcar."
_DENOISERS = (
    "default, tv, dncnn, drunet, bm3d, a checkpoint's path, or deepinv:drunet[:FILE], which downloads "
    "deepinv's weights unless FILE has them. By default the method's best."
)
_FORMATS = "geotiff, cog, envi, polsarpro, dimap, hdf5, npy, npz, mat, png or bmp. By default the input's."


def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Files, product folders, folders of those, or globs."),
    ],
    output: Output,
    looks: Looks = None,
    method: Annotated[str, typer.Option(help=_METHODS)] = "mulog",
    denoiser: Annotated[str | None, typer.Option(help=_DENOISERS)] = None,
    units: Units = None,
    device: Device = None,
    overwrite: Overwrite = False,
    format: Annotated[str | None, typer.Option(help=_FORMATS)] = None,
    join: Join = False,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
    tile: Annotated[
        int | None, typer.Option(help="Side of a tile in pixels. Smaller needs less memory.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Start a local Dask cluster of this size.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join a Dask cluster.")] = None,
) -> None:
    """Remove speckle from scenes of any size, and write them in their own format, units and grid.

    With one scene, OUTPUT is the result. With several, a folder of scenes or a glob, it is a folder.
    A run that was killed resumes when it is started again.

    Example: sartorch despeckle scene.tif -o clean.tif
    """
    from sartorch.io.discovery import is_collection
    from sartorch.pipeline import DespeckleSettings, open_cluster, plan_batch
    from sartorch.tasks.arrays import choose_device

    reading = read_options(units, bands, dataset, nodata, reciprocal)
    settings = DespeckleSettings(looks, method, denoiser, device, tile, format and format.lower(), reading)
    # A mistake in the options is one error, not one for each scene.
    settings.solver.eval()
    if scheduler is None:
        choose_device(device)
    is_batch = not join and (len(inputs) > 1 or is_collection(inputs[0]))
    jobs = plan_batch(inputs, output, settings) if is_batch else []
    with open_cluster(workers, scheduler, device) as runner:
        if is_batch:
            _run_batch(jobs, settings, overwrite, runner)
        else:
            _run_one(inputs, output, settings, overwrite, runner)


def _run_one(
    inputs: list[Path], output: Path, settings: DespeckleSettings, overwrite: bool, runner: Runner
) -> None:
    from sartorch.io import find_scenes
    from sartorch.io.formats import result_path
    from sartorch.pipeline import despeckle_file

    sources = [source for given in inputs for source in find_scenes(given)]
    output = result_path(sources, output, settings.reading.dataset, settings.format)
    with _progress(1.0) as advance:
        report = despeckle_file(sources, output, settings, overwrite, runner, advance)
    _print_report(" + ".join(map(str, sources)), report, settings)


def _run_batch(jobs: list[Job], settings: DespeckleSettings, overwrite: bool, runner: Runner) -> None:
    from sartorch.pipeline import run_batch

    counts: Counter[str] = Counter()
    start = time.monotonic()
    with (
        _progress(sum(job.work for job in jobs)) as advance,
        closing(run_batch(jobs, settings, overwrite, runner, advance)) as outcomes,
    ):
        for outcome in outcomes:
            counts[outcome.status] += 1
            if outcome.report:
                _print_report(str(outcome.job.source), outcome.report, settings)
            elif outcome.error:
                _say(f"error: {outcome.error}", is_error=True)
            else:
                _say(f"{outcome.job.source} -> {outcome.job.output}: already done")
    seconds = time.monotonic() - start
    summary = "{done} despeckled, {kept} already done, {failed} failed".format_map(counts)
    _say(f"{summary}, in {seconds:.1f} s")
    if counts["failed"]:
        raise typer.Exit(1)


def _print_report(source: str, report: Report, settings: DespeckleSettings) -> None:
    metadata = report.metadata
    count = len(metadata.channels)
    content = f"{metadata.basis}{count}" if metadata.basis else f"{count} band{'s' * (count > 1)}"
    origin = "given" if settings.looks else "single-look data" if metadata.single_look else "estimated"
    looks = ", ".join(f"{round(value, 2):g}" for value in report.looks)
    _say(f"{source} -> {report.output}")
    units = f"{metadata.units} ({metadata.units_reason})"
    _say(f"  {report.shape[0]} x {report.shape[1]}, {content}; units: {units}; looks: {looks} ({origin})")
    resumed = (
        [f"resumed with {report.resumed_tiles} of {report.tiles} tiles done"] if report.resumed_tiles else []
    )
    smooth = ["the scene has almost no speckle; was it filtered or resampled?"] * (min(report.looks) > 200)
    for note in [*metadata.notes, *smooth, *resumed]:
        _say(f"  {note}")


def _say(line: str, is_error: bool = False) -> None:
    # The streams are looked up now, because the progress bar stands in for them while it shows.
    stream = sys.stderr if is_error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def _progress(total: float) -> Iterator[Callable[[float], None]]:
    """A bar with the time left, on a terminal only."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        "left",
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=600,
    ) as progress:
        task = progress.add_task("", total=total)
        yield lambda work: progress.advance(task, work)
