"""Options that read the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

Output = Annotated[Path, typer.Option("--output", "-o", help="Where to write the result.")]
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
