"""What the commands for inverse problems share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sartorch.io import ReadOptions

Scenes = Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Files, folders of them, or globs.")]
Strength = Annotated[float, typer.Option("--strength", help="A factor on the penalty's weight.")]
Picture = Annotated[Path | None, typer.Option("--picture", help="Also write a picture, such as look.png.")]


def parse_pair(text: str, option: str, meaning: str) -> tuple[float, float]:
    """Two numbers, parted by a comma, a semicolon or a space."""
    try:
        first, second = map(float, text.strip(" ()[]").replace(",", " ").replace(";", " ").split())
    except ValueError:
        raise ValueError(f"{option} takes {meaning}, such as 120,45.5, not {text!r}") from None
    return first, second


@contextmanager
def staged_picture(
    path: Path | None, output: Path, overwrite: bool, inputs: Sequence[Path]
) -> Iterator[Path | None]:
    """Where to save a picture that appears at ``path`` only if the whole block succeeds."""
    from sartorch.io import atomic_output
    from sartorch.metrics.pictures.files import picture_format

    if path is None:
        yield None
        return
    picture_format(path)
    if path.resolve() == output.resolve():
        raise ValueError(f"the picture and the result cannot both be {path}")
    with atomic_output(path, overwrite, inputs) as staged:
        yield staged


def for_each_scene(
    inputs: list[Path],
    output: Path,
    reading: "ReadOptions",
    picture: Path | None,
    process: Callable[[Path, Path], None],
    suffix: str | None = None,
) -> None:
    """Call ``process(source, result)`` for one scene, or for each of a batch, which goes on past a bad one.

    A result that is put in a folder has its scene's name, with ``suffix`` if one is given.
    """
    from sartorch.io.discovery import is_collection
    from sartorch.pipeline import DespeckleSettings, plan_batch

    is_batch = len(inputs) > 1 or is_collection(inputs[0])
    if not is_batch and not output.is_dir():
        return process(inputs[0], output)
    if is_batch and picture:
        raise ValueError("--picture names one file, so it takes one input")
    jobs, failed = plan_batch(inputs, output, DespeckleSettings(reading=reading)), False
    results = [job.output.with_suffix(suffix) if suffix else job.output for job in jobs]
    if len(set(results)) < len(results):
        results = [job.output.with_name(f"{job.output.name}{suffix}") for job in jobs]
    sources = {file.resolve() for job in jobs for file in job.files}
    for job, result in zip(jobs, results, strict=True):
        try:
            if job.error or result.resolve() in sources:
                raise ValueError(job.error or f"{result} is an input, and is never replaced")
            process(job.source, result)
        except (ValueError, OSError) as error:
            where = "" if str(job.source) in str(error) else f"{job.source}: "
            typer.echo(f"error: {where}{' '.join(str(error).split())}", err=True)
            failed = True
    if failed:
        raise typer.Exit(1)
