"""sartorch change"""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from sartorch.cli._options import (
    Devices,
    Json,
    LooksOrRaster,
    Output,
    Overwrite,
    Scheduler,
    Seed,
    Stacked,
    TileSide,
    Units,
    Wait,
    Workers,
)
from sartorch.cli._progress import progress_bar, say
from sartorch.cli._reading import Bands, Calibrate, Dataset, Nodata, Offset, Reciprocal, Scale, read_options
from sartorch.pipeline.cluster import WAIT_SECONDS, open_cluster

if TYPE_CHECKING:
    from sartorch.pipeline.change import ChangeReport


def command(
    inputs: Annotated[
        list[str], typer.Argument(help="Co-registered dates: files, folders, archives, URLs or globs.")
    ],
    output: Output,
    test: Annotated[
        str,
        typer.Option(
            metavar="proportionality|low-rank|equality",
            help="By default proportionality, which ignores a change of power alone, for matrices, "
            "and equality for intensities.",
            show_default=False,
        ),
    ] = "auto",
    pfa: Annotated[float, typer.Option(help="The share of unchanged pixels that may be marked.")] = 1e-3,
    min_change: Annotated[
        float | None,
        typer.Option(
            metavar="DB",
            help="The smallest change of power to mark. By default it follows the ground's own drift.",
        ),
    ] = None,
    rank: Annotated[
        str, typer.Option(metavar="R|auto", help="The signal's rank in the low-rank tests.")
    ] = "1",
    window: Annotated[
        int | None, typer.Option(help="The odd side of the window. By default it follows from the looks.")
    ] = None,
    looks: LooksOrRaster = None,
    correlation: Annotated[
        float | None, typer.Option(help="The speckle's lag-1 intensity correlation. Estimated if not given.")
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="POWER|RASTER",
            help="Linear noise power: for equality the thermal floor that was subtracted, "
            "else the white noise under the signal. Estimated if not given.",
        ),
    ] = None,
    date: Annotated[
        int | None, typer.Option(help="Test only this date, counted from 1, against the others.")
    ] = None,
    stacked: Stacked = False,
    tile: TileSide = None,
    units: Units = None,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
    scale: Scale = None,
    offset: Offset = None,
    calibrate: Calibrate = None,
    device: Devices = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = WAIT_SECONDS,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Map change in a time series: the statistic, the mask, the first date of change, and a picture.

    OUTPUT is a raster with one band for each map, or a folder with one GeoTIFF for each. Dates are sorted
    by the dates in their names, if all have one, and the VV and VH files of one date are joined. A run that
    was killed resumes when it is started again.

    Example: sartorch change before.tif after.tif -o change.tif --pfa 1e-4
    """
    if rank != "auto" and not rank.isdecimal():
        raise ValueError(f"--rank takes a whole number or auto, not {rank!r}")
    if date is not None and date < 1:
        raise ValueError(f"--date counts from 1, and cannot be {date}")

    from sartorch.pipeline.change import detect_change_files
    from sartorch.tasks.change.detector import ChangeSettings

    chosen_rank, index = None if rank == "auto" else int(rank), None if date is None else date - 1
    settings = ChangeSettings(
        test, chosen_rank, window, None, None, index, pfa, correlation, seed, min_change
    )
    reading = read_options(units, bands, dataset, nodata, reciprocal, scale, offset, calibrate)
    with open_cluster(workers, scheduler, device, wait) as runner, progress_bar() as advance:
        report = detect_change_files(
            inputs, output, settings, reading, stacked, overwrite, device, tile, advance, runner, looks, noise
        )
    say(json.dumps(report.as_json(), indent=2) if as_json else "\n".join(_summary(report)))


def _summary(report: "ChangeReport") -> list[str]:
    used, changed = report.settings, sum(report.first_changes)
    lines = [
        *report.notes,
        f"{len(report.dates)} dates, from {report.dates[0]} to {report.dates[-1]}",
        *report.tested,
        f"{changed:,} of {report.pixels:,} pixels changed ({changed / max(report.pixels, 1):.2%}) "
        f"at a false-alarm rate of {used.pfa:g}",
    ]
    if len(report.dates) > 2:
        rows_by_date = enumerate(zip(report.dates, report.first_changes, strict=True), 1)
        lines += [
            f"{number:4}  {label}  {count:>11,} first changed"
            for number, (label, count) in rows_by_date
            if count
        ]
    return [*lines, f"wrote {', '.join(map(str, report.outputs))}"]
