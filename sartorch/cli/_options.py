"""Options that read the same in every command."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = type(Path())


class Folder(_LocalPath):
    """An output that was written with a slash at its end, which `Path` would drop."""


def _output(text: str) -> Path:
    if "://" in str(text):
        raise typer.BadParameter("results are written to a disk, and not to a URL")
    return Folder(text) if str(text).endswith(("/", os.sep)) else Path(text)


Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        parser=_output,
        metavar="PATH",
        help="Where to write the result. With a slash at its end, a folder.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Looks = Annotated[
    float | None, typer.Option("--looks", help="Equivalent number of looks. Estimated if not given.")
]
Units = Annotated[
    str | None,
    typer.Option(
        "--units", metavar="db|amplitude|intensity", help="The input's units. Detected if not given."
    ),
]
Device = Annotated[
    str | None, typer.Option("--device", help="cpu, cuda or cuda:N. By default a GPU if there is one.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Seed = Annotated[int, typer.Option("--seed", help="Seed of the random draws.")]

# Those of the commands that stream tiles.
LooksOrRaster = Annotated[
    str | None,
    typer.Option(
        "--looks",
        metavar="L|RASTER",
        help="Equivalent number of looks, or a raster of them. By default the product's own, or estimated.",
    ),
]
Devices = Annotated[
    str | None,
    typer.Option(
        "--device",
        help="cpu, cuda, cuda:N, several as cuda:0,cuda:1, or all. By default a GPU if there is one.",
    ),
]
TileSide = Annotated[
    int | None, typer.Option("--tile", help="Side of a tile in pixels. Smaller needs less memory.")
]
Stacked = Annotated[bool, typer.Option("--stacked", help="The bands of one file are the dates.")]
Workers = Annotated[int | None, typer.Option("--workers", help="Start a local Dask cluster of this size.")]
Scheduler = Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster.")]
Wait = Annotated[
    float, typer.Option("--wait", metavar="SECONDS", help="How long that cluster may be without workers.")
]
