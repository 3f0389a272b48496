"""sartorch evaluate"""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sartorch.cli._looking import Noisy, NoisyDataset, Part, images_of, read_companion, read_part, rectangle
from sartorch.cli._options import Json, Units
from sartorch.cli._reading import Bands, Dataset, Nodata, Reciprocal, read_options

if TYPE_CHECKING:
    from sartorch.metrics.report import Report

_FORMAT_VERSION = 1
# The figures are computed on whole images in double precision; this many values take about 4 GB.
_MOST_VALUES = 30_000_000


def command(
    estimate: Annotated[Path, typer.Argument(help="A despeckled file or product folder.")],
    truth: Annotated[Path | None, typer.Option("--truth", help="The noise-free scene, if known.")] = None,
    noisy: Noisy = None,
    region: Annotated[
        str | None,
        typer.Option(
            "--region",
            metavar="ROW,COLUMN,HEIGHT,WIDTH",
            help="A homogeneous area for the ENL, counted from --window's corner. By default the flattest.",
        ),
    ] = None,
    window: Part = None,
    as_json: Json = False,
    units: Units = None,
    bands: Bands = None,
    dataset: Dataset = None,
    truth_dataset: Annotated[
        str | None, typer.Option("--truth-dataset", metavar="NAME", help="--dataset, for --truth alone.")
    ] = None,
    noisy_dataset: NoisyDataset = None,
    nodata: Nodata = None,
    reciprocal: Reciprocal = None,
) -> None:
    """Report a result's quality: errors against --truth, what was removed from --noisy, and the ENL.

    Example: sartorch evaluate clean.tif --noisy scene.tif
    """
    from sartorch import io, metrics

    options = read_options(units, bands, dataset, nodata, reciprocal)
    paths = {"estimate": estimate, "truth": truth, "noisy": noisy}
    with io.open_scene(estimate, options=options) as reader:
        part = rectangle(window, "--window", reader.shape)
        planes = len(reader.metadata.channels) ** (2 if reader.metadata.basis else 1)
        if part.height * part.width * planes > _MOST_VALUES:
            side = math.isqrt(_MOST_VALUES // planes)
            raise ValueError(
                f"{estimate} is too large to measure whole; pass, say, --window 0,0,{side},{side}"
            )
        area = rectangle(region, "--region", part.shape) if region else None
        scenes = {"estimate": read_part(reader, part)}
        for role, path, variable in (("truth", truth, truth_dataset), ("noisy", noisy, noisy_dataset)):
            if path:
                scenes[role] = read_companion(path, options, variable, reader, part)

    first = scenes["estimate"]
    names = [" ".join(first.channels)] if first.is_covariance else list(first.channels)
    reports = [
        metrics.evaluate(**dict(zip(scenes, images, strict=True)), region=area)
        for images in zip(*map(images_of, scenes.values()), strict=True)
    ]
    inputs = {role: {"path": str(paths[role]), "units": scene.units} for role, scene in scenes.items()}
    if as_json:
        results = [{"channels": name, **_finite(report)} for name, report in zip(names, reports, strict=True)]
        typer.echo(json.dumps({"version": _FORMAT_VERSION, "inputs": inputs, "results": results}, indent=2))
        return
    for role, source in inputs.items():
        typer.echo(f"{role}: {source['path']}, read as {source['units']}")
    typer.echo(_table(names, reports))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return value if math.isfinite(value) else None


def _table(names: list[str], reports: list["Report"]) -> str:
    def cell(value: float | list[float]) -> str:
        if isinstance(value, list):
            return " ".join(map(cell, value))
        return "undefined" if math.isnan(value) else str(value) if isinstance(value, int) else f"{value:.4g}"

    rows = [["", *names], *([figure, *(cell(report[figure]) for report in reports)] for figure in reports[0])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
