"""Where results and their pictures go."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sartorch.io.atomic import atomic_output
from sartorch.io.reading import ReadOptions
from sartorch.metrics.pictures.files import picture_format
from sartorch.pipeline import DespeckleSettings, Job, plan_batch


@contextmanager
def staged_picture(
    path: Path | None, output: Path, overwrite: bool, inputs: Sequence[Path]
) -> Iterator[Path | None]:
    """Where to save a picture that appears at ``path`` only if the whole block succeeds."""
    if path is None:
        yield None
        return
    picture_format(path)
    if path.resolve() == output.resolve():
        raise ValueError(f"the picture and the result cannot both be {path}")
    with atomic_output(path, overwrite, inputs) as staged:
        yield staged


def plan_results(inputs: Sequence[Path], folder: Path, reading: ReadOptions, suffix: str | None) -> list[Job]:
    """A job for each scene, whose result in ``folder`` has its name, with ``suffix`` if one is given."""
    jobs = plan_batch(inputs, folder, DespeckleSettings(reading=reading))
    results = [job.output.with_suffix(suffix) if suffix else job.output for job in jobs]
    if len(set(results)) < len(results):
        results = [job.output.with_name(f"{job.output.name}{suffix}") for job in jobs]
    sources = {file.resolve() for job in jobs for file in job.files}
    planned = []
    for job, result in zip(jobs, results, strict=True):
        clash = f"{result} is an input, and is never replaced" if result.resolve() in sources else ""
        planned.append(replace(job, output=result, error=job.error or clash))
    return planned
