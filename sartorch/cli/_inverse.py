"""What the commands for inverse problems share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sartorch.io import ReadOptions

Scenes = Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders of them, or globs.")]
Strength = Annotated[float, typer.Option("--strength", help="A factor on the penalty's weight.")]
Picture = Annotated[Path | None, typer.Option("--picture", help="Also write a picture, such as look.png.")]


def parse_pair(text: str, option: str, meaning: str) -> tuple[float, float]:
    """Two numbers, parted by a comma, a semicolon or a space."""
    try:
        first, second = map(float, text.strip(" ()[]").replace(",", " ").replace(";", " ").split())
    except ValueError:
        raise ValueError(f"{option} takes {meaning}, such as 120,45.5, not {text!r}") from None
    return first, second


def for_each_scene(
    inputs: list[str],
    output: Path,
    reading: "ReadOptions",
    picture: Path | None,
    process: Callable[[Path, Path], None],
    suffix: str | None = None,
) -> None:
    """Call ``process(source, result)`` for one scene or each of a batch, which goes on past a bad one."""
    from sartorch.io import as_source
    from sartorch.io.discovery import is_collection
    from sartorch.pipeline.inverse.outputs import plan_results

    sources = [as_source(given) for given in inputs]
    is_batch = len(sources) > 1 or is_collection(sources[0])
    if not is_batch and not output.is_dir():
        return process(sources[0], output)
    if is_batch and picture:
        raise ValueError("--picture names one file, so it takes one input")
    failed = False
    for job in plan_results(sources, output, reading, suffix):
        try:
            if job.error:
                raise ValueError(job.error)
            process(job.source, job.output)
        except (ValueError, OSError) as error:
            where = "" if str(job.source) in str(error) else f"{job.source}: "
            typer.echo(f"error: {where}{' '.join(str(error).split())}", err=True)
            failed = True
    if failed:
        raise typer.Exit(1)
